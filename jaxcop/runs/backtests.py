"""A finished backtest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxcop.core.errors import whole_number
from jaxcop.portfolio import wealth
from jaxcop.risk import forecast_tests

COLUMNS = ["origin", "target", "level", "var", "cvar", "sd", "realized", "copula_log_score"]


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """A backtest's tables, and the record of its run."""

    forecasts: pd.DataFrame
    """A row for each target and level.

    `var` and `cvar` are positive losses; `realized` is the portfolio's return.
    """
    weights: pd.DataFrame
    """The weights bought at each rebalancing."""
    failures: pd.DataFrame
    """The `first` and `last` target of each window that failed, and its `error`."""
    returns: pd.DataFrame
    """The log returns from the first origin to the last target."""
    info: Mapping[str, Any]
    """The settings, versions, timings and warnings."""

    @property
    def warnings(self) -> list[str]:
        """Every reason found to doubt a part of it."""
        return list(self.info["warnings"])

    def __repr__(self) -> str:
        return (
            f"<Backtest: {self.forecasts['target'].nunique()} forecasts, {len(self.failures)} "
            f"failed windows, {len(self.warnings)} warnings>"
        )

    def tests(self) -> pd.DataFrame:
        """Violations, tests and losses: `level`, `test`, `statistic`, `p_value`, and a `note` where
        those are missing.
        """
        return forecast_tests.table(self.forecasts)

    def wealth(self, step_out: int | None = None) -> pd.DataFrame:
        """Each day's `return` after costs, `wealth`, `drawdown` and `turnover`.

        With `step_out`, a rebalancing goes to cash if its CVaR forecast at the lowest level is
        above the mean of so many before it. The default is the `backtest.step_out` setting.
        """
        settings = self.info["settings"]
        rows = self.forecasts
        memory = whole_number(
            "step_out", settings["backtest"]["step_out"] if step_out is None else step_out, 0
        )
        cvar = rows[rows["level"] == rows["level"].min()].set_index("origin")["cvar"][
            self.weights.index
        ]
        bought = self.weights.mul(wealth.invested(cvar, memory), axis=0)
        return wealth.path(self.returns, bought, settings["portfolio"]["turnover_cost"])

    def performance(self, step_out: int | None = None) -> pd.Series:
        """Total and yearly return, volatility, Sharpe ratio, largest drawdown and turnover."""
        return wealth.performance(self.wealth(step_out))


def tables(backtest: BacktestResult) -> dict[str, pd.DataFrame]:
    """What its CSV files hold, by name."""
    return {
        "forecasts": backtest.forecasts,
        "tests": backtest.tests(),
        "weights": backtest.weights.stack().rename("weight").reset_index(),
        "wealth": backtest.wealth().rename_axis("date").reset_index(),
        "failures": backtest.failures,
    }
