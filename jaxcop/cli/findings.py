"""A fit's estimates, checks and risk, as tables for stdout."""

import pandas as pd

from jaxcop.api.model import Fit
from jaxcop.cli.display import table
from jaxcop.data.checks import day_text
from jaxcop.model.volatility import MARGIN_TESTS, usual_checks

_MOST_LABELS = 15


def _figure(value: float) -> str:
    decimals = 0 if abs(value) > 999 or value % 1 == 0 else 3 if abs(value) < 1 else 2
    return f"{value:,.{decimals}f}"


def estimates(fit: Fit) -> None:
    """The copula's parameters in full, and the spread of those that have many labels."""
    rows = fit.summary().drop(columns=["ess_tail", "approximate"], errors="ignore")
    many = rows["parameter"].str.startswith("margins.") | (
        rows.groupby("parameter")["label"].transform("size") > _MOST_LABELS
    )
    if many.any():
        spread = (
            rows[many]
            .groupby("parameter", sort=False)["estimate"]
            .agg(["size", "min", "median", "max"])
        )
        table("Estimates across series or pairs (each one is in summary.csv)", spread.reset_index())
    few = rows[~many].assign(
        ess_bulk=rows["ess_bulk"][~many].round().astype("Int64").astype(object).fillna("")
    )
    few["fixed"] = few["fixed"].map({True: "fixed", False: ""})
    if few["r_hat"].isna().all():
        few = few.drop(columns=["ess_bulk", "r_hat"])
    if len(few):
        kind = "approximate 95%" if fit.approximate else "95%"
        table(
            f"Copula: estimates with {kind} intervals",
            few if few["fixed"].ne("").any() else few.drop(columns="fixed"),
        )
    for title, own in fit.copula.tables().items():
        table(title, own)
    print("\n" + ", ".join(f"{name} {_figure(value)}" for name, value in fit.criteria().items()))
    chains(fit)


def chains(fit: Fit) -> None:
    """How well the chains agree, if there are any."""
    sampled = fit.summary().dropna(subset="r_hat")
    if len(sampled):
        health = (
            f"Largest R-hat {sampled['r_hat'].max():.3f}, smallest bulk ESS "
            f"{sampled['ess_bulk'].min():.0f}"
        )
        diverging = fit.sample_stats.get("diverging")
        print(health + ("." if diverging is None else f", {int(diverging.sum())} divergences."))


def margin_checks(fit: Fit) -> None:
    """How many series fail each check of their margin."""
    checks = usual_checks(fit)
    failed = ", ".join(
        f"{name} {(checks[f'{key}_p'] < 0.01).sum()}" for key, name in MARGIN_TESTS.items()
    )
    print(f"Margins rejected at 1%, of {len(checks)}: {failed}.")


def risk(rows: pd.DataFrame, portfolio: str) -> None:
    """The risk figures with their intervals."""
    first = rows.iloc[0]
    title = (
        f"Risk of {portfolio} from {day_text(first['origin'])} to {day_text(first['target'])} "
        "(losses are positive decimals)"
    )
    replay = ["level", "raw_var", "raw_cvar", "raw_sd", "risk_ratio", "replayed"]
    table(title, rows.drop(columns=["origin", "target", "sd_mcse", *replay[1:]], errors="ignore"))
    if "risk_ratio" in rows:
        table(
            f"A replay of {first['replayed']} forecasts has corrected those figures, with a ratio "
            f"of realised to forecast risk of {first['risk_ratio']:.2f}. The model's own",
            rows[replay[:4]],
        )
