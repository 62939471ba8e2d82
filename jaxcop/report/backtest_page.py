"""The report of a backtest."""

import pandas as pd

from jaxcop import plots
from jaxcop.core.errors import counted
from jaxcop.data import markup
from jaxcop.portfolio import wealth
from jaxcop.report import words
from jaxcop.report.page import Page
from jaxcop.runs.backtests import (
    BacktestResult,
    capital_of,
    comparison_parts,
    described,
    mean_log_score,
    of_uniforms,
)

_REJECTED = 0.05
_PERCENT = ("volatility", "turnover", "annual_return", "realized_cvar", "violation_rate")
_QUESTIONS = {
    "kupiec": "Is the number of violations right?",
    "independence": "Is a violation no likelier just after another?",
    "conditional_coverage": "Do both of those hold at once?",
    "dynamic_quantile": "Are violations unpredictable from the last few days and the VaR?",
    "expected_shortfall": "Is the CVaR as large as the losses beyond the VaR?",
}


def _spaced(name: str) -> str:
    return name.replace("_", " ").replace("p value", "p-value").replace("kupiec", "Kupiec")


def _for_reading(rows: pd.DataFrame) -> pd.DataFrame:
    shares = [name for name in _PERCENT if name in rows.select_dtypes("number")]
    shown = rows.assign(**{name: 100 * rows[name] for name in shares}).round(3)
    shown = shown.dropna(axis=1, how="all").rename(columns={name: f"{name} (%)" for name in shares})
    return shown.rename(columns=_spaced)


def _side_by_side(page: Page, backtest: BacktestResult) -> None:
    page.section(
        "Side by side",
        "Volatility, turnover and return are yearly. A small p-value says that a strategy differs "
        "from the one that it is set against. The sd ratio is realised over forecast, and should "
        "be near 1. The FZ0 loss scores the VaR and CVaR together, and lower is better "
        "among forecasts of the same portfolio.",
    )
    (title, portfolios), *others = comparison_parts(backtest).items()
    page.table(_for_reading(portfolios), title)
    page.figure(plots.compared_wealth(backtest), "Each portfolio's wealth after costs")
    page.figure(plots.rolling_volatility(backtest), "Each portfolio's rolling volatility")
    for title, rows in others:
        page.table(_for_reading(rows), title)


def _tests(tests: pd.DataFrame) -> pd.DataFrame:
    """Each test's p-value at each level, beside its question."""
    asked = tests[tests["test"].isin(_QUESTIONS)]
    rows = asked.pivot(index="test", columns="level", values="p_value").loc[list(_QUESTIONS)]
    rows = rows.round(3).rename(columns=lambda level: f"p at {100 * level:g}%")
    rows.insert(0, "question", list(_QUESTIONS.values()))
    return rows.rename(index=_spaced).reset_index()


def _trust(page: Page, backtest: BacktestResult, tests: pd.DataFrame) -> None:
    rejected = [
        f"The {_spaced(row.test)} test rejects the forecasts at {100 * row.level:g}% "
        f"({'p < 0.001' if row.p_value < 0.001 else f'p = {row.p_value:.3f}'})."
        for row in tests[tests["p_value"] < _REJECTED].itertuples()
    ]
    counts = (
        f"{len(rejected)} of {counted(tests['p_value'].count(), 'test')} rejected at 5%, "
        f"{counted(len(backtest.failures), 'failed window')}, and "
        f"{counted(len(backtest.warnings), 'warning')}."
    )
    page.verdict(counts, rejected + backtest.warnings)


def _traffic_light(page: Page, backtest: BacktestResult) -> None:
    page.section(
        "Basel's traffic light",
        "The violations among the last 250 forecasts. The zone is yellow where a right VaR gives "
        "no more than so many with a probability of 95%, and red with 99.99%. The plus factor "
        "raises the capital multiplier, and is defined for 250 one-day forecasts at 1%.",
    )
    page.table(backtest.traffic_light().drop(columns="target").rename(columns=_spaced))
    page.figure(plots.traffic_light(backtest), "Violations through time, over the three zones")


def _figure(name: str, value: float) -> str:
    if wealth.is_amount(name):
        return markup.amount(value)
    return f"{value:.2f}" if name == "sharpe_ratio" else f"{value:.1%}"


def _portfolio(page: Page, backtest: BacktestResult) -> None:
    main = described(backtest)[0]
    about = [f"The results of {main.name}."] if backtest.others else []
    if capital := capital_of(backtest):
        about.append(f"The capital at the start is {markup.amount(capital)}.")
    elif main.in_money:
        about.append("The figures are in money. For returns, set backtest.capital.")
    page.section("Portfolio", " ".join(about))
    figures = backtest.performance()
    page.cards(
        (_spaced(name).capitalize(), _figure(name, size), "") for name, size in figures.items()
    )
    total = "Wealth" if "total_return" in figures else "Cumulative profit"
    page.figure(plots.wealth(backtest), f"{total} and drawdown")
    if main.rule != "equal":
        page.figure(
            plots.weights(backtest), f"{'Holdings' if main.in_money else 'Weights'} over time"
        )


def _log_scores(backtest: BacktestResult) -> Page:
    """The whole page of a backtest of uniforms."""
    page = Page("Backtest report", words.of_backtest(backtest))
    page.section(
        "Log scores",
        "Each is the log of the copula's density at the uniforms that came, given earlier days "
        "alone. More is better, and independence scores 0.",
    )
    page.table(mean_log_score(backtest).rename(columns=_spaced), "Out of sample")
    failed = counted(len(backtest.failures), "failed window")
    page.verdict(f"{failed}, and {counted(len(backtest.warnings), 'warning')}.", backtest.warnings)
    scores = backtest.forecasts.set_index("target").filter(regex="^(copula|composite)_").iloc[:, 0]
    page.figure(plots.paths({"cumulative log score": scores.cumsum()}), "The log score so far")
    if len(backtest.failures):
        page.table(backtest.failures, "Failed windows")
    page.record(backtest.info)
    return page


def build(backtest: BacktestResult) -> Page:
    """Coverage and trust first, and then the forecasts and the portfolio."""
    if of_uniforms(backtest):
        return _log_scores(backtest)
    tests = backtest.tests()
    targets = backtest.forecasts["target"]
    main = described(backtest)[0]
    horizon = counted(backtest.info["settings"]["backtest"]["horizon"], "day")
    page = Page("Backtest report", words.of_backtest(backtest))
    page.section(
        "Was the risk right",
        f"Each forecast is of the {main.name} portfolio, {horizon} ahead, and uses earlier days "
        "alone. A violation is a loss above the value at risk (VaR). At the 1% level, one forecast "
        "in a hundred should have one.",
    )
    by_level = tests.pivot(index="level", columns="test", values="statistic")
    page.cards(
        (
            f"Violations at {100 * level:g}%",
            f"{row['violation_rate']:.2%}",
            f"{row['violations']:.0f} in all, where {level * row['forecasts']:.1f} are expected",
        )
        for level, row in by_level.iterrows()
    )
    _trust(page, backtest, tests)
    page.figure(plots.var(backtest), "VaR against the realised returns")
    _traffic_light(page, backtest)
    if backtest.others:
        _side_by_side(page, backtest)
    page.section("Forecasts", f"Those of {main.name}." if backtest.others else "")
    page.table(_tests(tests), "Tests: a small p-value means no")
    unit = ", in money" if main.in_money else ""
    risk = backtest.summary().loc[:, "level":"violations"]
    page.table(risk.rename(columns=_spaced), f"Forecast and realised risk{unit}")
    page.table(tests, "Every statistic and loss", folded=True)
    if isinstance(backtest.returns.index, pd.DatetimeIndex) and targets.dt.year.nunique() > 1:
        page.table(backtest.summary("year").rename(columns=_spaced), "By year", folded=True)
    if len(backtest.failures):
        page.table(backtest.failures, "Failed windows")
    _portfolio(page, backtest)
    page.record(backtest.info)
    return page
