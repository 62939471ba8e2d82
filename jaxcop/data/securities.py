"""CRSP and Compustat: securities go by permanent identifiers, and their tickers only label them."""

import string
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import counted, listed, plural
from jaxcop.data import numbers, vocabulary
from jaxcop.data.inputs import SourceRecord
from jaxcop.data.log import Log

LETTER_CODES = tuple(dot + letter for dot in ("", ".") for letter in string.ascii_letters)
"""Why CRSP has no value, as SAS and Stata write it."""
_RETURN_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)


class Identifier(NamedTuple):
    """The columns that identify a row's security, and the column of its ticker on that day."""

    scheme: str
    columns: list[int]
    ticker: int | None


class Spell(NamedTuple):
    """The days over which a security had one ticker, which is empty if the file gives none."""

    security: str
    """Such as `permno 14593`."""
    code: str
    """The identifier as the file writes it."""
    ticker: str
    first: pd.Timestamp
    last: pd.Timestamp


def identifier(header: Sequence[str]) -> Identifier | None:
    """The permanent identifier that a header names, if any."""
    keys = list(map(vocabulary.key, header))
    word = next((word for word in vocabulary.PERMANENT if word in keys), None)
    if word is None:
        return None
    ticker = next((keys.index(title) for title in vocabulary.TICKER if title in keys), None)
    if word == "gvkey" and vocabulary.ISSUE in keys:
        return Identifier("gvkey-iid", [keys.index(word), keys.index(vocabulary.ISSUE)], ticker)
    return Identifier(word.removeprefix("l"), [keys.index(word)], ticker)


def identify(
    cells: pd.DataFrame, days: np.ndarray, identifier: Identifier
) -> tuple[np.ndarray, list[Spell]]:
    """Each row's security (empty if it has none), and the spells of all of them."""
    columns = identifier.columns + ([] if identifier.ticker is None else [identifier.ticker])
    codes, texts = zip(*(vocabulary.factorized(cells[i]) for i in columns), strict=True)
    groups = pd.Series(days).groupby(list(codes))
    spells = []
    for at, first, last in groups.agg(["min", "max"]).itertuples():
        words = [text[i] for text, i in zip(texts, np.atleast_1d(at), strict=True)]
        parts = [numbers.whole(word) for word in words[: len(identifier.columns)]]
        # A spreadsheet drops the zeros that a gvkey begins with.
        number = "-".join(part.lstrip("0") for part in parts)
        security = f"{identifier.scheme} {number}" if parts[0] else ""
        ticker = "" if identifier.ticker is None else words[-1]
        spells.append(Spell(security, "-".join(parts), ticker, first, last))
    securities = np.array([spell.security for spell in spells], object)
    return securities[groups.ngroup().to_numpy()], [spell for spell in spells if spell.security]


def labels(spells: Sequence[Spell], earlier: SourceRecord) -> dict[str, str]:
    """A distinct name for each security: its last ticker, or the name that an earlier run gave it.

    Of securities that share a ticker, one keeps it if it alone held it last. The others add their
    code. `earlier` is the `source` record of the run that the data continue, or empty.
    """
    if not spells:
        return {}
    # A run that recorded no labels knows its series by the tickers of its last day.
    last_date = pd.to_datetime(earlier.get("last_date"), errors="coerce")
    day = max(spell.last for spell in spells) if pd.isna(last_date) else last_date

    def distance(spell: Spell) -> int:
        return max((spell.first - day).days, (day - spell.last).days, 0)

    schemes = {spell.security.split()[0] for spell in spells}
    names = {
        security: name
        for security, name in earlier.get("labels", {}).items()
        if security.split()[0] in schemes
    }
    taken = {name.casefold() for name in names.values()}
    nearest: dict[str, Spell] = {}
    for spell in sorted(spells, key=lambda s: (not s.ticker, distance(s), -s.first.toordinal())):
        nearest.setdefault(spell.security, spell)
    rivals = defaultdict(list)
    for spell in nearest.values():
        if spell.security not in names:
            rivals[(spell.ticker or spell.code).casefold()].append(spell)
    for wanted, group in rivals.items():
        alone = len(group) == 1 or distance(group[0]) < distance(group[1])
        for spell in group:
            plain = alone and spell is group[0] and wanted not in taken
            name = spell.ticker or spell.code
            names[spell.security] = name if plain else f"{name}.{spell.code}"
    return names


def explain(spells: Sequence[Spell], names: Mapping[str, str], log: Log) -> None:
    """Note the series whose name is not the ticker in all of their rows."""
    tickers: dict[str, dict[str, None]] = defaultdict(dict)
    for spell in sorted(spells, key=lambda spell: spell.first):
        if spell.ticker:
            tickers[spell.security][spell.ticker] = None
    changed = [
        f"{names[security]} ({security}, as {' then '.join(own)})"
        for security, own in tickers.items()
        if list(own) != [names[security]]
    ]
    if changed:
        log.note(f"Tickers changed or were shared: {listed(changed)}")


def csmar_code(name: str) -> str:
    """A name with the leading zeros that a spreadsheet takes from CSMAR's codes."""
    code = numbers.whole(name)
    return code.zfill(6) if code.isdecimal() else name


def decoded(values: np.ndarray, field: str, log: Log) -> np.ndarray:
    """A field of CRSP's without its codes for missing returns, or with its prices unsigned."""
    if vocabulary.key(field) in vocabulary.CRSP_RETURN:
        missing = np.isin(values, _RETURN_CODES)
    else:
        missing = values == 0
        if (midpoints := values < 0).any():
            log.note(
                f"Took {counted(midpoints.sum(), 'negative price')} as CRSP's bid-ask midpoints"
            )
        values = np.abs(values)
    if missing.any():
        codes = [f"{code:g}" for code in np.unique(values[missing])]
        log.note(f"Took CRSP's {plural('code', len(codes))} {listed(codes)} as missing")
    return np.where(missing, np.nan, values)
