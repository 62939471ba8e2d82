"""`jaxcop tour`: from real prices to tomorrow's risk, a portfolio, a backtest and their reports."""

from pathlib import Path

import pandas as pd

from jaxcop import portfolio
from jaxcop.api.model import Model
from jaxcop.cli import display
from jaxcop.cli.demo import real_prices
from jaxcop.core.errors import counted
from jaxcop.data.checks import day_text
from jaxcop.data.markup import percent
from jaxcop.data.panel import read_panel
from jaxcop.storage import outputs
from jaxcop.storage.text import csv_bytes

_BACKTEST_DAYS = 250
_BASELINES = ("equal", "sample", "shrinkage")
_STEPS = 4


def _step(number: int, words: str) -> None:
    print(f"\n[{number}/{_STEPS}] {words}", flush=True)


def _risks(rows: dict[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(rows, names=["portfolio"])[["level", "var", "cvar"]].map(percent)
    return table.set_axis(["level", "VaR", "CVaR"], axis=1).reset_index("portfolio")


def run(out: Path) -> None:
    """Print each step's result, and write the prices and two reports in the folder."""
    reports = out / "report.html", out / "backtest.html"
    prices = real_prices("jaxcop tour")
    for path in reports:
        outputs.require_free(path, "report")
    out.mkdir(parents=True, exist_ok=True)
    outputs.write(out / "prices.csv", "panel", csv_bytes(prices, index=True))

    returns = read_panel(out / "prices.csv", quiet=True)
    first, last = map(day_text, returns.index[[0, -1]])
    _step(1, f"Fitting {returns.shape[1]} US stocks from skfolio, {first} to {last}")
    model = Model.preset("portfolio")
    fit = model.fit(returns, progress=False)
    print(f"The portfolio preset is fitted, with {counted(len(fit.warnings), 'warning')}.")

    _step(2, "Forecasting tomorrow, and finding the long-only portfolio with the least variance")
    scenarios = fit.forecast()
    weights = portfolio.min_variance(scenarios)
    held = weights[weights > 0].sort_values(ascending=False)
    print(", ".join(f"{name} {weight:.1%}" for name, weight in held.items()))
    risks = {"equal": scenarios.risk(), "min-variance": scenarios.risk(weights)}
    display.table(
        "The loss exceeded at each level (VaR), and the mean beyond it (CVaR)", _risks(risks)
    )

    _step(3, f"Backtesting the last {_BACKTEST_DAYS} days, with weekly trades, beside baselines")
    start = len(returns) - _BACKTEST_DAYS
    backtest = model.backtest(
        returns, start=start, rebalance_every="week", baselines=_BASELINES, progress=False
    )
    comparison = backtest.comparison()
    figures = {
        "strategy": comparison["strategy"],
        "yearly volatility": comparison["volatility"].map(percent),
        "realised / forecast risk": comparison["sd_ratio"].round(2),
        "days beyond the 1% VaR": comparison["violation_rate_0.01"].map(percent),
    }
    display.table("The model's min-variance, and the baselines", pd.DataFrame(figures))

    _step(4, "Drawing the reports")
    backtest.report(reports[1])
    fit.report(reports[0])
    print(f"The prices: {out / 'prices.csv'}\nThe backtest: {reports[1]}")
    print(f"Open this in a browser: {reports[0].resolve()}")
