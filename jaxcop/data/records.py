"""A table's numbers as its rows have them, each with its date and its series."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from jaxcop.core.errors import listed
from jaxcop.data import numbers, securities, vocabulary
from jaxcop.data.body import Body
from jaxcop.data.log import Log
from jaxcop.data.sheet import SAMPLE_COLUMNS
from jaxcop.data.vocabulary import key

_MOST_SAMPLED = 100


@dataclass
class Records:
    """A table's numbers in the order of its source, before they are spread over dates by series."""

    values: np.ndarray
    """(rows, series), or (rows, 1) from a long table."""
    percent_signs: bool
    names: np.ndarray
    """Each value's series: (1, series), or (rows, 1) from a long table."""
    rows: np.ndarray
    days: np.ndarray | None
    header: Sequence[str]
    stem: str
    wording: str
    """The title, headers and file name, which may say what the values are."""
    advice: Callable[[], str] | None
    """If a date has several rows, what to do should they give one series two values."""
    log: Log
    field: str = ""
    """The header of the values, where they are one column and that is not the series' name."""
    previous_field: str | None = None
    """The field that gives the close before each value, if those are unadjusted closes."""
    previous: "Records | None" = None
    """The records of that field."""
    extras: Sequence[str] = ()
    """The headers of numbers that are no series: an instrument's fields, and parts of the date."""
    names_header: str | None = None
    """The header over the names, if the table is long."""
    spells: Sequence[securities.Spell] = ()
    """If there are any, `names` holds their permanent identifiers, which are yet to be labelled."""


def read_numbers(
    body: Body, columns: Sequence[int], titles: Sequence[str], missing: Sequence[str] = ()
) -> tuple[np.ndarray, bool]:
    """The columns as floats with NaN where missing, and whether they carry percent signs."""
    cells, sheet, log = body.cells[list(columns)], body.sheet, body.log
    missing = [*body.settings.missing, *missing]
    plain = np.array([kind.kind in "fiu" for kind in cells.dtypes], bool)
    if plain.all():
        values = cells.to_numpy(float, na_value=np.nan)
    else:
        values = np.empty(cells.shape)
        values[:, plain] = cells.loc[:, plain].to_numpy(float, na_value=np.nan)
    others = np.flatnonzero(~plain)
    signs = set[bool]()
    codes, distinct = pd.factorize(
        cells.iloc[:, others].to_numpy(object).ravel(), use_na_sentinel=False
    )
    mark = body.settings.decimal or sheet.decimal
    mark = log.settled["decimal"] = mark or numbers.decimal_mark(distinct, sheet.separator, log)
    parsed = np.full(len(distinct), np.nan)
    for code, cell in enumerate(distinct):
        if pd.isna(cell) or (isinstance(cell, str) and numbers.is_missing(cell, missing)):
            continue
        number = numbers.parse(cell, mark)
        if number and number[0]:
            signs.add(number[1])
        if number is None or len(signs) > 1:
            row, column = divmod(int(np.argmax(codes == code)), len(others))
            why = (
                "Some values have a percent sign and others have none."
                if number
                else "If it marks a missing value, add it to data.missing; the decimal mark is "
                f"{mark!r} (data.decimal)."
            )
            raise log.error(
                f"cannot read {str(cell).strip()!r} as a number. {why}",
                cells.index[row],
                titles[others[column]],
            )
        parsed[code] = number[0]
    if len(others):
        values[:, others] = parsed[codes].reshape(len(cells), -1)

    marks = [number[0] for text in missing if (number := numbers.parse(text, "."))]
    marks += numbers.SENTINELS if (values <= max(numbers.SENTINELS)).any() else ()
    if marks and (marked := np.isin(values, marks)).any():
        log.note(f"Took {listed(f'{value:g}' for value in np.unique(values[marked]))} as missing")
        values = np.where(marked, np.nan, values)
    return values, True in signs


def _wording(body: Body) -> str:
    above = body.sheet.above
    # A header is wording only if it speaks of returns: PCT and LOG are also tickers.
    headers = [
        cell for row in above[-1:] for cell in row[:3] if re.search("ret|[(%]", cell.lower())
    ]
    return " ".join([body.stem, *(cell for row in above[:-1] for cell in row[:1]), *headers])


def _share_repeated(*columns: pd.Series | np.ndarray) -> float:
    return pd.DataFrame(dict(enumerate(map(np.asarray, columns)))).duplicated().mean()


def tells_apart(days: np.ndarray, *columns: pd.Series | np.ndarray) -> bool:
    """Whether these columns and the date are nearly never the same in two rows."""
    return bool(_share_repeated(days, *columns) < 0.05)


def _duplicates_advice(body: Body, days: np.ndarray, names: np.ndarray) -> str:
    """What to do about rows that give a series two values on a date."""
    cells, header = body.cells, body.header
    known = [names[:, 0]] if len(names) > 1 else []
    if _share_repeated(days, *known) < 0.25:
        return "Correct it, or keep one with data.duplicates=last or first."
    most = pd.Series(days).value_counts().max()
    for i in range(min(len(header), 4 * SAMPLE_COLUMNS)):
        distinct = cells[i].dropna().unique()
        labels = [vocabulary.label(cell) for cell in distinct[:_MOST_SAMPLED]]
        measured = any(re.search(r"\d[.,:]\d", label) for label in labels)
        if measured or not 1 < len(distinct) <= min(3 * most, len(cells) / 2):
            continue
        if key(header[i]) in vocabulary.FIELDS or vocabulary.names_dates(header[i]):
            continue
        title = header[i] or i + 1
        if tells_apart(days, cells[i]):
            return f"If column {title} says whose each row is, set data.name={title}."
        if known and tells_apart(days, *known, cells[i]):
            return f"Its rows differ in column {title}: keep those with one value of it."
    latest = "last" if days[0] <= days[-1] else "first"
    return (
        "Most dates have several rows. If they are of different series, name the column that tells "
        f"them apart with data.name. If they are prices within a day, data.duplicates={latest} "
        "keeps the close."
    )


def read(
    body: Body, columns: Sequence[int], titles: Sequence[str], names: np.ndarray, field: str
) -> Records:
    """The records in some columns, under CRSP's conventions if `field` is one of its own.

    `titles` are what errors call the columns.
    """
    crsp = key(field) in vocabulary.CRSP_RETURN or (
        key(field) in vocabulary.CRSP_PRICE and body.settings.kind in ("auto", "prices")
    )
    values, percent = read_numbers(body, columns, titles, securities.LETTER_CODES if crsp else ())
    if crsp and not percent:
        values = securities.decoded(values, field, body.log)
    days = body.days
    advice = None
    if days is not None and not pd.Index(days).is_unique:
        advice = partial(_duplicates_advice, body, days, names)
    rows = body.cells.index.to_numpy()
    return Records(
        values, percent, names, rows, days, body.header, body.stem, _wording(body), advice, body.log
    )
