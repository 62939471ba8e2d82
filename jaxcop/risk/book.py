"""Following a portfolio from origin to origin: what its rule buys, and what it then earns.

This is the part of a backtest or a replay that must go a day at a time, since weights drift. A
holding with no price at an origin is frozen: it is kept as it is, and the rest is traded around it.
"""

from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxcop.copulas.fitted import days_within
from jaxcop.core.errors import InputError, listed, warn
from jaxcop.risk.correction import is_evidence
from jaxcop.risk.days import Day, Forecaster, Holding, Kind, Market, Request, places
from jaxcop.risk.weights import drifted
from jaxcop_kernels.numerics import backend
from jaxcop_samplers.execution import capacity

# A year of days fills a card's solver.
_MOST_DAYS_AHEAD = 256


class Purchase(NamedTuple):
    """The `weights` after an origin's trades, the series that were `frozen` for want of a price,
    and the reasons to doubt those that were bought.
    """

    origin: int
    weights: dict[str, float]
    frozen: list[str]
    flagged: dict[str, list[str]]


class Refusal(NamedTuple):
    """Why the rows from `first` up to `end` have no forecast."""

    first: int
    end: int
    why: str


class Position(NamedTuple):
    """What was held from an origin, its return over the horizon, and whether that return is
    evidence of its risk: enough of it had a price at the origin and after, and some price moved.
    """

    origin: int
    held: Holding
    at_risk: Holding
    """The part of it that has a forecast."""
    realized: float
    evidence: bool


class Rule(ABC):
    """How a portfolio is chosen."""

    request: Request | None = None
    """What it needs of each origin's forecast."""
    in_money = False
    """Whether its weights are amounts of money, and not shares of wealth."""

    @abstractmethod
    def assets(self, market: Market) -> list[str]:
        """The series that it may hold."""

    @property
    def looks_ahead(self) -> bool:
        """Whether it gains by `prepare`."""
        return False

    def prepare(self, days: Sequence[tuple[Day, Forecaster]]) -> None:  # noqa: B027
        """Do for many days at once whatever part of `buy` does not depend on what is held."""

    @abstractmethod
    def buy(self, day: Day, market: Market, forecast: Forecaster, held: Holding | None) -> Purchase:
        """A weight for each of `assets`, and for any halted holding. Frozen ones stay as `held`."""


class Given(Rule):
    """Weights by name, or equal ones. A weight on a series with no forecast is held in cash.

    The first weights are taken as held already, so they need no price.
    """

    def __init__(self, weights: Mapping[str, float] | None) -> None:
        self._given = None if weights is None else Holding.of(weights)
        self._last: tuple[Market, dict[str, float]] | None = None

    def assets(self, market: Market) -> list[str]:
        """The observed factors are among them only if the weights name one."""
        named = self._given.assets if self._given and market.factors else ()
        return market.assets(not set(named).isdisjoint(market.factors))

    def buy(self, day: Day, market: Market, forecast: Forecaster, held: Holding | None) -> Purchase:
        """The weights may name series that are not listed yet, or no longer."""
        if self._last is None or self._last[0] != market:  # most days' is the day before's
            self._last = market, self._wanted(market)
        wanted = self._last[1]
        if not (market.unpriced or market.halted) or held is None or not held.weights.any():
            return Purchase(day.origin, wanted, [], {})
        frozen = {
            name: size for name, size in market.frozen(held).items() if size or name in wanted
        }
        return Purchase(day.origin, self._around(wanted, frozen), list(frozen), {})

    def _wanted(self, market: Market) -> dict[str, float]:
        """The weights if everything could be traded."""
        assets = self.assets(market)
        if self._given is None:
            return dict.fromkeys(assets, 1 / len(assets))
        assets = [*assets, *(name for name in market.halted if name in self._given.assets)]
        if absent := list(self._given.outside(assets)):
            warn(
                f"The weights hold {listed(absent)}, which have no forecast, so that part is in "
                "cash."
            )
        return Holding(assets, self._given.over(assets)).to_dict()

    def _around(self, wanted: dict[str, float], frozen: dict[str, float]) -> dict[str, float]:
        """The others make up for the frozen weights' drift, in proportion to their sizes.

        A given weight that could not be bought at all waits in cash.
        """
        free = {name: size for name, size in wanted.items() if name not in frozen}
        gross = sum(map(abs, free.values()))
        kept = [name for name, size in frozen.items() if size or self._given is None]
        gap = sum([wanted.get(name, 0.0) - frozen[name] for name in kept])
        share = max(gap / gross, -1.0) if gross else 0.0
        return wanted | {name: size + share * abs(size) for name, size in free.items()} | frozen


class Book:
    """One portfolio's holdings and their record. For each origin, call `trade` and then `settle`.

    `kind` says whether its return is the weighted sum of simple returns or of log returns.
    """

    def __init__(self, rule: Rule, kind: Kind, held: Mapping[str, float] | None = None) -> None:
        self.rule = rule
        self.kind = kind
        self.held = None if held is None else Holding.of(held)
        self.purchases: list[Purchase] = []
        self.refusals: list[Refusal] = []
        self.ruined: list[int] = []
        """The rows on which it lost all its wealth."""
        self._priced = -1  # the last row by which any of its assets had a new price

    def trade(self, day: Day, forecast: Forecaster, due: bool) -> Holding | None:
        """Buy anew if that is `due` or the assets have changed, and give the part of the holdings
        whose risk can be forecast.

        A day that allows no purchase, such as one whose target mean is out of reach, is refused.
        """
        market = day.market
        if isinstance(market, InputError):
            self.refuse(day, market)
            return None
        if due or self.held is None or self._relisted(self.held, market):
            try:
                self.purchases.append(self._bought(day, market, forecast))
            except InputError as error:
                self.refuse(day, error)
                return None
            self.held = Holding.of(self.purchases[-1].weights)
        at_risk = self.held.without(market.halted)
        return at_risk if at_risk.weights.any() else None

    def _bought(self, day: Day, market: Market, forecast: Forecaster) -> Purchase:
        """With every market shut, a trade is one at the last close, and is not made twice."""
        held = self.held
        again = self.purchases and self.purchases[-1].origin >= self._priced
        if again and held and not self._relisted(held, market):
            return Purchase(day.origin, held.to_dict(), held.assets, {})
        return self.rule.buy(day, market, forecast, held)

    def _relisted(self, held: Holding, market: Market) -> bool:
        """Whether some series has become an asset, or has been delisted."""
        assets = self.rule.assets(market)
        return held.assets != assets and {*held.assets} - {*market.halted} != {*assets}

    def refuse(self, day: Day, error: InputError) -> None:
        """Record that an origin has no forecast."""
        first = day.origin + 1
        self.refusals.append(Refusal(first, first + len(day.realized), str(error)))

    def settle(self, day: Day) -> Position | None:
        """What the holdings earned over the horizon, by which they then drift.

        A day with no price earns nothing, since the next return is against the last price.
        """
        if (held := self.held) is None:
            return None
        own = day.realized[:, places(tuple(held.assets), day.names)]
        missing = np.isnan(own)
        logs = np.where(missing, 0, own).sum(0)
        gains = np.expm1(logs)
        realized = float(held.weights @ (logs if self.kind == "log" else gains))
        self.held = Holding(held.assets, drifted(held.weights, gains, self.rule.in_money))
        if held.weights.any() and not self.held.weights.any():
            self.ruined.append(day.origin + len(own))
        absent, at_risk = missing.all(0), held
        if not absent.all():
            self._priced = day.origin + len(own)
        if isinstance(market := day.market, Market) and (market.unpriced or market.halted):
            # Their next moves span more days than the horizon.
            absent |= places(tuple(held.assets), (*market.unpriced, *market.halted)) >= 0
            at_risk = held.without(market.halted)
        evidence = realized != 0 and is_evidence(held.weights, absent)
        return Position(day.origin, held, at_risk, realized, evidence)


def _days_ahead(rules: Sequence[Rule], day: Day, forecaster: Forecaster) -> int:
    """How many days like this one to hold: their covariances on the host, and their scenarios on
    the device, where a solver needs as much again.
    """
    if not (rules and isinstance(day.market, Market)):
        return 1
    requests = {rule.request for rule in rules if rule.request}
    tables = [forecaster(one).table for one in requests]
    scenarios = sum(table.nbytes for table in tables if table is not None)
    covariances = 8 * len(day.names) ** 2 * len(requests)
    return min(_MOST_DAYS_AHEAD, days_within(covariances), capacity.width(4 * scenarios))


def prepared(
    books: Sequence[Book], days: Iterable[tuple[Day, Forecaster]], due: Container[int] | None
) -> Iterator[tuple[Day, Forecaster]]:
    """The same days. On an accelerator they are taken in lots, and the books' rules first `prepare`
    for those of a lot that are `due`, by default all.
    """
    rules = [book.rule for book in books if book.rule.looks_ahead and backend.accelerated()]
    days = iter(days)
    for first in days:
        lot = [first, *islice(days, _days_ahead(rules, *first) - 1)]
        for rule in rules if len(lot) > 1 else ():
            rule.prepare([one for one in lot if due is None or one[0].origin in due])
        yield from lot
