"""The report of a backtest."""

from jaxcop import plots
from jaxcop.data.checks import day_text
from jaxcop.report.page import Page, model_text
from jaxcop.runs.backtests import BacktestResult

_REJECTED = 0.05


def build(backtest: BacktestResult) -> Page:
    """Coverage and trust first, and then the forecasts and the portfolio."""
    settings = backtest.info["settings"]
    tests = backtest.tests()
    targets = backtest.forecasts["target"]
    held = settings["backtest"]["portfolio"]
    page = Page(
        "Backtest report",
        f"{model_text(settings)} {targets.nunique()} forecasts, {day_text(targets.min())} to "
        f"{day_text(targets.max())}.",
    )
    page.section(
        "Risk",
        f"The VaR of the {held if isinstance(held, str) else 'given'} portfolio, "
        f"{settings['backtest']['horizon']} day(s) ahead.",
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
    page.section("Forecasts")
    page.figure(plots.var(backtest), "VaR against the realised returns")
    page.table(tests, "Tests and losses")
    if len(backtest.failures):
        page.table(backtest.failures, "Failed windows")
    page.section("Portfolio")
    page.cards(
        (
            name.replace("_", " ").capitalize(),
            f"{value:.2f}" if name == "sharpe_ratio" else f"{value:.1%}",
            "",
        )
        for name, value in backtest.performance().items()
    )
    page.figure(plots.wealth(backtest), "Wealth and drawdown")
    if held != "equal":
        page.figure(plots.weights(backtest), "Weights over time")
    page.record(backtest.info)
    return page
