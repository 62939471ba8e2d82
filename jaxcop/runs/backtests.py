"""A finished backtest."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from jaxcop.core.errors import InputError, counted, listed, shown, suggest, whole_number
from jaxcop.core.schema import Backtesting, Portfolio
from jaxcop.portfolio import wealth
from jaxcop.risk import forecast_tests, traffic_light
from jaxcop.runs import periods, side_by_side
from jaxcop.runs.strategies import Record, Strategy, default_name
from jaxcop.storage.manifest import Manifest

COLUMNS = ["origin", "target", "level", "var", "cvar", "sd", "realized", "copula_log_score"]


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """A backtest's tables, and the record of its run. `jaxcop.Backtest` describes them."""

    forecasts: pd.DataFrame
    weights: pd.DataFrame
    failures: pd.DataFrame
    returns: pd.DataFrame
    info: Manifest
    others: Mapping[str, Record] = field(default_factory=dict)
    """The tables of each strategy after the first."""
    frozen: pd.DataFrame | None = None
    """Each `origin` and `asset` that a rebalancing could not trade, if there were any."""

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
            never = "The portfolio that it follows was never bought."
            why = next(iter(record.failures["error"]), never)
            raise InputError(f"The strategy {name!r} failed on every day. {why}")
        strategy = known[name]
        settings = self.info["settings"]
        # Its name in the settings keeps a resume from mistaking it for the whole.
        backtest = settings["backtest"] | {"portfolio": strategy.rule, "strategy": name}
        info = self.info | {
            "settings": settings | {"backtest": backtest, "portfolio": strategy.limits.to_dict()},
            "strategies": [replace(strategy, against=None).to_dict()],
        }
        return replace(self, **record._asdict(), info=info, others={})

    @property
    def warnings(self) -> list[str]:
        """The warnings about any part of it."""
        return list(self.info["warnings"])

    def __repr__(self) -> str:
        several = f"{len(self.strategies)} strategies, " if self.others else ""
        return (
            f"<Backtest: {several}{counted(self.forecasts['target'].nunique(), 'forecast')}, "
            f"{counted(len(self.failures), 'failed window')}, "
            f"{counted(len(self.warnings), 'warning')}>"
        )

    def tests(self, rebalancing_only: bool = False) -> pd.DataFrame:
        """Test the forecasts of the value at risk (VaR) and the expected shortfall (CVaR).

        A violation is a loss above the VaR. `kupiec` tests the violations' rate, `independence`
        that they do not cluster, and `conditional_coverage` both. `dynamic_quantile` tests that
        neither the last four days' violations nor the VaR predict the next, and
        `expected_shortfall` that losses beyond the VaR are no worse than the CVaR.

        Other rows give the number of `forecasts` and `violations`, and the `violation_rate`.
        `quantile_loss` scores the VaR and `joint_loss` the VaR and CVaR together, and less is
        better. `cvar_exceedances` counts the losses beyond the CVaR, and `cvar_cost` is their mean
        excess.

        Parameters
        ----------
        rebalancing_only : bool, default False
            Whether to keep only the forecasts that were made as the portfolio was bought. Their
            `cvar_cost` is Chan, Chu and So's cost function.

        Returns
        -------
        DataFrame
            A row for each `level` and `test`, with its `statistic`, its `p_value` if it is a test,
            and a `note` where those are missing.
        """
        rows = judged(self)
        bought = rows["origin"].isin(self.weights.index)
        return forecast_tests.table(rows[bought] if rebalancing_only else rows)

    def traffic_light(self, window: int = 250) -> pd.DataFrame:
        """The Basel Committee's (1996) traffic light, for the last forecasts of the VaR.

        The zone is yellow from the count of violations whose cumulative binomial probability
        reaches 95%, and red from 99.99%. For 250 forecasts at 1% it is green up to 4 violations,
        and red from 10.

        Parameters
        ----------
        window : int, default 250
            The number of forecasts. A backtest with fewer is judged on those that it has.

        Returns
        -------
        DataFrame
            A row for each `level`, with the last `target`, the `forecasts` and `violations`, their
            `cumulative_probability`, the `zone`, and the counts `yellow_from` and `red_from`.
            `plus_factor` is the increase in Basel's capital multiplier, which is defined only for
            250 one-day forecasts at 1%.
        """
        last = self.traffic_light_path(window).drop_duplicates("level", keep="last")
        return last.reset_index(drop=True)

    def traffic_light_path(self, window: int = 250) -> pd.DataFrame:
        """The `traffic_light` as it stood on each target day.

        Parameters
        ----------
        window : int, default 250
            The number of forecasts. The first days have fewer, and their zones follow from that.

        Returns
        -------
        DataFrame
            A row for each `target` and `level`, with the columns of `traffic_light`.
        """
        horizon = self.info["settings"]["backtest"]["horizon"]
        return traffic_light.path(judged(self), whole_number("window", window), horizon)

    def summary(self, by: periods.By = None, step_out: int | None = None) -> pd.DataFrame:
        """The forecast risk, the realised risk and the portfolio's results, by period.

        A forecast belongs to the period of its target, and each period's wealth starts from 1.

        Parameters
        ----------
        by : str, list or dict, optional
            `"year"`, `"quarter"`, `"month"` or `"week"`; or the days on which new periods start; or
            each period's first and last day by name, as in
            `{"crisis": ("2008-09-15", "2009-03-09")}`. By default the whole backtest is one period.
        step_out : int, optional
            The number of earlier rebalancings in the rule for going to cash, as for `wealth`.

        Returns
        -------
        DataFrame
            A row for each `period` and `level`. It has the number of `forecasts` and `violations`;
            the mean forecast value at risk, expected shortfall and standard deviation as
            `mean_var`, `mean_cvar` and `mean_sd`; the `realized_var`, `realized_cvar` and
            `realized_sd`; and the figures of `performance`.
        """
        return periods.table(judged(self), self.wealth(step_out), by)

    def _invested(self, step_out: int | None, level: float | None) -> pd.Series:
        rows = risk_forecasts(self)
        usual = self.info["settings"]["backtest"]["step_out"]
        memory = whole_number("step_out", usual if step_out is None else step_out, 0)
        own = rows[rows["level"] == (rows["level"].min() if level is None else level)]
        if own.empty:
            known = listed(rows["level"].unique())
            raise InputError(f"The backtest has no level {shown(level)}. It has {known}.")
        return wealth.invested(own.set_index("origin")["cvar"].reindex(self.weights.index), memory)

    def stepping_out(self, step_out: int | None = None, level: float | None = None) -> pd.Series:
        """What the rule for going to cash avoided, or missed.

        Parameters
        ----------
        step_out : int, optional
            The number of earlier rebalancings in the rule for going to cash, as for `wealth`.
        level : float, optional
            The tail probability of the forecasts that the rule follows. The default is the lowest.

        Returns
        -------
        Series
            The number of `rebalancings`, and how many of them stayed `invested`. `mean_return_in`
            and `mean_return_out` are the portfolio's mean return until the next rebalancing, when
            it was held and when it was not (NaN if never). Holdings in money with no capital have
            `mean_profit_in` and `mean_profit_out` instead.
        """
        return wealth.stepping_out(self.wealth(0), self._invested(step_out, level))

    def wealth(
        self, step_out: int | None = None, level: float | None = None, capital: float | None = None
    ) -> pd.DataFrame:
        """The portfolio's wealth or profit by day, after trading costs.

        The first purchase is free. Cash earns nothing, and a missing return counts as 0.

        Parameters
        ----------
        step_out : int, optional
            A rebalancing goes to cash if its forecast of the expected shortfall (CVaR) is above the
            mean of so many before it. With 0 it never does. The default is the backtest's own
            `step_out` setting.
        level : float, optional
            The tail probability of that CVaR. The default is the backtest's lowest.
        capital : float, optional
            The money at the start. The default is the backtest's own `capital` setting, if any.

        Returns
        -------
        DataFrame
            Each day's simple `return` after costs, the `wealth` from a start of 1, the `drawdown`
            as a share of the peak so far, and the `turnover`: the sum of the sizes of the changes
            in weight.

            Holdings in money have instead the `profit` after costs, the `cumulative_profit`, the
            `profit_drawdown` from its peak, and the amount `traded`. With a capital, every
            portfolio has both sets of columns.
        """
        bought = self.weights.mul(self._invested(step_out, level), axis=0)
        main = described(self)[0]
        days = wealth.path(
            self.returns, bought, main.limits.turnover_cost, self.frozen, main.in_money
        )
        capital = Backtesting(capital=capital).capital or capital_of(self)
        return wealth.on_capital(days, capital) if capital else days

    def performance(self, step_out: int | None = None, capital: float | None = None) -> pd.Series:
        """The portfolio's results over the whole backtest, after trading costs.

        The rows in a year are counted from the dates, and the risk-free rate is 0.

        Parameters
        ----------
        step_out : int, optional
            The number of earlier rebalancings in the rule for going to cash, as for `wealth`.
        capital : float, optional
            The money at the start, as for `wealth`.

        Returns
        -------
        Series
            `total_return`, `annual_return`, `annual_volatility`, `sharpe_ratio`, `max_drawdown` and
            `annual_turnover`. Holdings in money have instead `total_profit`, `annual_profit`,
            `annual_profit_sd`, `max_profit_drawdown` and `annual_traded`. With a capital, every
            portfolio has both sets.
        """
        return wealth.performance(self.wealth(step_out, capital=capital))

    def comparison(self) -> pd.DataFrame:
        """Set the backtest's portfolios and baselines side by side, and test their differences.

        Returns
        -------
        DataFrame
            A row for each `strategy`, with the portfolio that it is tested `against` and its number
            of `forecasts`. `volatility`, `turnover`, `annual_return` and `sharpe_ratio` are yearly
            figures after costs. `sd_ratio` is the realised over the forecast standard deviation, so
            above 1 the strategy was riskier than forecast. Holdings in money add `annual_profit`
            and `annual_profit_sd`, and have those yearly figures only with a capital.

            `variance_statistic` and `sharpe_statistic` test for equal variances and equal Sharpe
            ratios, and are positive if this strategy's was the higher. Their p-values are
            `variance_p_value` and `sharpe_p_value`.

            Each level `L` has the realised expected shortfall `realized_cvar_L`, the share of
            losses beyond the value at risk `violation_rate_L`, and `fz0_L`, the mean joint loss of
            the forecasts of those two risks. A baseline that only forecasts a portfolio's risk is
            tested on that loss instead, in `fz0_statistic_L` (positive if the model did better) and
            `fz0_p_value_L`. A `note` says why a figure is missing.

        Examples
        --------
        >>> backtest = model.backtest(
        ...     returns.iloc[:505],
        ...     start=500,
        ...     baselines="historical",
        ...     inference={"method": "mle"},
        ...     progress=False,
        ... )
        >>> table = backtest.comparison()
        >>> table["strategy"].tolist()
        ['equal', 'historical on equal']
        """
        outcomes = {
            name: side_by_side.Outcome(judged(one), one.wealth())
            for name, one in separately(self).items()
        }
        return side_by_side.table(described(self), outcomes)


def of_uniforms(backtest: BacktestResult) -> bool:
    """Whether its model has no margins, so that its forecasts are log scores alone."""
    return backtest.info["settings"]["margins"] is None


def of_money(backtest: BacktestResult) -> bool:
    """Whether its main portfolio's holdings, forecasts and outcomes are amounts of money."""
    return described(backtest)[0].in_money


def capital_of(backtest: BacktestResult) -> float | None:
    """Its setting, which the runs of earlier formats lack."""
    return backtest.info["settings"]["backtest"].get("capital")


def risk_forecasts(backtest: BacktestResult) -> pd.DataFrame:
    """Its `forecasts`, or an error if they are of no portfolio."""
    if of_uniforms(backtest):
        raise InputError(
            "This backtest is of uniforms, so it has no returns, risk or portfolio. Its log scores "
            "are in forecasts, and jaxcop.compare ranks backtests by them."
        )
    return backtest.forecasts


def judged(backtest: BacktestResult) -> pd.DataFrame:
    """The forecasts that could fail, unlike those of a day when all a book's markets are shut."""
    rows = risk_forecasts(backtest)
    moved = rows["realized"] != 0
    return rows[moved] if moved.any() else rows


def mean_log_score(backtest: BacktestResult) -> pd.DataFrame:
    """One row for a backtest of uniforms: how many forecasts it has, and their mean score."""
    scores = backtest.forecasts.filter(["copula_log_score", "composite_log_score"])
    return pd.DataFrame([{"forecasts": len(scores), **scores.mean().add_prefix("mean_")}])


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


def separately(backtest: BacktestResult) -> dict[str, BacktestResult]:
    """The backtest of each strategy that has any forecast."""
    return {name: backtest[name] for name, one in _records(backtest).items() if len(one.forecasts)}


def comparison_parts(backtest: BacktestResult) -> dict[str, pd.DataFrame]:
    """Its comparison as narrow tables, by title."""
    return side_by_side.parts(described(backtest), backtest.comparison())


def _rows(backtest: BacktestResult) -> dict[str, pd.DataFrame]:
    """The tables that each strategy has, with no index."""
    return {
        "forecasts": backtest.forecasts,
        "weights": backtest.weights.stack().rename("weight").reset_index(),
        "wealth": backtest.wealth().rename_axis("date").reset_index(),
    }


def _stacked(each: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    filled = {name: rows for name, rows in each.items() if len(rows)} or each
    return pd.concat(filled, names=["strategy"]).reset_index("strategy")


def tables(backtest: BacktestResult) -> dict[str, pd.DataFrame]:
    """What its CSV files hold, by name."""
    if of_uniforms(backtest):
        return {"forecasts": backtest.forecasts, "failures": backtest.failures}
    main = _rows(backtest) | {
        "tests": backtest.tests(),
        "traffic_light": backtest.traffic_light_path(),
        "failures": backtest.failures,
    }
    if not backtest.others:
        return main
    each = {name: _rows(one) for name, one in separately(backtest).items()}
    buyers = [one.name for one in described(backtest) if one.name in each and not one.follows]
    failures = {name: record.failures for name, record in _records(backtest).items()}
    return main | {
        "comparison": backtest.comparison(),
        "strategy_forecasts": _stacked({name: each[name]["forecasts"] for name in each}),
        "strategy_weights": _stacked({name: each[name]["weights"] for name in buyers}),
        "strategy_wealth": _stacked({name: each[name]["wealth"] for name in each}),
        "strategy_failures": _stacked(failures),
    }
