"""`jaxcop demo` and `jaxcop tour`: the whole job on a small panel, simulated or real."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from jaxcop import portfolio
from jaxcop.api.model import Model
from jaxcop.cli import display, findings
from jaxcop.cli.actions import build_model
from jaxcop.core.errors import InputError, counted
from jaxcop.data.checks import day_text
from jaxcop.data.markup import percent
from jaxcop.data.panel import read_panel
from jaxcop.runs.config import Settings
from jaxcop.storage import outputs
from jaxcop.storage.text import csv_bytes

_REAL_DAYS = 1000
_BACKTEST_DAYS = 250
_BASELINES = ("equal", "sample", "shrinkage")
_STEPS = 4
_SECTORS = {
    "Consumer": "BBY HD KO PEP PG WMT",
    "Energy": "CVX RRC XOM",
    "Finance and industry": "BAC GE JPM",
    "Health": "JNJ LLY MRK PFE UNH",
    "Technology": "AAPL AMD MSFT",
}
_SIMULATED_GROUPS = {"A": "A1 A2 A3 A4 A5 A6", "B": "B1 B2 B3 B4 B5 B6"}


def _real_prices(asker: str) -> pd.DataFrame:
    """The last years of the 20 US stocks that ship in skfolio."""
    try:
        from skfolio.datasets import load_sp500_dataset
    except ImportError:
        raise InputError(
            f"{asker} uses the prices that ship in skfolio: pip install skfolio. "
            "A plain `jaxcop demo` needs nothing more."
        ) from None
    return load_sp500_dataset().iloc[-_REAL_DAYS - 1 :]


def _described(returns: pd.DataFrame) -> str:
    first, last = map(day_text, returns.index[[0, -1]])
    return f"{returns.shape[1]} US stocks from skfolio, {first} to {last}"


def demo(real: bool, settings: Settings, out: Path | None, resume: bool, overwrite: bool) -> None:
    """Fit, show the estimates (beside the truth, if it is known), and forecast."""
    members = _SECTORS if real else _SIMULATED_GROUPS
    groups = {name: group for group, names in members.items() for name in names.split()}
    model = build_model(settings, uniforms=False)
    model = replace(model, copula=model.copula.replace(groups=groups))
    if real:
        returns, truth = read_panel(_real_prices("--real"), quiet=True), None
        print(f"Real data: {_described(returns)}.", flush=True)
    else:
        size, seed = settings.simulate, settings.inference.seed
        returns, truth = model.simulate(size.days, list(groups), size.parameters, seed)
        about = f"{len(groups)} series in {len(members)} groups, {len(returns)} days"
        print(f"Simulated data, not market data: {about}.", flush=True)

    fit = model.fit(
        returns,
        out=out,
        resume=resume,
        overwrite=overwrite,
        **settings.inference.model_dump(exclude_unset=True),
    )
    if truth is None:
        findings.estimates(fit)
    else:
        rows = truth.merge(fit.summary()).query("parameter.str.startswith('copula.')")
        display.table(
            "Copula: estimates beside the truth",
            rows[[*truth.columns, "estimate", "lower", "upper", "r_hat"]],
        )
        covered = rows["truth"].between(rows["lower"], rows["upper"]).sum()
        kind = "approximate 95%" if fit.approximate else "95%"
        print(f"{covered} of the {len(rows)} {kind} intervals hold the truth.")
    findings.margin_checks(fit)
    tails = fit.tail_dependence_by_group(quantile=0.005).xs("estimate", axis=1, level=1)
    display.table("Tail dependence within each group, at the 0.5% quantile", tails.reset_index())
    findings.risk(fit.forecast().risk(), "equal weights")


def _step(number: int, words: str) -> None:
    print(f"\n[{number}/{_STEPS}] {words}", flush=True)


def _risks(rows: dict[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(rows, names=["portfolio"])[["level", "var", "cvar"]].map(percent)
    return table.set_axis(["level", "VaR", "CVaR"], axis=1).reset_index("portfolio")


def tour(out: Path) -> None:
    """Print each step's result, and write the prices and two reports in the folder."""
    reports = out / "report.html", out / "backtest.html"
    prices = _real_prices("jaxcop tour")
    for path in reports:
        outputs.require_free(path, "report")
    outputs.write((out / "prices.csv", "panel", csv_bytes(prices, index=True)))

    returns = read_panel(out / "prices.csv", quiet=True)
    _step(1, f"Fitting {_described(returns)}")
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
