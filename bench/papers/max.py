"""Zhao and Zhang: the semiparametric dynamic max-copula.

python -m bench.papers.max DATA_FOLDER --out DIR [--quick]
"""

from itertools import permutations
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxcop as jc
from bench.papers import max_distances, max_power
from bench.papers.page import panels
from bench.papers.workshop import Workshop, config, true_values

MARGINS = jc.margins.Garch(dist="empirical")
_SCATTERS = (0.8, 2.0, 0.5), (0.5, 2.0, 0.5), (0.2, 2.0, 0.5)
_TROUGH = "2009-02-27"


def four_copulas(**settings: Any) -> dict[str, Any]:
    """The max-copula, the mixture of its components, and each of those alone."""
    alone = {name: jc.copulas.Max(family=name, **settings) for name in ("gaussian", "gumbel")}
    return {"max": jc.copulas.Max(**settings), "mixture": jc.copulas.Mixture(**settings)} | alone


def shapes(shop: Workshop) -> None:
    """Figures 1 and 2."""
    page = shop.page
    page.item("Figure 1", "Draws of two losses' normal scores, at three values of (c, alpha, rho).")
    figure, (axes,) = panels(1, 3, 3.3)
    for one, (c, alpha, rho) in zip(axes, _SCATTERS, strict=True):
        u = max_distances.pair("gaussian-gumbel", c, rho, alpha).sample(jax.random.key(0), 3000)
        one.plot(*-special.ndtri(np.asarray(u)).T, ".", markersize=2)
        one.set_title(str((c, alpha, rho)), fontsize=9)
    page.figure(figure)
    page.item(
        "Figure 2",
        "Kullback-Leibler distances from a Gaussian copula: the model's own first component "
        f"(left), and a target, with the tail dependence held at {max_distances.TAIL} (right).",
    )
    figure, axes = panels(2, 2)
    cases = max_distances.to_the_component, max_distances.to_a_target
    for row, family in zip(axes, ("gaussian-gumbel", "gaussian-t"), strict=True):
        for one, case in zip(row, cases, strict=True):
            found = case(family, shop.choose(15, 11))
            found.plot(ax=one, title=family)
            closer = found.index[found["max-copula"] < found["mixture"]]
            at = ", ".join(map(str, closer)) or "no value"
            page.text(f"{family}: the max-copula is the closer at {closer.name} = {at}.")
    page.figure(figure)
    page.differs(
        "The paper finds it the closer at every c, and for rho under 0.6, with either second "
        "component. It prints no values, so the gaps cannot be compared."
    )


def simulation(shop: Workshop, table: str, design: str) -> None:
    """Table 1 or 2."""
    count = shop.choose(500, 4)
    shop.page.item(
        f"Table {table}", f"The {design}-factor design: {count} replications' estimates."
    )
    settings = config(f"max_simulation_{design}")
    series = settings["simulate"]["series"]
    groups = np.arange(series) // 5 + 1 if design == "block" else None
    model = jc.Model(MARGINS, jc.copulas.Max(groups=groups))
    for days in shop.choose((1000, 2000, 5000), (1000,)):
        study = shop.study(f"{design} {days}", model, count, days, series, true_values(settings))
        rows = study.summary().query("parameter.str.startswith('copula')")
        kind = rows["parameter"].str.removeprefix("copula.")
        place = rows.groupby("parameter").cumcount() + (kind != "alpha")
        rows.index = kind + place.astype(str).where(kind.duplicated(keep=False), "")
        ours = rows[["truth", "coverage"]].assign(estimate=rows["mean"], sd=rows["spread"])
        shop.page.estimates(ours, shop.paper[table].loc[str(days)], f"{days} days")


def three_stocks(shop: Workshop, returns: pd.DataFrame) -> None:
    """Figure 3, Table 3 and the tests of fit."""
    page = shop.page
    count = shop.choose(1000, 39)
    fits = {
        name: shop.fit(name, jc.Model(MARGINS, copula), returns)
        for name, copula in four_copulas(bootstrap=count).items()
    }
    page.item("Figure 3", "Quantile dependence. The paper's is of losses, and so the mirror image.")
    page.figure(jc.plots.quantile_dependence(fits))
    page.item("Table 3", f"The max-copula's estimates, with errors from {count} bootstrap panels.")
    rows = fits["max"].summary().query("parameter.str.startswith('copula')")
    page.estimates(rows[["estimate", "sd"]].set_axis(shop.paper["3"].index), shop.paper["3"])
    page.differs(
        f"The panel has {len(returns):,} days and the paper's 4,295. The likelihood has a second "
        "peak, at which the Gumbel copula is independence. jaxcop's bootstrap stays on the "
        "estimate's own peak; one that strayed would give larger errors, like the paper's."
    )
    page.item(
        "Goodness of fit", f"Cramér-von Mises p-values. The least possible is 1 / {count + 1}."
    )
    p = {name: fit.criteria()["cramer_von_mises_p"] for name, fit in fits.items()}
    page.side_by_side(pd.Series(p).to_frame("p"), shop.paper["fit"])
    page.differs(
        "The test needs the model's CDF, which is simulated. jaxcop takes ten ranked draws for "
        "each day. The paper does not say what it takes. The table repeats the test with fewer, "
        "unranked draws, as in the two-level bootstrap that the paper cites. Their noise hides a "
        "misfit, and is enough to raise p to the paper's."
    )
    for name in shop.choose(("max", "gaussian"), ("max",)):
        model = jc.Model(None, four_copulas(starts=1)[name])
        sample = fits[name].uniforms.dropna().to_numpy()
        sizes = [20_000, 10_000, len(sample), 1000]
        page.table(max_power.p_values(model, sample, sizes, shop.choose(500, 19)), name)


def value_at_risk(shop: Workshop, returns: pd.DataFrame) -> None:
    """Table 4: seven portfolios from one backtest."""
    page = shop.page
    weights = [(1 / 3, 1 / 3, 1 / 3), *permutations((0.2, 0.3, 0.5))]
    portfolios = [{"name": ", ".join(f"{w:.2g}" for w in one), "portfolio": one} for one in weights]
    page.item("Table 4", "The one-day VaR's violations, with the binomial test's p-value.")
    reached = {}
    for name, copula in list(four_copulas().items())[: shop.choose(4, 1)]:
        run = shop.backtest(
            f"VaR, {name}",
            jc.Model(MARGINS, copula),
            returns,
            window=1000,
            start=shop.choose(1000, len(returns) - 100),
            refit_every=shop.choose(20, 50),
            levels=(0.05, 0.01, 0.005),
            portfolio=portfolios,
            limits={"kind": "log"},
        )
        rows = pd.concat({one: run[one].summary().set_index("level") for one in run})
        reached[name] = (1 - rows["violations"] / rows["forecasts"]).groupby("level").mean()
        if name == "max":
            cases = zip(
                rows["violations"], rows["forecasts"], rows.index.get_level_values(1), strict=True
            )
            ours = rows[["violations"]].assign(
                expected=rows["forecasts"] * rows.index.get_level_values(1),
                p=[stats.binomtest(*case).pvalue for case in cases],
            )
            page.side_by_side(ours.rename(index=str), shop.paper["4"])
    page.text("The share of days within the VaR, over the seven portfolios:")
    page.side_by_side(pd.DataFrame(reached).rename(index=str), shop.paper["levels"])
    page.differs(
        "The paper prints three of its seven portfolios; the other four are taken to be the "
        "remaining orders of 0.2, 0.3 and 0.5. It refits every day, and this every 20 at most."
    )


def weekly_figures(run: jc.Backtest) -> dict[str, float]:
    """A row of Table 5, in percent but for the Sharpe ratios."""
    risk = 100 * run.summary().set_index("level")[["realized_var", "realized_cvar"]]
    weeks = 100 * run.forecasts.groupby("target")["realized"].first()
    parts = {"": weeks, " before": weeks[weeks.index < _TROUGH], " after": weeks[_TROUGH:]}
    return {
        "total": weeks.sum(),
        "yearly": 52 * weeks.mean(),
        "sd": weeks.std(),
        **{f"VaR {level:.0%}": risk.loc[level, "realized_var"] for level in (0.05, 0.01)},
        **{f"ES {level:.0%}": risk.loc[level, "realized_cvar"] for level in (0.05, 0.01)},
        **{f"Sharpe{name}": one.mean() / one.std() for name, one in parts.items()},
    }


def dow(shop: Workshop) -> None:
    """Table 5 and Figure 4."""
    page = shop.page
    returns = shop.read("dow30_2004_2011.csv").drop(columns=["V", "VZ"])
    sectors = jc.read_groups(shop.data / "sectors.csv")
    if shop.quick:
        returns = returns.loc[:"2009-04-30", ["AXP", "GS", "JPM", "CSCO", "IBM", "INTC"]]
    runs = {
        name: shop.backtest(
            f"Dow, {name}",
            jc.Model(jc.margins.Gjr(dist="empirical"), copula),
            returns,
            window=1000,
            start=shop.choose(1000, len(returns) - 100),
            horizon=5,
            refit_every=shop.choose(5, 0),
            draws=shop.choose(10_000, 2000),
            portfolio=["min-cvar", "equal"],
            limits={"level": 0.01, "kind": "log"},
        )
        for name, copula in four_copulas(groups=sectors).items()
    }
    runs["index"] = runs["max"]["equal"]
    page.item("Table 5", "Weekly portfolios of least expected shortfall at 1%: their log returns.")
    ours = pd.DataFrame({name: weekly_figures(run) for name, run in runs.items()})
    page.side_by_side(ours, shop.paper["5"].T)
    page.differs(
        "The stocks are the Dow's members of 2016, which survived the crisis, in GICS sectors. "
        "Equal weights stand in for the index."
    )
    page.item("Figure 4", "Their wealth.")
    page.figure(jc.plots.wealth(runs))
    page.table(runs["max"].summary([_TROUGH]).set_index(["period", "level"]).T, "The max-copula's")


def main() -> None:
    """Write the page."""
    shop = Workshop(
        "max",
        "Semiparametric dynamic max-copula model for multivariate time series",
        "Z. Zhao and Z. Zhang, Journal of the Royal Statistical Society B, 2018.",
    )
    with jax.enable_x64(True):
        shapes(shop)
    simulation(shop, "1", "single")
    simulation(shop, "2", "block")
    returns = shop.read("c_ge_pfe_1995_2012.csv")
    three_stocks(shop, returns)
    value_at_risk(shop, returns)
    dow(shop)
    shop.page.left_out("The online supplement's tables", "they were not available.")


if __name__ == "__main__":
    main()
