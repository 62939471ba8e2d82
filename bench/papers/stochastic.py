"""Creal and Tsay: factor copulas with stochastic loadings, on shares and CDS spreads.

python -m bench.papers.stochastic DATA_FOLDER --out DIR [--quick]
"""

from typing import Any

import numpy as np
import pandas as pd

import jaxcop as jc
from bench.papers.page import number, with_error
from bench.papers.workshop import Workshop, config

VOLATILITY = jc.margins.Mixed(
    default=jc.margins.StochasticVolatility(ar=3, dist="skew-t"),
    by={"*_CDS": jc.margins.StochasticVolatility(ar=0)},
)
_BEST = "grouped t, moving"
_BLOCKS = "t, two blocks"
_FIRMS = ["JPM", "GS", "AIG", "MET"]
_MARGINS = "nu", "leverage", "gamma", "level", "persistence", "sigma2"


def kinds_of(returns: pd.DataFrame) -> dict[str, str]:
    """Whether each series is among the `shares` or the `spreads`."""
    return {name: "spreads" if name.endswith("_CDS") else "shares" for name in returns}


def copula_r_hat(fit: jc.Fit) -> float:
    """The largest R-hat of the copula's parameters."""
    return float(fit.summary().query("parameter.str.startswith('copula')")["r_hat"].max())


def eight_models(kinds: dict[str, str]) -> dict[str, Any]:
    """The copulas of Table 2."""
    groups = config("stochastic_shares_cds")["copula"]["groups"]
    families = {"gaussian": ("gaussian", None), "t": ("t", None), "grouped t": ("t", groups)}
    factors = {
        f"{name}, {'moving' if moving else 'constant'}": jc.copulas.StochasticFactor(
            family=family, groups=by, dynamic=moving, anchors=["JPM"]
        )
        for moving in (False, True)
        for name, (family, by) in families.items()
    }
    blocks = jc.copulas.Equicorrelation(groups=kinds)
    return factors | {"t, one block": jc.copulas.Equicorrelation(), _BLOCKS: blocks}


def margins(shop: Workshop, fit: jc.Fit, kinds: dict[str, str]) -> None:
    """Table 1."""
    page = shop.page
    page.item("Table 1", "The margins' posteriors across firms, for returns in percent.")
    rows = fit.summary_by_group(kinds, "hpd").set_index(["group", "parameter"])
    rows = rows[["mean", "width", "min", "max", "inefficiency"]]
    rows = rows.rename(index=lambda name: name.replace("margins.", "", 1))
    kind = rows.index.get_level_values("parameter")
    rows.loc[kind == "gamma", ["mean", "width", "min", "max"]] *= 100
    rows.loc[kind == "level", ["mean", "min", "max"]] += 2 * np.log(100)
    page.side_by_side(rows[kind.isin(_MARGINS)].sort_index(), shop.paper["1"])
    page.differs(
        f"These are {len(kinds) // 2} financial firms, and the paper's are 100 of every industry. "
        "Some of these spreads are interpolated for weeks, which lags would predict exactly, and "
        "have tails too heavy for the skew-t. So the spreads have a symmetric t and no lags."
    )
    page.differs("The paper's priors for the margins are in an appendix that was not available.")
    failed = (fit.margin_checks()["ks_p"] < 0.05).groupby(kinds).sum()
    page.text(
        f"Kolmogorov and Smirnov's test rejects {failed['shares']} shares' margins and "
        f"{failed['spreads']} spreads' at 5%. Of the paper's 100 each, it rejects 1 and 11."
    )


def ranking(shop: Workshop, fits: dict[str, jc.Fit]) -> None:
    """Table 2."""
    page = shop.page
    page.item("Table 2", "The eight copulas. A lower LPS, AIC or BIC is better.")
    found = pd.DataFrame({name: fit.criteria() for name, fit in fits.items()}).T
    nus = {name: fit.summary().query("parameter == 'copula.nu'") for name, fit in fits.items()}
    ours = found[["aic", "bic", "parameters"]].assign(
        lps=-found["log_score"],
        rank=found["bic"].rank(),
        nu={name: ", ".join(map(number, own["estimate"])) for name, own in nus.items()},
        log_likelihood=with_error(found["log_likelihood"], found["mc_error"]),
        r_hat={name: copula_r_hat(fit) for name, fit in fits.items()},
    )
    theirs = shop.paper["2"]
    page.side_by_side(ours.loc[theirs.index], theirs.assign(rank=theirs["bic"].rank()))
    page.differs(
        "The paper averages the log-likelihoods of 100 particle filters. That is too low by half "
        "their variance, which grows with the number of series. jaxcop integrates each loading by "
        "quadrature, averages likelihoods and not their logs, and gives the error that is left."
    )


def by_group(shop: Workshop, fit: jc.Fit) -> None:
    """Table 3."""
    shop.page.item("Table 3", "The grouped t copula with moving loadings, by group.")
    rows = fit.summary_by_group().query("parameter.str.startswith('copula')")
    rows = rows.set_index(["parameter", "group"])
    shop.page.table(rows[["entries", "min", "max", "sd", "inefficiency"]], "jaxcop")
    shop.page.table(shop.paper["3"], "The paper's two financial groups, and the range of all 14")
    shop.page.differs("The paper's inefficiency factors are of every tenth draw, and these of all.")


def figures(shop: Workshop, fits: dict[str, jc.Fit], firms: list[str]) -> None:
    """Figures 1 and 2."""
    page = shop.page
    fit = fits[_BEST]
    spreads = [f"{firm}_CDS" for firm in firms]
    page.item("Figure 1", "Mean correlations, and how each firm's share goes with its spread.")
    for kind, names in (("spreads", spreads), ("shares", firms)):
        both = {name: fits[name].correlation(names) for name in (_BEST, _BLOCKS)}
        page.figure(jc.plots.paths(both, f"Between {kind}"))
    page.figure(jc.plots.paths(fit.correlation(), "Between all series"))
    own = fit.correlation_quantiles(pairs=zip(firms, spreads, strict=True))
    page.figure(jc.plots.paths(own, "Between a firm's share and its spread: quantiles over firms"))
    page.differs("Spreads enter with their sign reversed, so that a fall is bad in every series.")
    page.item("Figure 2", "Smoothed volatilities, and Kendall's tau of a share and its spread.")
    for firm in _FIRMS[: shop.choose(4, 1)]:
        pair = firm, f"{firm}_CDS"
        bands = {name: fit.volatility_band(name, smoothed=True) for name in pair}
        page.figure(jc.plots.paths(bands, "Volatility", percent=True))
        page.figure(jc.plots.paths(fit.kendall_tau(*pair), f"Kendall's tau of {firm}"))
    page.differs(
        "Coca-Cola and Boeing are not in this panel. Bands are central 95% intervals, and not the "
        "shortest ones."
    )


def main() -> None:
    """Write the page."""
    shop = Workshop(
        "stochastic",
        "High-dimensional dynamic stochastic copula models",
        "D. D. Creal and R. S. Tsay, Journal of Econometrics, 2015.",
    )
    returns = shop.read("financials_shares_cds_2008_2013.csv", kind="prices")
    firms = shop.choose([name for name in returns if "_CDS" not in name], _FIRMS)
    spreads = [f"{firm}_CDS" for firm in firms]
    returns = returns[firms + spreads].iloc[shop.choose(0, -400) :]
    kinds = kinds_of(returns)
    copulas = eight_models(kinds)
    chains = shop.choose({}, {"chains": 2, "warmup": 150, "draws": 200, "kept": 20})
    best = shop.fit(_BEST, jc.Model(VOLATILITY, copulas.pop(_BEST), spreads), returns, **chains)
    margins(shop, best, kinds)
    fits = {_BEST: best} | {
        name: shop.fit(name, jc.Model(None, copula, spreads), best.uniforms, **chains)
        for name, copula in copulas.items()
    }
    ranking(shop, fits)
    by_group(shop, best)
    figures(shop, fits, firms)
    shop.page.left_out("The paper's own panel", "its CDS spreads are a vendor's.")
    shop.page.left_out("The online appendix", "it was not available.")


if __name__ == "__main__":
    main()
