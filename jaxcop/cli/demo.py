"""`jaxcop demo`: the whole job on a small panel."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from jaxcop.cli import display, findings
from jaxcop.cli.actions import build_model
from jaxcop.core.errors import InputError
from jaxcop.data.panel import read_panel
from jaxcop.runs.config import Settings

_REAL_DAYS = 1000
_SECTORS = {
    "Consumer": "BBY HD KO PEP PG WMT",
    "Energy": "CVX RRC XOM",
    "Finance and industry": "BAC GE JPM",
    "Health": "JNJ LLY MRK PFE UNH",
    "Technology": "AAPL AMD MSFT",
}


def real_prices(asker: str) -> pd.DataFrame:
    """The last years of the 20 US stocks that ship in skfolio."""
    try:
        from skfolio.datasets import load_sp500_dataset
    except ImportError:
        raise InputError(
            f"{asker} uses the prices that ship in skfolio: pip install skfolio. "
            "A plain `jaxcop demo` needs nothing more."
        ) from None
    return load_sp500_dataset().iloc[-_REAL_DAYS - 1 :]


def run(real: bool, settings: Settings, out: Path | None, resume: bool, overwrite: bool) -> None:
    """Fit, show the estimates (beside the truth, if it is known), and forecast."""
    model = build_model(settings, uniforms=False)
    truth = None
    if real:
        groups = {name: sector for sector, names in _SECTORS.items() for name in names.split()}
        model = replace(model, copula=model.copula.replace(groups=groups))
        returns = read_panel(real_prices("--real"), quiet=True)
        first, last = returns.index[[0, -1]].date
        print(
            f"Real data: {returns.shape[1]} US stocks from skfolio, {first} to {last}.", flush=True
        )
    else:
        groups = {f"{group}{number}": group for group in "AB" for number in range(1, 7)}
        model = replace(model, copula=model.copula.replace(groups=groups))
        size = settings.simulate
        returns, truth = model.simulate(
            size.days, list(groups), size.parameters, settings.inference.seed
        )
        print(
            f"Simulated data, not market data: {len(groups)} series in 2 groups, {len(returns)} "
            "days.",
            flush=True,
        )

    fit = model.fit(
        returns, out=out, resume=resume, overwrite=overwrite, **settings.inference.model_dump()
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
