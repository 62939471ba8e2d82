"""Following portfolios through past days, each with the forecast that the filter then gave."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcop.core import limits
from jaxcop.core.errors import collected
from jaxcop.core.precision import float64
from jaxcop.risk import correction
from jaxcop.risk.book import Book, Rule, prepared
from jaxcop.risk.correction import Correction, Tail
from jaxcop.risk.days import Day, Forecaster, Holding, Kind, Market, Request, places
from jaxcop.risk.univariate.portfolio import TailModels
from jaxcop_samplers.execution.threads import serial_blas

Forecasts = Iterable[tuple[Day, Forecaster]]
"""Origins in order, each of which answers a request for its covariance."""


def paths_for(assets: int, draws: int) -> int:
    """The scenarios of a replayed day, where today has `draws`.

    An optimiser leans on their noise, which adds about assets / scenarios to its ratio.
    """
    return min(draws, max(2000, 60 * assets))


class Track(NamedTuple):
    """Origins, and the return after each less its forecast mean, over its forecast sd."""

    origins: list[int]
    standardised: list[float]


def follow(
    books: Sequence[Book], days: Forecasts, due: Container[int] | None = None
) -> list[Track]:
    """Each book's track, over those days that are evidence of its risk.

    They rebalance at the origins that are `due`, by default all.
    """
    tracks = [Track([], []) for _ in books]
    for day, forecaster in prepared(books, days, due):
        for book, track in zip(books, tracks, strict=True):
            held = book.trade(day, forecaster, due is None or day.origin in due)
            position = book.settle(day)
            if held is None or position is None or not position.evidence:
                continue
            forecast = forecaster(Request(book.kind))
            weights = held.over(forecast.assets)
            if (variance := weights @ forecast.covariance @ weights) > 0:
                shock = position.realized - weights @ forecast.means
                track.origins.append(day.origin)
                track.standardised.append(float(shock / np.sqrt(variance)))
    return tracks


class Replay:
    """The past of the fit and the origin that `label` tells from others.

    `forecasts` gives those of the last so many days, of a kind. `returns` gives some assets'
    (days, assets) log returns, where the model's tails need a portfolio's own.
    """

    def __init__(
        self,
        label: str,
        forecasts: Callable[[int, Kind], Forecasts],
        returns: Callable[[list[str]], np.ndarray] | None,
    ) -> None:
        self.label = label
        self._forecasts = forecasts
        self._returns = returns
        self._kept: dict[tuple[int, Kind], Forecasts] = {}
        self._tails = TailModels()

    def _days(self, days: int, kind: Kind) -> Iterator[tuple[Day, Forecaster]]:
        if (days, kind) in self._kept:
            yield from self._kept[days, kind]
            return
        request = Request(kind)
        kept, keeping = [], None
        for day, forecaster in self._forecasts(days, kind):
            answers = {request: forecaster(request)} if isinstance(day.market, Market) else {}
            if keeping is None:  # they serve the next portfolio too
                keeping = limits.may_keep(8 * days * len(day.names) ** 2)
            if keeping:
                kept.append((day, answers.__getitem__))
            yield day, answers.__getitem__
        if keeping:
            self._kept = {(days, kind): kept}

    @float64
    def of_rules(self, rules: Sequence[Rule], days: int, kind: Kind) -> list[Correction]:
        """What each rule's last `days` say of its next forecast."""
        with collected(), serial_blas:  # those days' warnings are not today's
            tracks = follow([Book(rule, kind) for rule in rules], self._days(days, kind))
        return [correction.of(np.array(track.standardised)) for track in tracks]

    @float64
    def of_assets(self, assets: Sequence[str], days: int) -> np.ndarray:
        """The (assets,) ratios of holding each one alone, in simple returns."""
        rows = []
        with collected(), serial_blas:
            for day, forecaster in self._days(days, "simple"):
                if not isinstance(day.market, Market):
                    continue
                forecast = forecaster(Request("simple"))
                names, means = forecast.assets, forecast.means
                gains = np.expm1(day.realized[0, places(tuple(names), day.names)])
                moved = (np.abs(gains) > 0) & ~np.isin(names, day.market.unpriced)
                own = correction.standardised(
                    gains - means, np.diag(np.asarray(forecast.covariance)) ** 0.5, moved
                )
                rows.append(np.append(own, np.nan)[places(tuple(assets), tuple(names))])
        by_asset = np.reshape(rows, (-1, len(assets))).T
        return np.array([correction.of(own).risk_ratio for own in by_asset])

    def tails(
        self, held: Holding, levels: Sequence[float], kind: Kind, horizon: int, optimised: bool
    ) -> list[Tail]:
        """What the past returns of these weights say of each level."""
        if self._returns is None:
            return [Tail()] * len(levels)
        logs = self._returns(held.assets)
        name = kind, held.weights.tobytes()
        return self._tails(name, logs, held.weights, kind, levels, horizon, optimised)
