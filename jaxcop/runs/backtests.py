"""A finished backtest."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from jaxcop.core.errors import InputError, listed, shown, suggest, whole_number
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio import wealth
from jaxcop.risk import forecast_tests
from jaxcop.runs import periods, side_by_side
from jaxcop.runs.strategies import Record, Strategy, default_name

COLUMNS = ["origin", "target", "level", "var", "cvar", "sd", "realized", "copula_log_score"]


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """A backtest's tables, and the record of its run.

    The tables, tests and wealth are those of the main portfolio. `backtest[name]` is the backtest
    of any one of the `strategies`.
    """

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
    others: Mapping[str, Record] = field(default_factory=dict)
    """The tables of each strategy after the first."""

    @property
    def strategies(self) -> list[str]:
        """The names of the model's portfolios and of the baselines, with the main one first."""
        return [strategy.name for strategy in described(self)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.strategies)

    def __getitem__(self, name: str) -> Self:
        known = {strategy.name: strategy for strategy in described(self)}
        if name not in self.strategies:
            raise InputError(f"The backtest has no strategy {shown(name)}. {suggest(name, known)}")
        record = _records(self)[name]
        if record.forecasts.empty:
            raise InputError(f"The strategy {name!r} failed on every day. {_why(record)}")
        info = _info_of(self.info, known[name])
        return replace(self, **record._asdict(), info=info, others={})

    @property
    def warnings(self) -> list[str]:
        """Every reason found to doubt a part of it."""
        return list(self.info["warnings"])

    def __repr__(self) -> str:
        several = f"{len(self.strategies)} strategies, " * bool(self.others)
        return (
            f"<Backtest: {several}{self.forecasts['target'].nunique()} forecasts, "
            f"{len(self.failures)} failed windows, {len(self.warnings)} warnings>"
        )

    def tests(self, rebalancing_only: bool = False) -> pd.DataFrame:
        """Violations, tests and losses: `level`, `test`, `statistic`, `p_value`, and a `note` where
        those are missing.

        `rebalancing_only` keeps the forecasts that were made as the portfolio was bought, which
        are those of Chan, Chu and So's cost function.
        """
        rows = self.forecasts
        bought = rows["origin"].isin(self.weights.index)
        return forecast_tests.table(rows[bought] if rebalancing_only else rows)

    def summary(self, by: periods.By = None, step_out: int | None = None) -> pd.DataFrame:
        """By period and level: the mean forecast VaR, CVaR and sd, their realised values, and the
        figures of `performance`.

        `by` is `"year"`, `"quarter"`, `"month"` or `"week"`; or the days on which new periods
        start; or a dict of each period's name and its first and last day. `step_out` is as for
        `wealth`.
        """
        return periods.table(self.forecasts, self.wealth(step_out), by)

    def _invested(self, step_out: int | None, level: float | None) -> pd.Series:
        rows = self.forecasts
        usual = self.info["settings"]["backtest"]["step_out"]
        memory = whole_number("step_out", usual if step_out is None else step_out, 0)
        own = rows[rows["level"] == (rows["level"].min() if level is None else level)]
        if own.empty:
            known = listed(rows["level"].unique())
            raise InputError(f"The backtest has no level {shown(level)}. It has {known}.")
        return wealth.invested(own.set_index("origin")["cvar"].reindex(self.weights.index), memory)

    def stepping_out(self, step_out: int | None = None, level: float | None = None) -> pd.Series:
        """How many `rebalancings` stayed `invested` under that rule, and the portfolio's mean
        return until the next one: when it was held, and when it was not (NaN if never).
        """
        return wealth.stepping_out(self.wealth(0), self._invested(step_out, level))

    def wealth(self, step_out: int | None = None, level: float | None = None) -> pd.DataFrame:
        """Each day's `return` after costs, `wealth`, `drawdown` and `turnover`.

        With `step_out`, a rebalancing goes to cash if its CVaR forecast is above the mean of so
        many before it. The defaults are the `backtest.step_out` setting and the lowest `level`.
        """
        bought = self.weights.mul(self._invested(step_out, level), axis=0)
        return wealth.path(self.returns, bought, described(self)[0].limits.turnover_cost)

    def performance(self, step_out: int | None = None) -> pd.Series:
        """Total and yearly return, volatility, Sharpe ratio, largest drawdown and turnover."""
        return wealth.performance(self.wealth(step_out))

    def comparison(self) -> pd.DataFrame:
        """A row for each strategy: its results after costs, how true its risk forecasts were, and
        tests of its differences from the portfolio that it is set `against`.
        """
        outcomes = {
            name: side_by_side.Outcome(one.forecasts, one.wealth())
            for name, one in separately(self).items()
        }
        return side_by_side.table(described(self), outcomes)


def described(backtest: BacktestResult) -> list[Strategy]:
    """Its strategies. A run that lists none has one, which its settings describe."""
    if "strategies" in backtest.info:
        return [Strategy.from_dict(stored) for stored in backtest.info["strategies"]]
    settings = backtest.info["settings"]
    rule = settings["backtest"]["portfolio"]
    return [Strategy(default_name(rule), rule, Portfolio(**settings["portfolio"]))]


def _records(backtest: BacktestResult) -> dict[str, Record]:
    main = Record(backtest.forecasts, backtest.weights, backtest.failures)
    return {backtest.strategies[0]: main, **backtest.others}


def _why(record: Record) -> str:
    return next(iter(record.failures["error"]), "The portfolio that it follows was never bought.")


def _info_of(info: Mapping[str, Any], strategy: Strategy) -> dict[str, Any]:
    """The record of the run for one strategy. Its name there keeps a resume from mistaking it for
    the whole.
    """
    settings = info["settings"]
    backtest = settings["backtest"] | {"portfolio": strategy.rule, "strategy": strategy.name}
    return {
        **info,
        "settings": settings | {"backtest": backtest, "portfolio": strategy.limits.to_dict()},
        "strategies": [replace(strategy, against=None).to_dict()],
    }


def separately(backtest: BacktestResult) -> dict[str, BacktestResult]:
    """The backtest of each strategy that has any forecast."""
    return {name: backtest[name] for name, one in _records(backtest).items() if len(one.forecasts)}


def comparison_parts(backtest: BacktestResult) -> dict[str, pd.DataFrame]:
    """Its comparison as narrow tables, by title."""
    return side_by_side.parts(described(backtest), backtest.comparison())


def _weight_rows(backtest: BacktestResult) -> pd.DataFrame:
    return backtest.weights.stack().rename("weight").reset_index()


def _wealth_rows(backtest: BacktestResult) -> pd.DataFrame:
    return backtest.wealth().rename_axis("date").reset_index()


def _stacked(each: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    filled = {name: rows for name, rows in each.items() if len(rows)} or each
    return pd.concat(filled, names=["strategy"]).reset_index("strategy")


def _strategy_tables(backtest: BacktestResult) -> dict[str, pd.DataFrame]:
    each = separately(backtest)
    buyers = {name: one for name, one in each.items() if not described(one)[0].follows}
    failures = {name: record.failures for name, record in _records(backtest).items()}
    return {
        "comparison": backtest.comparison(),
        "strategy_forecasts": _stacked({name: one.forecasts for name, one in each.items()}),
        "strategy_weights": _stacked({name: _weight_rows(one) for name, one in buyers.items()}),
        "strategy_wealth": _stacked({name: _wealth_rows(one) for name, one in each.items()}),
        "strategy_failures": _stacked(failures),
    }


def tables(backtest: BacktestResult) -> dict[str, pd.DataFrame]:
    """What its CSV files hold, by name."""
    main = {
        "forecasts": backtest.forecasts,
        "tests": backtest.tests(),
        "weights": _weight_rows(backtest),
        "wealth": _wealth_rows(backtest),
        "failures": backtest.failures,
    }
    return main | _strategy_tables(backtest) if backtest.others else main
