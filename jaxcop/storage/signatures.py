"""Knowing jaxcop's files by their contents: those that no ledger lists, and those cut short."""

import csv
import io
import json
import math
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jaxcop.storage.text import from_text

Rows = list[list[str]]

_HEADERS = {
    "summary.csv": r"parameter,label,(estimate,sd,lower,upper,ess_bulk|truth,mean,median,bias),.*",
    "uniforms.csv": r"(date|row),.*",
    "groups.csv": r"series,group",
    "risk.csv": r"horizon,level,var,cvar,sd,.*sd_mcse,origin,target",
    "stress.csv": r"asset,var,conditional_var,conditional_cvar,covar,delta_covar,mes",
    "forecasts.csv": r"origin,target,level,var,cvar,sd,realized,copula_log_score.*",
    "tests.csv": r"level,test,statistic,p_value,note",
    "weights.csv": r"origin,asset,weight",
    "wealth.csv": r"date,return,wealth,drawdown,turnover",
    "estimates.csv": r"replication,parameter,label,truth,estimate,lower,upper,sd,rank,r_hat",
    "graphs.csv": r"replication,parent,child,truth,truth_in_class,best,in_class,.*",
    "failures.csv": r"(first,last|replication),error",
    "comparison.csv": r"strategy,against,forecasts,volatility,.*,note",
    "strategy_forecasts.csv": r"strategy,origin,target,level,var,cvar,sd,realized.*",
    "strategy_weights.csv": r"strategy,origin,asset,weight",
    "strategy_wealth.csv": r"strategy,date,return,wealth,drawdown,turnover",
    "strategy_failures.csv": r"strategy,first,last,error",
}
_PAGE = b'<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport"'
_PAGE_TITLE = re.compile(
    rb"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
    rb"<title>(Fit report|Backtest report|Simulation study)</title>"
)
_MANIFEST = b'{\n  "format_version": '
_ZIP = b"PK\x03\x04"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_FIRST_SIMULATED_DAY = np.datetime64("2000-01-03")
# A number that was computed takes more characters than this, and one that was typed hardly ever.
_MOST_TYPED = 14


def begins(content: bytes, start: bytes) -> bool:
    """Whether the contents have this start, as far as they go."""
    return start.startswith(content[: len(start)])


def as_json(content: bytes) -> Any:
    """The value, or None if it is not whole JSON."""
    try:
        return json.loads(content)
    except ValueError:
        return None


def first_member(content: bytes) -> str:
    """The name of a zip file's first member, which outlasts the loss of the file's end."""
    length = int.from_bytes(content[26:28], "little") if content.startswith(_ZIP) else 0
    return content[30 : 30 + length].decode(errors="replace")


def kind_of_arrays(content: bytes) -> str | None:
    """The kind of run whose `.npz` file this is, if any."""
    members = {"fit": b"history/copula_scores", "backtest": b"forecasts/0", "study": b"estimates/0"}
    found = (kind for kind, member in members.items() if member + b".npy" in content)
    return next(found, None) if content.startswith(_ZIP) else None


def is_container(content: bytes) -> bool:
    """Whether this is a run's `.npz` file, or any netCDF file."""
    return content.startswith(_HDF5) or kind_of_arrays(content) is not None


def _rows(content: bytes) -> Rows:
    with suppress(ValueError, csv.Error):
        return list(csv.reader(io.StringIO(content.decode(), newline="")))
    return []


def _even_rows(content: bytes) -> Rows:
    """A table's rows, if they are all as long as its header and end as jaxcop ends them."""
    rows = _rows(content)
    plain = content.endswith(b"\n") and not content.endswith(b"\r\n")
    return rows if plain and len(set(map(len, rows))) == 1 else []


def _in_full(cells: Sequence[str]) -> bool:
    """Whether these are numbers as Python prints them, and some were computed and not typed."""
    try:
        exact = all(repr(float(cell)) == cell for cell in cells if cell)
    except ValueError:
        return False
    return exact and any(len(cell) > _MOST_TYPED for cell in cells)


def _has_header(name: str, rows: Rows) -> bool:
    return bool(rows and name in _HEADERS and re.fullmatch(_HEADERS[name], ",".join(rows[0])))


def is_table(name: str, content: bytes) -> bool:
    """Whether a CSV file has the header and the form of a run's file of this name."""
    return _has_header(name, _even_rows(content))


def same_table(content: bytes, expected: bytes) -> bool:
    """Whether two tables agree, but for the last digits that libraries' versions may change."""

    def agree(first: str, second: str) -> bool:
        try:
            return first == second or math.isclose(float(first), float(second), rel_tol=1e-11)
        except ValueError:
            return False

    rows = _even_rows(content)
    others = _rows(expected)
    return list(map(len, rows)) == list(map(len, others)) and all(
        all(map(agree, row, other)) for row, other in zip(rows, others, strict=True)
    )


def is_optimum(content: bytes, series: Sequence[str]) -> bool:
    """Whether weights look like an optimiser's. Round or equal ones may well be holdings."""
    header, *rows = _even_rows(content) or [[]]
    if header not in (["asset", "weight"], ["asset", "weight", "lower", "upper"]):
        return False
    assets = [from_text(row[0]) for row in rows]
    return (
        assets == [name for name in series if name in assets]
        and _in_full([cell for row in rows for cell in row[1:]])
        and len({row[1] for row in rows}) > 1
    )


def is_manifest(content: bytes) -> bool:
    """Whether this is a `run.json`, laid out as jaxcop does it."""
    found = as_json(content)
    return (
        content.startswith(_MANIFEST)
        and isinstance(found, dict)
        and {"settings", "versions", "checksums"} <= found.keys()
    )


def is_report(content: bytes) -> bool:
    """Whether this is one of jaxcop's pages, whole or cut short."""
    ending = content.partition(b"</body>")[2]
    return (
        content.startswith(_PAGE)
        and _PAGE_TITLE.search(content[:500]) is not None
        and b"</html>\n".startswith(ending)
    )


def is_panel(content: bytes, new: bytes) -> bool:
    """Whether this is what `simulate` writes, or what `inspect` wrote for the data of `new`."""
    header, *rows = _even_rows(content) or [[]]
    cells = [cell for row in rows for cell in row[1:]]
    if header[:1] not in (["date"], ["row"]) or not _in_full(cells):
        return False
    weekdays = np.busday_offset(_FIRST_SIMULATED_DAY, np.arange(len(rows))).astype(str).tolist()
    if [row[0] for row in rows] == weekdays and all(cells):
        made_up = any(re.fullmatch(r"S\d+", name) for name in header)
        return made_up or _rows(new)[:1] == [header]
    lines = content.splitlines()
    return new.startswith(lines[0] + b"\n") and (
        len(set(lines) & set(new.splitlines())) > len(lines) / 2
    )


def is_made_up_groups(content: bytes) -> bool:
    """Whether these are the groups that `simulate` writes beside a panel."""
    return re.fullmatch(rb"series,group\n([^\n]+,G\d\d+\n)*S\d+,G\d\d+\n", content) is not None


def is_torn(name: str, content: bytes) -> bool:
    """Whether a run's file of this name starts as it should, and breaks off before its end."""
    if name.endswith(".npz"):
        return begins(content, _ZIP) and not zipfile.is_zipfile(io.BytesIO(content))
    if name.endswith(".nc"):
        at = 28 if content[8:9] in (b"\x02", b"\x03") else 40  # where the file states its length
        stated = int.from_bytes(content[at : at + 8], "little")
        return begins(content, _HDF5) and len(content) < max(stated, at + 8)
    if name.endswith(".json"):
        return begins(content, _MANIFEST) and b"\n}" not in content and as_json(content) is None
    if name.endswith(".html"):
        return begins(content, _PAGE) and b"</html>" not in content
    rows = _rows(content)
    return _has_header(name, rows) and not content.endswith(b"\n") and len(rows[-1]) < len(rows[0])
