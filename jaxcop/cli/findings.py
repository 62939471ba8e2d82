"""A fit's estimates, checks and risk, as tables for stdout."""

import pandas as pd

from jaxcop.api.model import Fit
from jaxcop.cli.display import table
from jaxcop.core.errors import counted
from jaxcop.data.checks import day_text
from jaxcop.model.volatility import MARGIN_TESTS, usual_checks
from jaxcop.risk.figures import losses_in
from jaxcop.risk.weights import is_money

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


def _in_money(rows: pd.DataFrame) -> bool:
    """Whether a table of one book, which may be part of several books', is in money."""
    return is_money(rows) or ("unit" in rows and rows["unit"].iloc[0] == "money")


def risk(rows: pd.DataFrame, portfolio: str) -> None:
    """One portfolio's risk figures with their intervals."""
    first, money = rows.iloc[0], _in_money(rows)
    targets = " and ".join(map(day_text, rows["target"].drop_duplicates()))
    title = (
        f"Risk of {portfolio} from {day_text(first['origin'])} to {targets} "
        f"(losses are positive{', in money' if money else ' decimals'})"
    )

    def show(title: str, shown: pd.DataFrame) -> None:
        table(title, shown, losses_in(shown) if money else ())

    own = ["raw_var", "raw_cvar", "raw_sd"]
    hidden = ["book", "unit", "origin", "target", "sd_mcse", *own, "risk_ratio", "replayed"]
    show(title, rows.drop(columns=hidden, errors="ignore"))
    if pd.notna(first.get("risk_ratio")):
        show(
            f"A replay of {first['replayed']:.0f} forecasts has corrected those figures, with a "
            f"ratio of realised to forecast risk of {first['risk_ratio']:.2f}. The model's own",
            rows[["horizon", "level", *own]],
        )


def contributions(rows: pd.DataFrame, file: str) -> None:
    """One book's largest parts of the VaR and CVaR, at its first horizon and level."""
    first = rows.iloc[0]
    rows = rows[(rows["horizon"] == first["horizon"]) & (rows["level"] == first["level"])]
    for by, own in rows.groupby("by", sort=False):
        shown = own[own["var"].abs().rank(method="first", ascending=False) <= _MOST_LABELS]
        some = f"the {len(shown)} largest of {len(own)}; " if len(shown) < len(own) else ""
        table(
            f"Its VaR and CVaR at {100 * first['level']:g}% over {counted(first['horizon'], 'day')}"
            f", by {by} ({some}{file} has every row)",
            shown.loc[:, "name":].rename(columns={"name": by}),
            ["holding", "var", "cvar"] if _in_money(rows) else (),
        )
