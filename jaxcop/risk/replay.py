"""Following portfolios through past days, each with the forecast that the filter then gave."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, collected, counted, warn
from jaxcop.core.precision import float64
from jaxcop.data.checks import day_text
from jaxcop.risk import correction
from jaxcop.risk.correction import Correction
from jaxcop.risk.weights import drifted
from jaxcop_samplers.chains.threads import serial_blas

_FEW = 20
IN_HINDSIGHT = (
    "These weights were optimised on the days that they are replayed over, which flatters them. "
    "For the optimiser's own ratio, give it portfolio.replay and leave its result as it is."
)


class Day(NamedTuple):
    """A past forecast, the assets that had no price at its origin, and what then happened."""

    scenarios: Any
    """Its `Scenarios`, which themselves have a replay and so cannot be named here."""
    unpriced: list[str]
    target: Any
    log_returns: np.ndarray  # (assets,)


Past = Callable[[int, int], Iterator[Day]]
"""From a number of days and of scenarios, to the forecasts over those days, oldest first."""
Rule = Callable[[Day, pd.Series | None], np.ndarray]
"""From a day and the weights held by then, to the (assets,) weights to hold."""


def signature(weights: np.ndarray, origin: Any) -> str:
    """What tells an optimum from weights made of it, which pandas gives the same `attrs`."""
    return f"{day_text(origin)} {zlib.crc32(weights[weights != 0].tobytes()):08x}"


def holding(weights: pd.Series | None) -> Rule:
    """Given weights, or equal ones. What could not be bought on a day was held in cash."""

    def rule(day: Day, _: pd.Series | None) -> np.ndarray:
        assets = day.scenarios.assets
        priced = ~np.isin(assets, day.unpriced)
        if weights is None:
            return priced / max(priced.sum(), 1)
        return priced * weights.reindex(assets, fill_value=0.0).to_numpy()

    return rule


def _table(rows: list[tuple[Any, ...]], refused: list[str], days: int) -> pd.DataFrame:
    if refused:
        warn(f"The replay left out {counted(len(refused), 'day')}. The first: {refused[0]}")
    if len(rows) < _FEW:
        warn(
            f"The replay of {days} days has only {len(rows)} forecasts, so it corrects little or "
            "nothing. Raise portfolio.replay, fit more days, or shorten the horizon."
        )
    return pd.DataFrame(rows, columns=["origin", "target", "sd", "realized"])


@float64
def follow(days: Iterator[Day], rules: Sequence[Rule], kind: str, asked: int) -> list[pd.DataFrame]:
    """For each rule, its `sd` as forecast and its `realized` return, by `origin` and `target`."""
    rows: list[list[tuple[Any, ...]]] = [[] for _ in rules]
    refused: list[list[str]] = [[] for _ in rules]
    held: list[pd.Series | None] = [None for _ in rules]
    with serial_blas, collected():  # those days' warnings are not today's
        for day in days:
            origin = day.scenarios.origin
            covariance = day.scenarios.covariance(kind).to_numpy()
            gains = np.expm1(day.log_returns)
            for number, rule in enumerate(rules):
                try:
                    weights = rule(day, held[number])
                except InputError as error:  # such as a target mean that was out of reach
                    refused[number].append(f"On {day_text(origin)}: {error}")
                    continue
                sd = np.sqrt(max(weights @ covariance @ weights, 0))
                realized = weights @ (day.log_returns if kind == "log" else gains)
                rows[number].append((origin, day.target, sd, realized))
                held[number] = pd.Series(drifted(weights, gains), day.scenarios.assets)
    return [_table(*one, asked) for one in zip(rows, refused, strict=True)]


def correction_of(table: pd.DataFrame) -> Correction:
    """What one of those tables says of the next forecast."""
    realized, sd = table[["realized", "sd"]].to_numpy(float).T
    return correction.of(correction.standardised(realized, sd))
