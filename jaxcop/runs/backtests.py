"""A finished backtest."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from jaxcop.core.errors import InputError, shown, suggest, whole_number
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio import wealth
from jaxcop.risk import forecast_tests
from jaxcop.runs import side_by_side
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
        lowest = rows[rows["level"] == rows["level"].min()].set_index("origin")
        cvar = lowest["cvar"].reindex(self.weights.index)
        bought = self.weights.mul(wealth.invested(cvar, memory), axis=0)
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
