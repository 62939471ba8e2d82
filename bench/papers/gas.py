"""Nguyen, Ausin and Galeano: one-factor copulas with score-driven loadings.

python -m bench.papers.gas DATA_FOLDER --out DIR [--quick]
"""

from typing import Any

import numpy as np
import pandas as pd

import jaxcop as jc
from bench.papers.page import number, with_error
from bench.papers.workshop import Workshop, config, held_at, true_values

_FAMILIES = "gaussian", "t", "skew-t"
_SPREAD = ["mean", "min", "25%", "50%", "75%", "max"]
_FIRMS = "PEP", "MCD", "JPM", "MS", "BA", "XOM"
_LASSO = {"name": "LASSO min-cvar", "portfolio": "min-cvar", "long_only": False, "penalty": "bic"}


def across(table: pd.DataFrame) -> pd.DataFrame:
    """Each column's mean and quantiles over the series."""
    return table.describe().T[_SPREAD]


def simulation(shop: Workshop, inference: dict[str, Any]) -> None:
    """Table 1."""
    names = [f"S{number}" for number in range(1, 101)]
    groups = {name: f"{1 + i // 10:02d}" for i, name in enumerate(names)}
    model = jc.Model(None, jc.copulas.GasFactor(family="skew-t", groups=groups))
    count = shop.choose(100, 2)
    shop.page.item("Table 1", f"The estimates' mean and spread in {count} replications.")
    design = count, 1000, names, true_values(config("gas_simulation"))
    rows = shop.study("simulation", model, *design, inference=inference | {"chains": 1}).estimates
    rows["held"] = rows["truth"].between(rows["lower"], rows["upper"])
    kind = rows["parameter"].str.removeprefix("copula.").replace("f_c", "rho")
    rows["name"] = kind + rows["label"].str.lstrip("S0").where(~kind.isin(["a", "b"]), "")
    rows.loc[kind == "rho", ["truth", "estimate"]] = np.tanh(rows[["truth", "estimate"]] / 2)
    found = rows.groupby("name").agg(
        truth=("truth", "mean"),
        estimate=("estimate", "mean"),
        sd=("estimate", "std"),
        median=("estimate", "median"),
        low=("estimate", lambda one: one.quantile(0.1)),
        high=("estimate", lambda one: one.quantile(0.9)),
        coverage=("held", "mean"),
    )
    theirs = shop.paper["1"]
    found = found.loc[theirs.index].rename(columns={"low": "10%", "high": "90%"})
    shop.page.estimates(found, theirs.assign(estimate=theirs["truth"] + theirs["bias"]))
    shop.page.differs("The groups have ten series each, where the paper's have random sizes.")


def margins(shop: Workshop, returns: pd.DataFrame, inference: dict[str, Any]) -> jc.margins.Garch:
    """Tables 2 and 3. It gives margins that are fixed at their posterior means."""
    page = shop.page
    percent = 100 * returns
    page.item("Table 2", "Each stock's daily returns in percent, and how those figures vary.")
    figures = percent.describe().T[_SPREAD]
    figures = figures.assign(skewness=percent.skew(), kurtosis=percent.kurt())
    page.side_by_side(across(figures), shop.paper["2"])
    page.differs(
        f"These are {returns.shape[1]} other S&P 500 stocks of the same years, in GICS sectors and "
        "not the paper's 14 groups. So the tables can agree in kind, but not in their digits."
    )
    page.item("Table 3", "The margins' posterior means, across the stocks.")
    sampled = jc.margins.Garch(dist="skew-t", method="mcmc")
    quick_copula = jc.copulas.Dcc(family="gaussian", dynamics="constant")
    fit = shop.fit("margins", jc.Model(sampled, quick_copula), returns, method="mle", **inference)
    means = pd.DataFrame(held_at(fit.summary(), "margins"))
    in_percent = means.assign(mu=100 * means["mu"], omega=1e4 * means["omega"])
    page.side_by_side(across(in_percent[shop.paper["3"].index]), shop.paper["3"])
    failed = (fit.margin_checks()[["ks_p", "ad_p"]] < 0.05).any(axis=1).sum()
    page.text(f"{failed} margins fail a test of fit at 5%. In the paper none does.")
    return jc.margins.Garch(dist="skew-t", fixed=means.to_dict())


def nine_models(groups: dict[str, str]) -> dict[str, jc.copulas.GasFactor]:
    """Each family with block-equal means, with one group, and with several."""
    forms = {
        "block": {"groups": groups, "block_equal": True},
        "one": {},
        "multi": {"groups": groups},
    }
    return {
        f"{family}, {form}": jc.copulas.GasFactor(family=family, **settings)
        for family in _FAMILIES
        for form, settings in forms.items()
    }


def span(low: float, high: float) -> str:
    """A range, or one number."""
    return number(low) if low == high else f"{number(low)} to {number(high)}"


def criteria(shop: Workshop, fits: dict[str, jc.Fit], runs: dict[str, jc.Backtest]) -> None:
    """Table 4."""
    page = shop.page
    page.item("Table 4", "The nine models' criteria, and the range of their posterior means.")
    rows = {}
    for name, fit in fits.items():
        estimates = pd.DataFrame(held_at(fit.summary(), "copula"))
        ranges = {kind: span(own.min(), own.max()) for kind, own in estimates.items()}
        rows[name] = {**fit.criteria().drop("log_likelihood"), **ranges}
    page.table(pd.DataFrame(rows).T.infer_objects(), "jaxcop")
    page.table(shop.paper["4"], "The paper")
    page.differs(
        "These criteria condition on the latent variables, and so favour models that have more of "
        "them. The log score out of sample, which the paper lacks, does not."
    )
    ranks = jc.compare(runs).query("measure == 'log score, out of sample'")
    page.table(ranks.set_index("run")[["rank", "mean", "days", "dm_p_value", "mcs_p_value"]])


def by_group(shop: Workshop, fit: jc.Fit, table: str) -> None:
    """Table 5 or 6."""
    shop.page.item(f"Table {table}", f"The {fit.model.copula.family} copula's groups.")
    rows = fit.summary_by_group().set_index(["parameter", "group"])
    found = {
        name: with_error(rows.loc[f"copula.{name}", "mean"], rows.loc[f"copula.{name}", "sd"])
        for name in ("a", "b", "nu", "gamma")
        if f"copula.{name}" in rows.index
    }
    f_c = rows.loc["copula.f_c"]
    found |= {"f_c": f_c["min"].combine(f_c["max"], span), "firms": f_c["entries"]}
    tails = fit.tail_dependence_by_group()
    found |= {tail: tails[tail, "estimate"] for tail in ("lower_tail", "upper_tail")}
    shop.page.table(pd.DataFrame(found), "jaxcop")
    shop.page.table(shop.paper[table], "The paper")


def paths(shop: Workshop, fits: dict[str, jc.Fit]) -> None:
    """Figures 1 and 2."""
    page = shop.page
    fit = fits["skew-t, multi"]
    page.item("Figure 1", "The mean correlation under several models, and its spread over pairs.")
    page.figure(jc.plots.correlation({n: one for n, one in fits.items() if "skew" in n}))
    page.figure(jc.plots.paths(fit.correlation_quantiles(), "Quantiles across pairs, skew-t"))
    page.figure(jc.plots.correlation({n: fits[n] for n in ("t, multi", "skew-t, multi")}))
    page.item("Figure 2", "Three pairs' volatilities, and their correlation with its 95% band.")
    names = [name for name in _FIRMS if name in fit.returns]
    names += [name for name in fit.returns if name not in names][: len(_FIRMS) - len(names)]
    for pair in zip(names[::2], names[1::2], strict=True):
        page.figure(jc.plots.paths(fit.volatility()[list(pair)], "Volatility", percent=True))
        page.figure(jc.plots.correlation(fit, *pair))
    if absent := [name for name in _FIRMS if name not in names]:
        page.differs(f"The panel lacks {', '.join(absent)}, so others stand in.")


def risk(shop: Workshop, runs: dict[str, jc.Backtest]) -> None:
    """Table 7 and Figure 3."""
    page = shop.page
    rows = {}
    for name, run in runs.items():
        own = run.summary().set_index("level")
        figures = {"var": 100 * own["mean_var"], "violations": own["violations"]}
        figures |= {"cvar": 100 * own["mean_cvar"]}
        rows[name] = {
            f"{kind} {at:.0%}": one[at] for kind, one in figures.items() for at in own.index
        }
        rows[name]["sd"] = 100 * own["mean_sd"].iloc[0]
    days = own["forecasts"].iloc[0]
    page.item("Table 7", f"Equal weights' mean forecast risk in percent, over {days} days.")
    page.side_by_side(pd.DataFrame(rows).T[shop.paper["7"].columns], shop.paper["7"])
    page.item("Figure 3", "The weights of least variance, and of least CVaR with the LASSO.")
    for name in ("min-variance", _LASSO["name"]):
        own = runs["skew-t, multi"][name]
        held = (own.weights.abs() > 1e-6).sum(axis=1).mean()
        page.text(f"{name} holds {held:.0f} stocks on average. The paper's hold about 15 and 60.")
        page.figure(jc.plots.weights(own))


def main() -> None:
    """Write the page."""
    shop = Workshop(
        "gas",
        "Dynamic one-factor copulas",
        "H. Nguyen, M. C. Ausín and P. Galeano, Parallel Bayesian inference for high dimensional "
        "dynamic factor copulas, 2017.",
    )
    inference = shop.choose({}, {"method": "variational", "warmup": 300, "kept": 40})
    if shop.quick:
        shop.page.differs("A quick run's copulas are variational, so their errors are approximate.")
    simulation(shop, inference)
    returns = shop.read("us150_2010_2015.csv")
    sectors = jc.read_groups(shop.data / "sectors.csv")
    if shop.quick:
        names = pd.Series(sectors)[returns.columns].sort_values(kind="stable")
        returns = returns.iloc[-532:][names.groupby(names).head(4).index[:12]]
    ahead = shop.choose(200, 20)
    chains = shop.choose({}, {"chains": 2, "warmup": 60, "draws": 60})
    filters = margins(shop, returns.iloc[:-ahead], chains)
    shop.page.differs(
        f"Every fit leaves out the last {ahead} days, which Table 7 forecasts. The margins are "
        "fixed at their posterior means there too."
    )
    runs = {
        name: shop.backtest(
            name,
            jc.Model(filters, copula),
            returns,
            start=len(returns) - ahead,
            portfolio=["equal", "min-variance", _LASSO] if name == "skew-t, multi" else "equal",
            limits={"kind": "log"},
            draws=shop.choose(10_000, 2000),
            inference=inference,
        )
        for name, copula in nine_models(sectors).items()
    }
    fits = {name: shop.first_fit(name) for name in runs}
    criteria(shop, fits, runs)
    by_group(shop, fits["t, multi"], "5")
    by_group(shop, fits["skew-t, multi"], "6")
    paths(shop, fits)
    risk(shop, runs)
    shop.page.left_out("Table 8", "it lists the paper's stocks.")
    shop.page.left_out(
        "The Gibbs scheme of Appendix B",
        "it is not exact for the paper's posterior. inference.method=gibbs runs it.",
    )


if __name__ == "__main__":
    main()
