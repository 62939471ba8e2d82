"""`jaxcop demo` and `jaxcop tour`: the whole job on a small panel, simulated or real."""

import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from jaxcop import plots, portfolio
from jaxcop.api.model import Fit, Model
from jaxcop.cli import display, findings
from jaxcop.cli.actions import build_model
from jaxcop.core.errors import InputError, counted
from jaxcop.data.checks import day_text
from jaxcop.data.markup import percent
from jaxcop.data.panel import read_panel
from jaxcop.runs.config import Settings, gather
from jaxcop.storage import outputs
from jaxcop.storage.text import csv_bytes

_REAL_DAYS = 1000
_BACKTEST_DAYS = 250
_BASELINES = ("equal", "sample", "shrinkage")
_STEPS = 4
_TOUR_DRAWS = 400  # a chain: enough for the bands, in a quarter of a full fit's draws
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


def settings_of(
    real: bool, config: Path | None = None, given: Sequence[tuple[str, object]] = ()
) -> Settings:
    """The user's settings, on those of the example's copula."""
    if not real:
        return gather(config, [("copula.family", "skew-t"), *given])
    own = gather(config, given)
    if own.copula != gather().copula:
        return own
    return gather(config, [("copula.family", "t"), ("copula.sector_factors", True), *given])


def _groups(members: dict[str, str]) -> dict[str, str]:
    return {name: group for group, names in members.items() for name in names.split()}


def _grouped(settings: Settings, members: dict[str, str]) -> Model:
    model = build_model(settings, uniforms=False)
    return replace(model, copula=model.copula.replace(groups=_groups(members)))


def _moving(paths: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Each band's lowest, highest and last day."""
    rows = []
    for group, band in paths.items():
        path = band["estimate"]
        lower, upper = band[["lower", "upper"]].iloc[-1]
        rows.append(
            {
                "group": group,
                "lowest": f"{path.min():.2f} on {day_text(path.idxmin())}",
                "highest": f"{path.max():.2f} on {day_text(path.idxmax())}",
                "last day (95% band)": f"{path.iloc[-1]:.2f} ({lower:.2f} to {upper:.2f})",
            }
        )
    return pd.DataFrame(rows)


def _dependence(fit: Fit, members: dict[str, str]) -> dict[str, pd.DataFrame]:
    """Print how each group's correlation and lower tail moved, and give the tails' bands."""
    correlations = {group: fit.correlation(group) for group in members}
    display.table("The mean correlation within each group", _moving(correlations))
    tails = {group: fit.tail_dependence(group)["lower_tail"] for group in members}
    display.table(
        "The chance of a day in the worst 0.5%, when another series in the group has one",
        _moving(tails),
    )
    return tails


def demo(real: bool, settings: Settings, out: Path | None, resume: bool, overwrite: bool) -> None:
    """Fit, show the estimates (beside any known truth) and the dependence, and forecast."""
    members = _SECTORS if real else _SIMULATED_GROUPS
    model = _grouped(settings, members)
    if real:
        returns, truth = read_panel(_real_prices("--real"), quiet=True), None
        print(f"Real data: {_described(returns)}.", flush=True)
    else:
        size, seed = settings.simulate, settings.inference.seed
        returns, truth = model.simulate(size.days, list(_groups(members)), size.parameters, seed)
        about = f"{returns.shape[1]} series in {len(members)} groups, {len(returns)} days"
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
    _dependence(fit, members)
    findings.risk(fit.forecast().risk(), "equal weights")


def _step(number: int, words: str) -> None:
    print(f"\n[{number}/{_STEPS}] {words}", flush=True)


def _risks(rows: dict[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(rows, names=["portfolio"])[["level", "var", "cvar"]].map(percent)
    return table.set_axis(["level", "VaR", "CVaR"], axis=1).reset_index("portfolio")


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()


def tour(out: Path) -> None:
    """Print each step's result, and write the data, two pictures and two reports in the folder."""
    pictures = out / "correlation.png", out / "tails.png"
    reports = out / "report.html", out / "backtest.html"
    prices = _real_prices("jaxcop tour")
    for path in (*pictures, *reports):
        outputs.require_free(path, "report")
    sectors = pd.DataFrame(_groups(_SECTORS).items(), columns=["series", "group"])
    outputs.write(
        (out / "prices.csv", "panel", csv_bytes(prices, index=True)),
        (out / "sectors.csv", "panel", csv_bytes(sectors)),
    )

    returns = read_panel(out / "prices.csv", quiet=True)
    _step(1, f"Sampling the posterior of a dynamic t copula of {_described(returns)}")
    dynamic = _grouped(settings_of(real=True), _SECTORS)
    posterior = dynamic.fit(returns, progress=False, draws=_TOUR_DRAWS)
    findings.chains(posterior)
    tails = plots.paths(_dependence(posterior, _SECTORS), "Lower tail dependence at 0.5%")
    outputs.write(
        (pictures[0], "report", _png(plots.correlation(posterior))),
        (pictures[1], "report", _png(tails)),
    )

    _step(2, "Fitting the portfolio preset, and finding tomorrow's least variance, long only")
    model = Model.preset("portfolio")
    fit = model.fit(returns, progress=False)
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
    warnings = len(posterior.warnings) + len(fit.warnings) + len(backtest.warnings)
    print(f"The fits gave {counted(warnings, 'warning')}.")
    print(f"The data: {out / 'prices.csv'} and {out / 'sectors.csv'}")
    print(f"The posterior's paths: {' and '.join(map(str, pictures))}")
    print(f"The backtest: {reports[1]}")
    print(f"Open this in a browser: {reports[0].resolve()}")
