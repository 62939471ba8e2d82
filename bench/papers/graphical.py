"""Chan, Chu and So: pair copulas on a network of risk factors.

python -m bench.papers.graphical DATA_FOLDER --out DIR [--quick]
"""

from typing import Any

import pandas as pd

import jaxcop as jc
from bench.papers.page import panels
from bench.papers.workshop import Workshop

MARGINS = jc.margins.Garch(ar=0)
_PARAMETERS = "a", "b", "nu", "rho"
_LEVELS = 0.0005, 0.001, 0.005, 0.01, 0.05
_MEMORIES = 8, 16, 32
HONG_KONG = "HSLI HSCEI HSHKBIO HSI HSESG50 H.FIN HSC15TI HSMI HSTECH HKSPGEM"


def design(
    values: pd.Series, factors: list[str], **settings: Any
) -> tuple[jc.Model, dict[str, Any]]:
    """The model whose graph has the pairs of some true values, by (parameter, pair); and those."""
    pairs = values["rho"].index
    graph = [tuple(pair.partition("|")[0].split(",")[::-1]) for pair in pairs]
    copula = jc.copulas.Graphical(factors=factors, graph=graph, **settings)
    return jc.Model(MARGINS, copula), {
        f"copula.{name}": values[name].to_dict() for name in _PARAMETERS
    }


def simulated_design(shop: Workshop, name: str, **settings: Any) -> tuple[jc.Model, dict[str, Any]]:
    """S1 or S2."""
    factors = [str(number + 1) for number in range({"S1": 8, "S2": 10}[name])]
    return design(shop.paper[name]["truth"], factors, **settings)


def learning(shop: Workshop, name: str, table: str) -> None:
    """Table 1 or 2."""
    count = shop.choose(200, 1)
    shop.page.item(f"Table {table}", f"How well {count} search(es) found the graph of {name}.")
    model, truth = simulated_design(shop, name, iterations=shop.choose(2000, 60))
    size = count, 1000, len(model.copula.factors), truth
    inference = {"method": "mle", "kept": 1}
    study = shop.study(f"{name}, learnt", model, *size, learn_graph=True, inference=inference)
    found = study.graph_summary().set_index("threshold").rename(index="{:.2f}".format)
    shop.page.side_by_side(found, shop.paper[table])
    shop.page.differs("The search has 16 annealed chains, and the paper's one chain of 200 steps.")


def recovery(shop: Workshop, name: str, table: str, inference: dict[str, Any]) -> jc.Study:
    """Table 3 or that of Appendix B.1."""
    count = shop.choose(200, 3)
    shop.page.item(table, f"The factors' pairs on the true graph of {name}: {count} replications.")
    model, truth = simulated_design(shop, name)
    series = len(model.copula.factors) + shop.choose(100, 6)
    study = shop.study(name, model, count, 1000, series, truth, inference=inference)
    theirs = shop.paper[name]
    rows = study.estimates.assign(
        parameter=lambda t: t["parameter"].str.removeprefix("copula."),
        error=lambda t: (t["estimate"] - t["truth"]).abs(),
        held=lambda t: t["truth"].between(t["lower"], t["upper"]),
    )
    each = rows.groupby(["parameter", "label"])
    estimates = each["estimate"]
    found = {"truth": each["truth"].first(), "mean": estimates.mean(), "median": estimates.median()}
    found |= {"mae": each["error"].mean(), "5%": estimates.quantile(0.05)}
    found |= {"95%": estimates.quantile(0.95), "coverage": each["held"].mean()}
    shop.page.side_by_side(pd.DataFrame(found).loc[theirs.index], theirs.drop(columns="truth"))
    missed = theirs[~theirs["truth"].between(theirs["5%"], theirs["95%"])]
    named = "; ".join(f"{kind} of {pair}" for kind, pair in missed.index)
    shop.page.differs(
        f"The middle 90% of the paper's estimates miss the truth for {named}. The stocks' true "
        "values are not published, so they are drawn by the paper's rule."
    )
    return study


def stock_pairs(shop: Workshop, study: jc.Study, figures: str) -> None:
    """Figures 6 to 9, or those of Appendix B.2."""
    shop.page.item(figures, "The stocks' pairs by level, in the order of their true values.")
    for parameter in _PARAMETERS:
        shop.page.figure(jc.plots.by_level(study, parameter))


def histograms(shop: Workshop, study: jc.Study) -> None:
    """Figure 5."""
    shop.page.item("Figure 5", "The estimates of the pair 2,1 over the replications.")
    figure, (axes,) = panels(1, 4)
    own = study.estimates.query("label == '2,1'").groupby("parameter")
    for one, (name, rows) in zip(axes, own, strict=True):
        one.hist(rows["estimate"], 20)
        one.axvline(rows["truth"].iloc[0], color="black")
        one.set_title(name, fontsize=9)
    shop.page.figure(figure)


def sampled_stocks(shop: Workshop) -> None:
    """Appendix C."""
    shop.page.item(
        "Appendix C", "The stocks' mean absolute errors by level: 20 replications of S2."
    )
    errors = {}
    for method in ("sequential", "mcmc"):
        model, truth = simulated_design(shop, "S2", stocks=method)
        rows = shop.study(f"S2, {method}", model, 20, 1000, 110, truth).estimates
        rows = rows[rows["label"].str.startswith("S") & rows["parameter"].str.startswith("copula")]
        level = rows["label"].str.count("[,|]").rename("level")
        error = (rows["estimate"] - rows["truth"]).abs()
        errors[method] = error.groupby([level, rows["parameter"]]).mean().unstack()
    for name in errors["mcmc"]:
        shop.page.figure(jc.plots.paths({key: one[name] for key, one in errors.items()}, name))


def published_network(shop: Workshop, inference: dict[str, Any]) -> None:
    """Table 5, from a panel that is simulated from it."""
    shop.page.item(
        "Table 5", "The paper's network, fitted to 1,560 days simulated from its values."
    )
    values = shop.paper["5"].stack().swaplevel()
    model, truth = design(values, HONG_KONG.split())
    returns = model.simulate(shop.choose(1560, 1000), 10, truth).returns
    rows = shop.fit("Hong Kong", model, returns, **inference).summary()
    rows = rows.set_index([rows["parameter"].str.removeprefix("copula."), "label"])
    theirs = values.to_frame("estimate").assign(sd=0.0)
    shop.page.estimates(rows.loc[values.index, ["estimate", "sd"]], theirs)
    shop.page.differs(
        "The paper gives no errors. This graph needs conditional distributions that only "
        "integration would give, and implied pair copulas stand in for them."
    )


def network(shop: Workshop, fit: jc.Fit) -> None:
    """Table 4, and Figures 10 to 14."""
    page = shop.page
    found = fit.network()
    page.item("Table 4", "The factors' order in the best graph.")
    page.text(", ".join(found.order))
    page.differs(
        "The Hong Kong prices are not available. From here on the factors are US sector funds, "
        "and the stocks are US ones from 2010 to 2015."
    )
    page.item("Figure 10", "The search's score by iteration, in four of its chains.")
    page.figure(jc.plots.paths(found.trace.iloc[:, :4]))
    page.item("Figure 11", "The best graph.")
    page.figure(jc.plots.network(fit))
    page.item("Figures 12 to 14", "The stocks' pairs by level, against their long-run correlation.")
    for parameter in _PARAMETERS[:3]:
        page.figure(jc.plots.by_level(fit, parameter))


def costs(shop: Workshop, runs: dict[str, jc.Backtest], levels: tuple[float, ...]) -> None:
    """Table 6."""
    shop.page.item("Table 6", "Losses beyond the CVaR on rebalancing days, and their mean excess.")
    rows = {}
    for rule in ("min-cvar", "min-variance"):
        for level in levels:
            row = rows[rule, str(level)] = {}
            for name, run in runs.items():
                own = run[f"{rule} {level}" if rule == "min-cvar" else rule]
                tests = own.tests(rebalancing_only=True).set_index(["level", "test"])["statistic"]
                row[f"cost, {name}"] = tests[level, "cvar_cost"]
                row[f"days, {name}"] = tests[level, "cvar_exceedances"]
                row[f"sum, {name}"] = row[f"cost, {name}"] * row[f"days, {name}"]
    ours = pd.DataFrame(rows).T
    shop.page.side_by_side(ours, shop.paper["6"].reindex(ours.index))
    shop.page.differs("The graph is learnt again each quarter, and in the paper each week.")
    shop.page.differs(
        "The cost is the mean of equation 34. The paper's figures grow with their count of days, "
        "as sums would, so the sums are here too."
    )


def strategies(shop: Workshop, runs: dict[str, jc.Backtest], levels: tuple[float, ...]) -> None:
    """Figures 15 to 18, and Table 7."""
    page = shop.page
    page.item("Figure 15", "The wealth of weekly portfolios.")
    for name in runs["best"].strategies:
        page.figure(
            jc.plots.paths({n: run[name].wealth()["wealth"] for n, run in runs.items()}, name)
        )
    page.item("Figures 16 to 18", "The same, in cash whenever the CVaR is above its recent mean.")
    rows = {}
    for weeks in _MEMORIES:
        for level in levels:
            own = {name: run[f"min-cvar {level}"] for name, run in runs.items()}
            wealth = {name: one.wealth(weeks, level)["wealth"] for name, one in own.items()}
            page.figure(jc.plots.paths(wealth, f"{weeks} weeks, level {level}"))
            row = rows[str(weeks), str(level)] = {}
            for name, one in own.items():
                found = one.stepping_out(weeks, level)
                row[f"invested, {name}"] = found["invested"]
                row[f"% out, {name}"] = 100 * found["mean_return_out"]
    total = found["rebalancings"]
    page.item("Table 7", f"The weeks invested of {total:.0f}, and the mean return of the others.")
    ours = pd.DataFrame(rows).T
    page.side_by_side(ours, shop.paper["7"].reindex(ours.index))
    page.differs(
        "The paper has 140 weeks, after 32 that it sets aside. Here the first weeks count, and "
        "are always invested."
    )


def application(shop: Workshop, inference: dict[str, Any]) -> None:
    """Section 7, on US data."""
    returns = shop.read("us150_2010_2015.csv", "sector_etfs_2010_2015.csv").dropna()
    factors = list(returns.columns[150:][: shop.choose(10, 4)])
    stocks = list(returns.columns[: shop.choose(92, 8)])
    returns = returns[factors + stocks].iloc[shop.choose(0, -1000) :]
    copula = jc.copulas.Graphical(factors=factors, iterations=shop.choose(2000, 60))
    network(shop, shop.fit("US", jc.Model(MARGINS, copula), returns, **inference))
    levels = shop.choose(_LEVELS, _LEVELS[-1:])
    least = [{"name": f"min-cvar {one}", "portfolio": "min-cvar", "level": one} for one in levels]
    copulas = {
        "best": copula,
        "averaged": copula.replace(average=3),
        "dcc": jc.copulas.Dcc(dynamics="dcc", regularised=False),
    }
    runs = {
        name: shop.backtest(
            name,
            jc.Model(MARGINS, own),
            returns[stocks] if name == "dcc" else returns,
            window=750,
            start=shop.choose(750, len(returns) - 100),
            refit_every=shop.choose("quarter", 0),
            rebalance_every="week",
            levels=levels,
            draws=shop.choose(100_000, 2000),
            portfolio=["min-variance", *least],
            limits={"long_only": False},
            inference={"method": "mle", "kept": shop.choose(100, 8)},
        )
        for name, own in copulas.items()
    }
    costs(shop, runs, levels)
    strategies(shop, runs, levels)


def main() -> None:
    """Write the page."""
    shop = Workshop(
        "graphical",
        "Graphical copula GARCH modeling with dynamic conditional dependence",
        "L. S. H. Chan, A. M. Y. Chu and M. K. P. So.",
    )
    inference = shop.choose({}, {"method": "mle", "kept": 8})
    shop.page.text(
        "The warnings of dependence left in the residuals hold the correlations at their long-run "
        "values. On these designs, whose correlations swing far, even the true model gets them."
    )
    learning(shop, "S1", "1")
    learning(shop, "S2", "2")
    first = recovery(shop, "S1", "Table 3", inference)
    histograms(shop, first)
    stock_pairs(shop, first, "Figures 6 to 9")
    stock_pairs(shop, recovery(shop, "S2", "Appendix B.1", inference), "Appendix B.2")
    published_network(shop, inference)
    application(shop, inference)
    if shop.quick:
        shop.page.left_out("Appendix C", "it needs a full run.")
    else:
        sampled_stocks(shop)
    shop.page.left_out("Figures 1 to 4 and 19", "they are drawings of graphs.")
    shop.page.left_out("Appendix D", "it lists the paper's stocks.")


if __name__ == "__main__":
    main()
