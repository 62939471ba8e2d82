"""Following portfolios through past days, each with the one-day forecast that the filter gave."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, collected
from jaxcop.core.precision import float64
from jaxcop.risk import correction
from jaxcop.risk.correction import Correction, Tail
from jaxcop.risk.weights import drifted
from jaxcop_samplers.execution.threads import serial_blas

# Past forecasts are kept for the next portfolio, if their covariances take no more than this.
_MOST_KEPT_BYTES = 2**28


def paths_for(assets: int, draws: int) -> int:
    """The scenarios of a replayed day, where today has `draws`.

    An optimiser leans on their noise, which adds about assets / scenarios to its ratio.
    """
    return min(draws, max(2000, 60 * assets))


class Day(NamedTuple):
    """A past forecast of one kind of return, and what then happened."""

    assets: list[str]
    absent: tuple[str, ...]
    """The series that were no assets then."""
    unpriced: list[str]
    groups: Mapping[str, str] | None
    means: np.ndarray  # (assets,)
    covariance: np.ndarray  # (assets, assets)
    realized: np.ndarray  # (assets,)
    gains: np.ndarray  # (assets,) simple returns
    missing: np.ndarray  # (assets,)


Rule = Callable[[Day, pd.Series | None], np.ndarray]
"""From a day and the weights held by then, to the (assets,) weights to hold."""


def holding(weights: pd.Series | None) -> Rule:
    """Given weights, or equal ones. What could not be bought on a day was held in cash."""

    def rule(day: Day, _: pd.Series | None) -> np.ndarray:
        priced = ~np.isin(day.assets, day.unpriced)
        if weights is None:
            return priced / max(priced.sum(), 1)
        return priced * weights.reindex(day.assets, fill_value=0.0).to_numpy()

    return rule


class Replay:
    """The past of the fit and the origin that `label` tells from others.

    `forecasts` gives those of the last so many days, of a kind, oldest first. `returns` gives some
    assets' (days, assets) log returns, where the model's tails need a portfolio's own.
    """

    def __init__(
        self,
        label: str,
        forecasts: Callable[[int, Any], Iterator[Day]],
        returns: Callable[[list[str]], np.ndarray] | None,
    ) -> None:
        self.label = label
        self._forecasts = forecasts
        self._returns = returns
        self._kept: dict[tuple[int, str], list[Day]] = {}

    def _days(self, days: int, kind: str) -> Iterator[Day]:
        if (days, kind) in self._kept:
            yield from self._kept[days, kind]
            return
        kept, size = [], 0
        for day in self._forecasts(days, kind):
            size += day.covariance.nbytes
            if size <= _MOST_KEPT_BYTES:
                kept.append(day)
            yield day
        if size <= _MOST_KEPT_BYTES:
            self._kept = {(days, kind): kept}

    @float64
    def of_rules(self, rules: Sequence[Rule], days: int, kind: str) -> list[Correction]:
        """What each rule's last `days` say of its next forecast."""
        rows: list[list[tuple[Any, ...]]] = [[] for _ in rules]
        held: list[pd.Series | None] = [None for _ in rules]
        with serial_blas, collected():  # those days' warnings are not today's
            for day in self._days(days, kind):
                for number, rule in enumerate(rules):
                    try:
                        weights = rule(day, held[number])
                    except InputError:  # that day's assets could not meet the limits
                        continue
                    sd = np.sqrt(max(weights @ day.covariance @ weights, 0))
                    if correction.is_evidence(weights, day.missing):
                        rows[number].append((weights @ day.realized, weights @ day.means, sd))
                    held[number] = pd.Series(drifted(weights, day.gains), day.assets)
        return [_of_record(*np.reshape(own, (-1, 3)).T) for own in rows]

    @float64
    def of_assets(self, assets: Sequence[str], days: int, kind: str) -> np.ndarray:
        """The (assets,) ratios of holding each one alone."""
        records: dict[str, list[tuple[Any, ...]]] = {name: [] for name in assets}
        with serial_blas, collected():
            for day in self._days(days, kind):
                each = zip(day.realized, day.means, np.sqrt(day.covariance.diagonal()), strict=True)
                for name, row in zip(day.assets, each, strict=True):
                    if name in records and name not in day.unpriced:
                        records[name].append(row)
        return np.array(
            [_of_record(*np.reshape(own, (-1, 3)).T).risk_ratio for own in records.values()]
        )

    def tails(
        self, held: pd.Series, levels: Sequence[float], kind: str, horizon: int, optimised: bool
    ) -> list[Tail]:
        """What the past returns of these weights say of each level."""
        if self._returns is None:
            return [Tail()] * len(levels)
        from jaxcop.risk.univariate import portfolio  # SciPy's optimisers are slow to load

        logs = self._returns(list(held.index))[-portfolio.MOST_DAYS :]
        returns = portfolio.returns_of(logs, held.to_numpy(), kind)
        model = portfolio.for_correction(returns)
        return model.tails(returns, levels, horizon, optimised) if model else [Tail()] * len(levels)


def _of_record(realized: np.ndarray, means: np.ndarray, sds: np.ndarray) -> Correction:
    return correction.of(correction.standardised(realized - means, sds, realized != 0))
