"""A portfolio by name, and whether its numbers are weights, money or quantities."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import fsum, isfinite
from pathlib import Path
from typing import Literal, Self

import numpy as np

from jaxcop.core.errors import InputError, listed, shown, warn
from jaxcop.data import files, numbers, vocabulary
from jaxcop.data.entries import Entries, entries_of, read_rows
from jaxcop.data.log import Log
from jaxcop.data.lot_details import LotDetails
from jaxcop.data.numbers import Cell
from jaxcop.data.settings import DataSettings

Unit = Literal["weights", "money", "quantities"]

MOST_LEVERAGE = 10.0
"""Numbers whose sizes add up to more than this are not weights, unless something says so."""
MOST_PERCENT = 100 * MOST_LEVERAGE
"""Nothing says so above this: a long-short book in money may net to 1 or 100 by chance."""
_TOTAL = re.compile(r"total[es]?\b|\bsum\b|summ[ae]\b")


@dataclass(frozen=True, eq=False)
class Holdings(Mapping[str, float]):
    """Net sizes by name, in their `unit`. `attrs` is any record of the optimiser that made them."""

    sizes: Mapping[str, float]
    unit: Unit
    attrs: Mapping[str, object] = field(default_factory=dict, repr=False)

    @classmethod
    def netted(cls, lots: Iterable[tuple[str, float]], unit: Unit) -> Self:
        """The sum of each name's lots. Lots that cancel but for rounding leave nothing."""
        by_name: dict[str, list[float]] = {}
        for name, size in lots:
            by_name.setdefault(name, []).append(size)
        sums = ((name, fsum(own), max(map(abs, own))) for name, own in by_name.items())
        return cls(
            {name: net if abs(net) > 1e-12 * most else 0.0 for name, net, most in sums}, unit
        )

    def __getitem__(self, name: str) -> float:
        return self.sizes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    def valued(self, prices: Mapping[str, float]) -> "Holdings":
        """Quantities as money at these prices. Weights and money stay as they are."""
        if self.unit != "quantities":
            return self
        held = {name: size for name, size in self.items() if size}
        if unpriced := [name for name in held if name not in prices]:
            lack = f"no last price of {listed(unpriced)}" if prices else "no prices"
            raise InputError(
                f"The holdings are quantities, and the run has {lack} to value them at. It keeps "
                "prices only where the command line read a file of prices. Give each holding's "
                "value in money, under the header market_value or with jaxcop.money."
            )
        return Holdings({name: size * prices[name] for name, size in held.items()}, "money")


def _declared(header: object) -> Unit | None:
    key = vocabulary.key(header)
    if "%" in str(header) or re.search("weight|percent|pct", key):
        return "weights"
    if vocabulary.QUANTITY.search(key):
        return "quantities"
    return "money" if vocabulary.MONEY.fullmatch(key) else None


def unit_of(header: object, sizes: Sequence[float], what: str) -> Unit:
    """What the numbers under a header, or under None, are. `what` opens any error's sentence."""
    declared, gross = _declared(header), fsum(map(abs, sizes))
    if declared == "quantities":
        return declared
    if gross <= MOST_PERCENT and (declared == "weights" or abs(fsum(sizes) - 1) <= 1e-3):
        return "weights"
    if declared is None and gross <= MOST_LEVERAGE:
        return "weights"
    key = vocabulary.key(header)
    if key in vocabulary.PRICES or re.search(r"bps?$|basispoint", key):
        raise InputError(
            f"{what} are headed {shown(header)}, so they are not holdings as they stand. Give "
            "decimal weights, or head them market_value or quantity."
        )
    if key in vocabulary.POSITION or vocabulary.LIKE_A_POSITION.match(key):
        raise InputError(
            f"{what} are headed {shown(header)}, which could mean money or numbers of shares. Head "
            "them market_value or quantity."
        )
    return "money"


def _titles(rows: files.Rows, unit: Unit | None) -> list[str]:
    """The keys of the headers that holdings may have, with the one to prefer first."""
    cells = [cell for row in rows[:20] for cell in row if isinstance(cell, str)]
    money, counts = (
        [vocabulary.key(cell) for cell in cells if _declared(cell) == kind]
        for kind in ("money", "quantities")
    )
    money.sort(key=lambda key: ("base" not in key, not re.search("market|mkt|mv", key)))
    if unit == "quantities":
        return ["quantity", *counts, *vocabulary.POSITION]
    if unit == "money":
        return ["amount", *money, *vocabulary.POSITION]
    weights = [word for word in vocabulary.WEIGHT if word not in vocabulary.POSITION]
    return [*weights, *money, *counts, *vocabulary.POSITION]


def _decimal_mark(cells: Sequence[Cell], separator: str | None, large: bool, log: Log) -> str:
    """Money and quantities, which are `large`, are often all of the form 250,000."""
    if not large or numbers.proven_mark(cells):
        return numbers.decimal_mark(cells, separator, log)
    if separator == ";" and any("," in str(cell) for cell in cells):
        raise log.error(
            "its commas could be decimal marks or thousands separators. Write the numbers with "
            "two decimals, or with no separators."
        )
    return "," if separator == ";" else "."


def _lots(entries: Entries, mark: str, log: Log) -> tuple[list[tuple[str, float]], bool]:
    """Each row's name and number, but for any total, and whether they have percent signs."""
    lots, signs = [], set()
    for row, name, value in entries:
        if (number := numbers.parse(value, mark)) is None or not isfinite(number[0]):
            raise log.error(f"cannot read the weight of {name}, {shown(value)}, as a number.", row)
        signs |= {number[1]} if number[0] else set()
        if len(signs) > 1:
            raise log.error("some weights have a percent sign and others have none.", row)
        lots.append((name, number[0]))
    if not lots:
        raise log.error("it gives no name a weight.")
    *others, (last, total) = lots
    adds_up = np.isclose(fsum(size for _, size in others), total, rtol=0.01)
    if others and adds_up and _TOTAL.search(last.lower()):
        lots.pop()
    return lots, True in signs


def read_holdings(path: str | os.PathLike[str], unit: Unit | None = None) -> Holdings:
    """Read a table of names and their weights (as decimals or percent), money or quantities.

    Unless the `unit` is given, `unit_of` settles it, after any percent or currency signs.
    """
    log = Log(str(path))
    rows, separator = read_rows(Path(path), DataSettings(), log)
    header, entries = entries_of(rows, _titles(rows, unit), log)
    above = (
        " ".join(str(cell) for row in rows[: entries[0][0] - 1] for cell in row) if entries else ""
    )
    if header is None and entries and re.search("[a-z]{4}", str(entries[0][2]).lower()):
        header, entries = entries[0][2], entries[1:]  # a header in other words
    cells = [value for *_, value in entries]
    currencies = {sign for cell in cells if (sign := numbers.currency(cell))}
    if len(currencies) > 1:
        raise log.error(f"it has amounts in {listed(sorted(currencies))}. Convert them to one.")
    unit = unit or ("money" if currencies else None)
    large = (unit or _declared(header)) in ("money", "quantities")
    lots, percent = _lots(entries, _decimal_mark(cells, separator, large, log), log)
    details = LotDetails(rows, header, entries[: len(lots)], log)
    details.require_one_day()
    each = zip(lots, details.shorts(), strict=True)
    lots = [(name, -abs(size) if short else size) for (name, size), short in each]

    sizes = [size for _, size in lots]
    gross = fsum(map(abs, sizes))
    # A bare "value" heads percent as often as money.
    if unit is None and (not large or vocabulary.key(header) == "value") and gross <= MOST_PERCENT:
        percent |= "%" in f"{above} {header}" and gross > 5
        if not percent and abs(fsum(sizes) - 100) < 1:
            log.warn("its weights sum to 100, so they were taken as percent.")
            percent = True
    if percent and unit:
        raise log.error(f"it holds percentages, which are not {unit}.")
    for message in log.warnings:
        warn(message)
    if percent:
        return Holdings.netted(((name, size / 100) for name, size in lots), "weights")
    unit = unit or unit_of(header, sizes, f"The holdings in {path}")
    if unit == "money" and not currencies:
        details.require_one_currency()
    return Holdings.netted(lots, unit)
