"""Formats that are not read, known by their first bytes so that a refusal can name them."""

import re

_EXPORT = "Save the table as CSV"
_UNPACK = "Unpack it, and give the folder"
_IN_PANDAS = "Load it with pandas.{}, and give read_panel the DataFrame or save that as CSV"
_BINARY = (
    (
        rb"RD[ABX][23]\n|[BX]\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d+\n",
        "an R data file",
        "In R, save the table with write.csv(as.data.frame(x), 'x.csv')",
    ),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", "In MATLAB, save the table with writetable"),
    (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _IN_PANDAS.format("read_sas")),
    (rb"\$FL[23]@", "an SPSS file", _EXPORT),
    (rb"\x89HDF\r\n|CDF[\x01\x02\x05]", "an HDF5 or NetCDF file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy file", "Load it with numpy.load, and give read_panel the array"),
    (rb"\x80[\x02-\x05]", "a Python pickle", _EXPORT),
    (rb"SQLite format 3\x00", "an SQLite database", _EXPORT),
    (rb"%PDF-", "a PDF document", _EXPORT),
    (rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a", "an image", _EXPORT),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb"(?s:.{257})ustar(?:\x00|  \x00)", "a tar archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Unpack it first"),
)
# A title may begin like one of these, so the end of the text must agree.
_TEXT = (
    (r'\{\s*["}]|\[\s*[\[\]{"\d]', ("]", "}"), "JSON", _IN_PANDAS.format("read_json")),
    (
        r"(?s)(?:<!--.*?-->\s*|<\?xml.*?>\s*)*"
        r"<(?:!doctype html|html|head|body|meta|style|script|table|div)\b",
        (">",),
        "HTML",
        "If it holds a table, open it in a spreadsheet and save it as CSV; "
        "if it is a web site's error page, download the data again",
    ),
    (r"<\?xml\b", (">",), "XML", _EXPORT),
)
_SAMPLE_BYTES = 2048


def unread(content: bytes, encoding: str) -> str | None:
    """What to say of a file in a format that is not read, or None if it is in no such format."""
    start = content[:_SAMPLE_BYTES]
    matches = [(name, advice) for magic, name, advice in _BINARY if re.match(magic, start)]
    head = start.decode(encoding, "ignore").lstrip("\ufeff \t\r\n").lower()
    tail = content[-_SAMPLE_BYTES:].replace(b"\x00", b"").decode("ascii", "ignore").rstrip()
    matches += [
        (name, advice)
        for opening, ends, name, advice in _TEXT
        if re.match(opening, head) and tail.endswith(ends)
    ]
    return (
        f"it is {matches[0][0]}, a format that is not read. {matches[0][1]}." if matches else None
    )
