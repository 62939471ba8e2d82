"""The report of a backtest."""

import pandas as pd

from jaxcop import plots
from jaxcop.data.checks import day_text
from jaxcop.report.page import Page, model_text
from jaxcop.runs.backtests import BacktestResult, comparison_parts, described

_REJECTED = 0.05
_PERCENT = ("volatility", "turnover", "annual_return", "realized_cvar", "violation_rate")


def _for_reading(rows: pd.DataFrame) -> pd.DataFrame:
    shares = [name for name in _PERCENT if name in rows]
    shown = rows.assign(**{name: 100 * rows[name] for name in shares}).round(3)
    shown = shown.rename(columns={name: f"{name} (%)" for name in shares})
    return shown.rename(columns=lambda name: name.replace("_", " ").replace("p value", "p-value"))


def _side_by_side(page: Page, backtest: BacktestResult) -> None:
    page.section(
        "Side by side",
        "Volatility, turnover and return are yearly. A small p-value says that a strategy differs "
        "from the one that it is set against. The sd ratio is realised over forecast, and should "
        "be near 1. A lower FZ0 loss is better, among forecasts of the same portfolio.",
    )
    (title, portfolios), *others = comparison_parts(backtest).items()
    page.table(_for_reading(portfolios), title)
    page.figure(plots.compared_wealth(backtest), "Each portfolio's wealth after costs")
    page.figure(plots.rolling_volatility(backtest), "Each portfolio's rolling volatility")
    for title, rows in others:
        page.table(_for_reading(rows), title)


def build(backtest: BacktestResult) -> Page:
    """Coverage and trust first, and then the forecasts and the portfolio."""
    settings = backtest.info["settings"]
    tests = backtest.tests()
    targets = backtest.forecasts["target"]
    main = described(backtest)[0]
    page = Page(
        "Backtest report",
        f"{model_text(settings)} {targets.nunique()} forecasts, {day_text(targets.min())} to "
        f"{day_text(targets.max())}.",
    )
    page.section(
        "Risk",
        f"The VaR of the {main.name} portfolio, {settings['backtest']['horizon']} day(s) ahead.",
    )
    by_level = tests.pivot(index="level", columns="test", values=["statistic", "p_value"])
    page.cards(
        (
            f"Violations at {100 * level:g}%",
            f"{row['statistic', 'violation_rate']:.2%}",
            (
                f"{row['statistic', 'violations']:.0f} in all; Kupiec's p is "
                f"{row['p_value', 'kupiec']:.3f}"
            ),
        )
        for level, row in by_level.iterrows()
    )
    rejected = [
        (
            f"The {row.test.replace('_', ' ')} test rejects the forecasts at {100 * row.level:g}% "
            f"(p = {row.p_value:.3f})."
        )
        for row in tests[tests["p_value"] < _REJECTED].itertuples()
    ]
    counts = (
        f"{len(rejected)} of {tests['p_value'].count()} tests reject at 5%, "
        f"{len(backtest.failures)} windows failed, and there are {len(backtest.warnings)} "
        "warning(s)."
    )
    page.verdict(counts, rejected + backtest.warnings)
    if backtest.others:
        _side_by_side(page, backtest)
    whose = f"Those of {main.name}." * bool(backtest.others)
    page.section("Forecasts", whose)
    page.figure(plots.var(backtest), "VaR against the realised returns")
    page.table(backtest.summary().loc[:, "level":"violations"], "Forecast and realised risk")
    page.table(tests, "Tests and losses")
    if isinstance(backtest.returns.index, pd.DatetimeIndex) and targets.dt.year.nunique() > 1:
        page.table(backtest.summary("year"), "By year")
    if len(backtest.failures):
        page.table(backtest.failures, "Failed windows")
    page.section("Portfolio", f"The results of {main.name}." * bool(backtest.others))
    page.cards(
        (
            name.replace("_", " ").capitalize(),
            f"{value:.2f}" if name == "sharpe_ratio" else f"{value:.1%}",
            "",
        )
        for name, value in backtest.performance().items()
    )
    page.figure(plots.wealth(backtest), "Wealth and drawdown")
    if main.rule != "equal":
        page.figure(plots.weights(backtest), "Weights over time")
    page.record(backtest.info)
    return page
