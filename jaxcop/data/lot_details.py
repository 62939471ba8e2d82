"""What the other columns of a file of holdings say of its lots: sides, currencies and dates."""

import re
from collections.abc import Container, Iterator

from jaxcop.core.errors import listed, shown
from jaxcop.data import files, vocabulary
from jaxcop.data.entries import Entries
from jaxcop.data.log import Log
from jaxcop.data.numbers import Cell

_SIDE = "side", "direction", "longshort", "ls", "buysell", "bs", "position", "positiontype"
_SHORT = "short", "s", "sell"
_COUNT = "quantity", "qty", "netquantity", "shares", "units"
_NEGATIVE = re.compile(r"[-(].*[1-9]")
_CURRENCY = "currency", "ccy", "curr", "currencycode"
# A lot's trade date says nothing against netting it.
_DATE = "date", "asof", "asofdate", "positiondate", "valuationdate", "reportdate"


class LotDetails:
    """The cells beside some `entries`, whose values have this `header`."""

    def __init__(self, rows: files.Rows, header: Cell, entries: Entries, log: Log) -> None:
        above = reversed(rows[: entries[0][0] - 1])
        self._titles = next((row for row in above if header is not None and header in row), ())
        self._rows = [rows[number - 1] for number, *_ in entries]
        self._names = [name for _, name, _ in entries]
        self._header = header
        self._log = log

    def _columns(self, keys: Container[str]) -> Iterator[list[str]]:
        for column, title in enumerate(self._titles):
            if vocabulary.key(title) in keys:
                yield [vocabulary.label(row[column]) if row[column:] else "" for row in self._rows]

    def shorts(self) -> list[bool]:
        """Whether each lot is short, by its side or by the sign of its quantity."""
        sides = ([cell.lower() in _SHORT for cell in cells] for cells in self._columns(_SIDE))
        signs = ([bool(_NEGATIVE.match(cell)) for cell in cells] for cells in self._columns(_COUNT))
        return list(map(any, zip([False] * len(self._rows), *sides, *signs, strict=True)))

    def require_one_day(self) -> None:
        """Refuse several days' holdings, which would be netted as if they were lots."""
        repeats = len(set(self._names)) < len(self._names)
        for cells in self._columns(_DATE):
            if repeats and len(days := sorted(set(cells) - {""})) > 1:
                raise self._log.error(
                    f"it has holdings on {listed(days, 3)}. Keep one day's rows, or if these are "
                    "lots, head that column trade_date."
                )

    def require_one_currency(self) -> None:
        """Refuse amounts in several currencies, unless their header says that they are in one."""
        if vocabulary.ONE_CURRENCY.search(vocabulary.key(self._header)):
            return
        for cells in self._columns(_CURRENCY):
            if len(currencies := sorted(set(cells) - {""})) > 1:
                raise self._log.error(
                    f"it has amounts in {listed(currencies)}. Convert them to one, and head them "
                    f"market_value_base in place of {shown(self._header)}."
                )
