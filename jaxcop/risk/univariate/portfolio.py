"""A GJR model of the returns that some weights would have had, and what it adds to a forecast."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from jaxcop.risk.correction import Tail
from jaxcop.risk.univariate import gjr
from jaxcop.risk.univariate.past import filled

MOST_DAYS = 2500
"""A market's skew changes over decades, so a correction looks back no further."""
_FEWEST_DAYS = 100
# The weight of the portfolio's own forecast, beside the copula model's.
_OWN_SHARE = 1 / 3
# That weight and the skew count half after this many days. The skew's standard error is then 0.1,
# which is about the size of a stock market's skew.
_HALF_CREDIBLE = 200


def returns_of(logs: np.ndarray, weights: np.ndarray, kind: str) -> np.ndarray:
    """The (days,) returns of constant weights, from (days, assets) log returns with gaps."""
    whole = filled(logs)
    return (whole if kind == "log" else np.expm1(whole)) @ weights


class PortfolioGjr(NamedTuple):
    """It is fitted to the first `days` returns, once they are standardised.

    Other weights' returns give the level and the scale anew, so one fit serves an optimiser whose
    portfolio changes.
    """

    model: gjr.Gjr
    days: int

    @classmethod
    def fit(cls, returns: np.ndarray) -> Self:
        """The likeliest model of (days,) returns."""
        return cls(gjr.fit((returns - returns.mean()) / returns.std()), len(returns))

    def next_day(self, returns: np.ndarray) -> tuple[float, float, float]:
        """The centre and the scale of the fitted days, and the next standardised variance."""
        centre, variance = gjr.moments(returns[: self.days])
        scale = np.sqrt(variance)
        if not scale:
            return centre, 0.0, 1.0
        return centre, scale, self.model.variances((returns - centre) / scale)[-1]

    def tails(
        self, returns: np.ndarray, levels: Sequence[float], horizon: int, optimised: bool
    ) -> list[Tail]:
        """What it says of each level, after these returns.

        Its own forecast counts only for one day, and not for `optimised` weights, whose past looks
        too calm. A sum's skew fades with the root of the horizon.
        """
        credibility = self.days / (self.days + _HALF_CREDIBLE)
        shape = _shape(self.model.shocks, credibility, tuple(levels), horizon)
        _, scale, variance = self.next_day(returns)
        share = _OWN_SHARE * credibility if horizon == 1 and not optimised else 0.0
        sd = float(scale * np.sqrt(variance))
        return [Tail._make([*skews, share, sd, *own]) for skews, own in shape]


@lru_cache(16)
def _shape(
    shocks: gjr.SkewedT, credibility: float, levels: tuple[float, ...], horizon: int
) -> list[tuple[list[float], list[float]]]:
    """For each level: the factors by which the skew moves a VaR and a CVaR, and both in sds."""
    chances = np.array(levels)

    def losses(skew: float) -> np.ndarray:
        law = shocks._replace(skew=skew)
        return -np.stack([law.quantile(chances), law.tail_mean(chances)], 1)

    # Near the median, a ratio of quantiles would divide by 0.
    own, even = losses(credibility * shocks.skew), losses(0.0)
    skews = 1 + (own - even) / np.maximum(even, 1) / np.sqrt(horizon)
    return list(zip(skews.tolist(), own.tolist(), strict=True))


class TailModels:
    """Portfolios' models of their own returns. Each is fitted when it is first asked for."""

    def __init__(self) -> None:
        self._models: dict[Hashable, PortfolioGjr] = {}

    def __call__(
        self,
        name: Hashable,
        logs: np.ndarray,
        weights: np.ndarray,
        kind: str,
        levels: Sequence[float],
        horizon: int,
        optimised: bool,
    ) -> list[Tail]:
        """What the portfolio `name` says of each level, after these (days, assets) log returns.

        It says nothing until enough of its returns move.
        """
        logs = logs[-MOST_DAYS:]
        returns = returns_of(logs, weights, kind)
        key = name, int(logs.any(0).sum())  # a weekend's few markets have their own
        if key not in self._models:
            if np.count_nonzero(returns) < _FEWEST_DAYS or not np.ptp(returns):
                return [Tail()] * len(levels)
            self._models[key] = PortfolioGjr.fit(returns)
        return self._models[key].tails(returns, levels, horizon, optimised)
