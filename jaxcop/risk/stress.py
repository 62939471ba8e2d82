"""Stress tests: the next day's scenarios, given that one series or the market is at or beyond a level."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.copulas.base import CopulaFit
from jaxcop.errors import InputError, suggest
from jaxcop.margins.base import MarginFit
from jaxcop.paths import check_share
from jaxcop.risk.measures import var_and_cvar
from jaxcop.risk.scenarios import Scenarios
from jaxcop.risk.simulator import Simulator
from jaxcop.risk.weights import as_weights
from jaxcop_kernels.tabulated import SCORE_LIMIT

MARKET = "market"
_GRID = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 1201)


@dataclass(frozen=True)
class Condition:
    """`given` is at, or `beyond`, a `quantile` or else a simple return `value`. Beyond means away from the median."""

    given: str
    quantile: float | None
    value: float | None
    beyond: bool

    def __post_init__(self) -> None:
        if (self.quantile is None) == (self.value is None):
            raise InputError("A stress test needs a quantile or a return, and not both.")
        if self.quantile is not None:
            check_share("quantile", self.quantile, 1e-8, 1 - 1e-8)
        if self.value is not None:
            check_share("The return (a decimal, such as -0.05)", self.value, -1, np.inf)


class Stressed(Simulator):
    """A simulator of one day under a condition."""

    def __init__(
        self,
        margins: MarginFit[Any],
        copula: CopulaFit[Any],
        flip: Sequence[str],
        leave_out: Mapping[str, str],
        condition: Condition,
    ) -> None:
        super().__init__(margins, copula, flip, leave_out)
        names, self._condition = copula.names, condition
        if condition.given not in (*names, MARKET):
            raise InputError(
                f"No series is called {condition.given!r}. {suggest(condition.given, [*names, MARKET])}"
            )
        self._column = names.index(condition.given) if condition.given in names else copula.market()
        if self._column is None and condition.value is not None:
            raise InputError(
                "The market factor is latent, and has no return. Give a quantile, or name a series."
            )

    def next_variance(self) -> None:
        """The margins know only the unconditional variance."""

    def _threshold(self, key: Any, draw: int) -> float:
        margins, value = self._margins, self._condition.value
        if margins is None or value is None:
            return float(special.ndtri(self._condition.quantile))
        scores: Any = np.repeat(_GRID[None, :, None], len(margins.names), -1)
        returns = np.asarray(margins.simulate(key, draw * margins.draws // self.draws, scores))[
            0, :, self._column
        ]
        if not returns[0] < np.log1p(value) < returns[-1]:
            raise InputError(
                f"A return of {value:g} for {self._condition.given} has a chance under 1e-9. The model reaches from "
                f"{np.expm1(returns[0]):.3g} to {np.expm1(returns[-1]):.3g}."
            )
        return float(np.interp(np.log1p(value), returns, _GRID))

    def _scores(self, key: Any, draw: int, paths: int, days: int) -> Any:
        given = np.full(paths, self._threshold(key, draw))
        if self._condition.beyond:
            side, shares = (
                1 if given[0] <= 0 else -1,
                (np.arange(paths) + np.random.default_rng(key).random(paths)) / paths,
            )
            given = side * special.ndtri(
                np.random.default_rng(key).permutation(shares) * special.ndtr(side * given)
            ).clip(-SCORE_LIMIT)
        sign = 1 if self._column is None else self._signs[self._column]
        return self._copula.simulate_given(
            key, draw * self._copula.draws // self.draws, self._column, sign * given
        )[None]

    def _scores_of_draws(self, keys: Any, draws: np.ndarray, paths: int, days: int) -> Any:
        return np.stack([self._scores(*one, paths, days) for one in zip(keys, draws, strict=True)])


def table(
    free: Scenarios, under: Callable[..., Scenarios], weights: Any, level: float
) -> pd.DataFrame:
    """The portfolio's and each asset's risk. `under(beyond, **changes)` gives the stressed scenarios."""
    held, level = (
        as_weights(weights, free.assets, free._simulator.left_out),
        check_share("level", level, 0, 0.5 + 1e-12),
    )

    def losses(scenarios: Scenarios) -> np.ndarray:
        returns = scenarios.returns().to_numpy()
        return -np.column_stack([returns @ held, returns]).T

    beyond = losses(under(beyond=True))
    at, calm = (
        var_and_cvar(losses(under(beyond=False, **changes)), level)[0]
        for changes in ({}, {"quantile": 0.5, "value": None})
    )
    columns = {
        "var": var_and_cvar(losses(free), level)[0],
        **dict(
            zip(("conditional_var", "conditional_cvar"), var_and_cvar(beyond, level), strict=True)
        ),
        "covar": at,
        "delta_covar": at - calm,
        "mes": beyond.mean(1),
    }
    return pd.DataFrame(columns, pd.Index(["(portfolio)", *free.assets], name="asset"))
