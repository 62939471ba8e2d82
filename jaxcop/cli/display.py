"""Tables for stdout, and notes for stderr."""

import sys
from typing import TYPE_CHECKING

import pandas as pd

from jaxcop.data.checks import day_text

if TYPE_CHECKING:
    from jaxcop.fit import Fit

_MOST_LABELS = 15


def note(*lines: str) -> None:
    """Say something that is not a result."""
    for line in lines:
        print(line, file=sys.stderr)


def saved(out: object, warnings: list[str]) -> None:
    """Say where a result is."""
    note(
        f"Saved {out}"
        + (f", with {len(warnings)} warning(s), which run.json repeats." if warnings else ".")
    )


def table(title: str, rows: pd.DataFrame) -> None:
    """Print a titled table."""
    text = rows.to_string(index=False, na_rep="", float_format=lambda value: f"{value:.4g}")
    print(f"\n{title}\n{text}", flush=True)


def estimates(fit: "Fit") -> None:
    """The copula's parameters in full, and the spread of those that have many labels."""
    rows = fit.summary().drop(columns="ess_tail")
    sampled = rows[rows["r_hat"].notna()]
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
        table(
            "Copula: estimates with 95% intervals",
            few if few["fixed"].ne("").any() else few.drop(columns="fixed"),
        )
    for title, own in fit._copula.tables().items():
        table(title, own)
    print(
        "\n"
        + ", ".join(
            f"{name} {value:,.{0 if abs(value) > 999 or value % 1 == 0 else 2 + (abs(value) < 1)}f}"
            for name, value in fit.criteria().items()
        )
    )
    if len(sampled):
        health = f"Largest R-hat {sampled['r_hat'].max():.3f}, smallest bulk ESS {sampled['ess_bulk'].min():.0f}"
        diverging = fit.sample_stats.get("diverging")
        print(health + ("." if diverging is None else f", {int(diverging.sum())} divergences."))


def margin_checks(fit: "Fit", level: float = 0.01) -> None:
    """How many series fail each check of their margin."""
    checks = fit.margin_checks(lags=min(10, (int(fit.returns.count().min()) - 2) // 2))
    names = {
        "ks": "Kolmogorov-Smirnov",
        "ad": "Anderson-Darling",
        "ljung_box": "Ljung-Box",
        "arch_lm": "ARCH-LM",
    }
    failed = ", ".join(
        f"{name} {(checks[f'{key}_p'] < level).sum()}" for key, name in names.items()
    )
    print(f"Margins rejected at {level:.0%}, of {len(checks)}: {failed}.")


def risk(rows: pd.DataFrame, portfolio: str) -> None:
    """The risk figures with their intervals."""
    first = rows.iloc[0]
    title = f"Risk of {portfolio} from {day_text(first['origin'])} to {day_text(first['target'])} (losses are positive decimals)"
    table(title, rows.drop(columns=["origin", "target", "sd_mcse"]))
