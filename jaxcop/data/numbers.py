"""Numbers as people write them: separators, currency signs, percent signs and missing marks."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Iterable
from decimal import Decimal

import numpy as np

from jaxcop.data.log import Log

Cell = str | float | Decimal | datetime.date | datetime.time | datetime.timedelta | None
"""What a text file, a sheet or a DataFrame holds in one place."""

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", "\\n"}
    | {"<na>", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "nd", "n/d"}
    | {"nil", "none", "null", "missing"}
    | {"#na", "#n/a", "#n/a n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#name?", "#null!"}
)
SENTINELS = (-99.99, -999.0, -9999.0, -99999.0)
"""Numbers that data libraries write for a missing value. None can be a price or a return."""

_REAL = (int, float, Decimal, np.integer, np.floating)
_CURRENCY = (
    r"(?:(?:US|HK|NZ|NT|[ACRS])?[$\u00a2-\u00a5\u20a0-\u20bf\uffe5]"
    r"|USD|EUR|GB[PXp]|JPY|CHF|CAD|AUD|NZD|CN[YH]|HKD"
    r"|SGD|SEK|NOK|DKK|PLN|CZK|INR|KRW|BRL|MXN|ZAR|kr\.?|z\u0142|Fr\.|[\u5143\u5186\uc6d0])"
)
_NUMBER = re.compile(
    rf"(?P<open>\()?\s*(?P<before>[-+])?\s*{_CURRENCY}?\s*(?P<sign>[-+(])?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<power>[eE][-+]?\d+)?"
    rf"\s*(?:{_CURRENCY}|(?P<percent>%))?\s*(?P<after>[-)])?",
    re.ASCII,
)
_PLAIN = str.maketrans(
    {
        "\u2212": "-",
        "\u2013": "-",
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\u2019": "'",
        "\ufeff": "",
        "\u200b": "",
        "\u200e": "",
    }
)
_PLAIN |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_SIMPLE = re.compile(r"-?\d+\.\d+", re.ASCII)
_WHOLE = re.compile(r"([1-9]\d{0,2}(?:[.,' ]\d{3})+|\d+)(?:[.,]00?)?", re.ASCII)
_GROUPED = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{2,3}})*[{other}' ]\d{{3}})(?:\{mark}\d*)?"
    )
    for mark, other in (".,", ",.")
}


def tidy(text: str) -> str:
    """A cell without its padding, or a spreadsheet's marks that it is text."""
    text = (
        text if text.isascii() else unicodedata.normalize("NFC", text).translate(_PLAIN)
    ).strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    return (
        text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text
    )


def _match(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(tidy(text).removeprefix("'"))


def is_missing(text: str, more: Collection[str] = ()) -> bool:
    """Whether a cell marks a missing value."""
    text = tidy(text)
    # Bloomberg adds the reason: #N/A Field Not Applicable.
    return text.lower() in MISSING or text in more or text.startswith("#N/A ")


def currency(cell: Cell) -> str | None:
    """The currency sign that a number is written with, if any."""
    sign = re.search(_CURRENCY, tidy(cell)) if isinstance(cell, str) and _match(cell) else None
    return sign[0] if sign else None


def whole(text: str) -> str:
    """A code or a count without what a number format adds to it: 20,230,103 and 90001.0."""
    match = _WHOLE.fullmatch(text)
    return re.sub(r"\D", "", match[1]) if match else text


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, _REAL) and not isinstance(cell, bool) and cell == cell
    return bool(_SIMPLE.fullmatch(cell) or _readings(cell))


def parse(cell: Cell, mark: str) -> tuple[float, bool] | None:
    """The number and whether it has a percent sign, or None if the cell is not one."""
    if not isinstance(cell, str):
        return (float(cell), False) if isinstance(cell, _REAL) and is_number(cell) else None
    match = _match(cell)
    if match is None or not _GROUPED[mark].fullmatch(match["digits"]):
        return None
    signs = "".join(match[part] or "" for part in ("open", "before", "sign", "after"))
    if signs not in ("", "+", "-", "()"):
        return None
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
    size = float(digits + (match["power"] or ""))
    return -size if signs in ("-", "()") else size, bool(match["percent"])


def _readings(cell: Cell) -> list[str]:
    """The decimal marks under which a cell of text is a number."""
    match = _match(cell) if isinstance(cell, str) else None
    return [mark for mark, form in _GROUPED.items() if match and form.fullmatch(match["digits"])]


def proven_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark that most of the telling cells need, or None if none tells."""
    votes = [marks[0] for marks in map(_readings, cells) if len(marks) == 1]
    return max(".,", key=votes.count) if votes else None


def decimal_mark(cells: Collection[Cell], separator: str | None, log: Log) -> str:
    """The decimal mark of a whole table, whose cells such as 1,234 may fit both."""
    mark = proven_mark(cells) or log.settled.get("decimal")
    if mark is None:
        numbers = [str(cell) for cell in cells if _readings(cell)]
        commas, points = ([text for text in numbers if sign in text] for sign in ",.")
        if not commas and (not points or separator != ";"):
            return "."
        if len(commas) != len(numbers) and len(points) != len(numbers):
            raise log.error(
                f"{(commas or points)[0].strip()!r} could have a decimal mark or a thousands "
                'separator. Settle it with data.decimal="." or data.decimal=",".'
            )
        # Were it a thousands separator, every number would happen to lie from 1,000 to 999,999.
        mark = "," if commas and separator != "," else "."
        log.note(f"Took {mark!r} as the decimal mark, as in {numbers[0].strip()!r} (data.decimal)")
    return mark
