"""Ausin and Lopes: time-varying copula GARCH, by one posterior and by two.

python -m bench.papers.dcc DATA_FOLDER --out DIR [--quick]
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import jaxcop as jc
from bench.papers.page import panels
from bench.papers.workshop import Workshop, config, held_at, true_values

MARGINS = jc.margins.Garch(ar=0, method="mcmc", nu_prior="half-cauchy")
MODEL = jc.Model(MARGINS, jc.copulas.Dcc(regularised=False))
_COPULA = {"copula.nu": "eta", "copula.a": "a", "copula.b": "b", "copula.rho": "c"}
_OBJECTIVES = "var", "cvar", "variance"
_LEVELS = 0.05, 0.01
_WEIGHTS = np.linspace(-1, 1, 21)
_LONG_SHORT = {"long_only": False, "kind": "log"}


def in_their_units(values: dict[str, np.ndarray]) -> pd.DataFrame:
    """(draws, entries) values in percent, and for t innovations of unit scale."""
    nu = values["margins.nu"]
    units = {"mu": 100, "omega": 1e4 * (nu - 2) / nu, "alpha": (nu - 2) / nu, "beta": 1, "nu": 1}
    columns = {
        f"{name}{series + 1}": (unit * values[f"margins.{name}"])[:, series]
        for name, unit in units.items()
        for series in range(2)
    }
    return pd.DataFrame(columns | {short: values[name][:, 0] for name, short in _COPULA.items()})


def draws_of(fit: jc.Fit) -> pd.DataFrame:
    """The posterior draws, which have one length in every stage."""
    return in_their_units({name: np.concatenate(one.values) for name, one in fit.posterior.items()})


def moments(fit: jc.Fit) -> pd.DataFrame:
    """Posterior means and standard deviations."""
    return draws_of(fit).agg(["mean", "std"]).T.set_axis(["estimate", "sd"], axis=1)


def geweke(fit: jc.Fit) -> pd.Series:
    """The first chain's statistics, by the paper's names."""
    names = list(fit.returns)
    found = {}
    for (name, label), z in fit.geweke()[0].items():
        found[_COPULA.get(name) or f"{name.partition('.')[2]}{names.index(label) + 1}"] = z
    return pd.Series(found)


def dependence(fit: jc.Fit) -> dict[str, pd.DataFrame]:
    """The three paths, up to the day after the last."""
    return {
        "Kendall's tau": fit.kendall_tau(next_day=True),
        "The copula's correlation": fit.correlation(next_day=True),
        "Tail dependence": fit.tail_dependence(quantile=0, next_day=True)["lower_tail"],
    }


def optimal_weights(scenarios: jc.Scenarios) -> pd.DataFrame:
    """The first series' weight by objective and level, with its interval."""
    rows = {
        (objective, str(level)): jc.portfolio.weight_intervals(
            scenarios, objective, level=level, **_LONG_SHORT
        ).iloc[0]
        for objective in _OBJECTIVES
        for level in _LEVELS[: 2 - (objective == "variance")]
    }
    return pd.DataFrame(rows).T.rename_axis(["objective", "level"])


def risk_curves(named: dict[str, jc.Scenarios], levels: tuple[float, ...]) -> object:
    """Risk against the first series' weight."""
    tables = {
        name: one.risk_by_weight(one.assets[0], _WEIGHTS, levels, kind="log", replay=0)
        for name, one in named.items()
    }
    return jc.plots.risk_by_weight(tables)


def frontiers(
    shop: Workshop, named: dict[str, jc.Scenarios], cases: list[tuple[str, float]]
) -> None:
    """A plot for each objective and level."""
    for objective, level in cases:
        size = {"points": shop.choose(10, 4), "intervals": True, "level": level}
        found = {
            name: jc.portfolio.frontier(one, objective, replay=0, **size, **_LONG_SHORT)
            for name, one in named.items()
        }
        shop.page.text(f"The least {objective}" + f" at {level:.0%}" * (objective != "variance"))
        shop.page.figure(jc.plots.frontier(found))


def estimation(shop: Workshop, fits: dict[str, jc.Fit], truth: pd.DataFrame) -> None:
    """Tables 1 and 2, and Figures 1 and 2."""
    page = shop.page
    page.item("Table 1", "Geweke's statistics, which are standard normal once a chain has settled.")
    page.side_by_side(pd.DataFrame({n: geweke(one) for n, one in fits.items()}), shop.paper["1"])
    page.item("Figure 1", "The one-step draws, with the chains end to end.")
    draws = {name: draws_of(fit) for name, fit in fits.items()}
    figure, axes = panels(4, 4, 1.6)
    for one, name in zip(axes.ravel(), draws["one step"], strict=False):
        one.plot(draws["one step"][name], linewidth=0.3)
        one.set_title(name, fontsize=9)
    for one in axes.ravel()[draws["one step"].shape[1] :]:
        one.remove()
    page.figure(figure)
    page.item("Table 2", "Posterior means and standard deviations, in the paper's units.")
    page.differs(
        "The paper's own panel is not available. Its alphas leave the returns no finite variance, "
        "which jaxcop's prior excludes, so the true alphas here are just inside that limit."
    )
    true = in_their_units(
        {n: one.to_numpy()[None] for n, one in truth.groupby("parameter")["truth"]}
    )
    for name, fit in fits.items():
        page.estimates(moments(fit).assign(truth=true.iloc[0]), shop.paper[f"2, {name}"], name)
    page.item("Figure 2", "The posterior of a, and that of the two means.")
    figure, axes = panels(2, 2)
    for column, (name, own) in zip(axes.T, draws.items(), strict=True):
        column[0].hist(own["a"], 40)
        column[0].set_title(f"a, {name}", fontsize=9)
        column[1].plot(own["mu1"], own["mu2"], ".", markersize=2)
        column[1].set_title(f"mu2 against mu1: r = {own['mu1'].corr(own['mu2']):.2f}", fontsize=9)
    page.figure(figure)


def simulated(shop: Workshop, chains: dict[str, int]) -> None:
    """Section 6.1. The true paths and risks are those of a fit with every parameter fixed."""
    page = shop.page
    returns, truth = MODEL.simulate(1000, 2, true_values(config("dcc_simulation")), seed=1)
    fits = {
        name: shop.fit(name, MODEL, returns, joint=name == "one step", **chains)
        for name in ("one step", "two steps")
    }
    estimation(shop, fits, truth)
    known = jc.Model(
        jc.margins.Garch(ar=0, fixed=held_at(truth, "margins", "truth")),
        jc.copulas.Dcc(fixed=held_at(truth, "copula", "truth")),
    )
    true = shop.fit("truth", known, returns)
    fit = fits["one step"]
    page.item("Figure 3", "The last 100 days and the next: 95% bands, and the true paths.")
    bands = {f"Volatility of {n}": fit.volatility_band(n, next_day=True) for n in returns}
    lines = [*(path for _, path in true.volatility(next_day=True).items())]
    lines += [path["estimate"] for path in dependence(true).values()]
    for (name, band), line in zip((bands | dependence(fit)).items(), lines, strict=True):
        inside = line[-101:].between(band["lower"][-101:], band["upper"][-101:]).mean()
        both = {"posterior": band[-101:], "truth": line[-101:]}
        page.figure(jc.plots.paths(both, f"{name}: the band holds the truth on {inside:.0%}"))
    page.differs("Volatilities are standard deviations here, and squared scales in the paper.")
    scenarios = {"posterior": fit.forecast(), "truth": true.forecast()}
    page.item("Figure 4", "The next day's risk against the first series' weight.")
    page.figure(risk_curves(scenarios, _LEVELS))
    page.item("Table 3", "The first series' optimal weight, with its 95% interval.")
    ours = optimal_weights(scenarios["posterior"])
    page.side_by_side(
        ours.assign(truth=optimal_weights(scenarios["truth"])["estimate"]), shop.paper["3"]
    )
    page.item("Figure 5", "Efficient frontiers.")
    every = [(objective, level) for objective in _OBJECTIVES[:2] for level in _LEVELS]
    frontiers(shop, scenarios, [*shop.choose(every, every[2:3]), ("variance", 0.05)])


def recovery(shop: Workshop, chains: dict[str, int]) -> None:
    """Beyond the paper, which has one panel."""
    shop.page.item(
        "Many panels", "How often 95% intervals hold the truth, and the mean of b (0.96)."
    )
    rows = {}
    for days, prior in ((1000, "Uniform(0, 1)"), (1000, "Beta(30, 2)"), (6000, "Uniform(0, 1)")):
        model = replace(MODEL, copula=MODEL.copula.replace(priors={"b": prior}))
        for steps in (1, 2):
            design = 10, days, 2, true_values(config("dcc_simulation"))
            inference = chains | {"joint": steps == 1, "chains": 2, "warmup": 250, "draws": 300}
            name = f"{days} days, {prior.partition('(')[0]}, {steps}"
            found = shop.study(name, model, *design, inference=inference).summary()
            b = found.set_index("parameter").loc["copula.b", "mean"]
            rows[days, prior, steps] = {"coverage": found["coverage"].mean(), "mean b": b}
    shop.page.table(pd.DataFrame(rows).T.rename_axis(["days", "prior of b", "steps"]))


def described(shop: Workshop, returns: pd.DataFrame) -> None:
    """Table 4 and Figure 6."""
    percent = 100 * returns
    shop.page.item("Table 4", f"The {len(returns)} daily returns, in percent. The paper has 1,543.")
    figures = {
        "mean": percent.mean(),
        "sd": percent.std(),
        "skewness": percent.skew(),
        "kurtosis": percent.kurt() + 3,
        "correlation": percent.corrwith(percent.iloc[:, 0])[1:],
    }
    shop.page.side_by_side(pd.DataFrame(figures).T[list(returns)], shop.paper["4"])
    shop.page.item("Figure 6", "Those returns.")
    for name in returns:
        shop.page.figure(jc.plots.paths(returns[name], name, percent=True))


def indices(shop: Workshop, chains: dict[str, int]) -> None:
    """Section 6.2."""
    page = shop.page
    returns = shop.read("dax_djia_1998_2004.csv")
    described(shop, returns)
    fit = shop.fit("indices", MODEL, returns, joint=True, **chains)
    page.item("Table 5", "Geweke's statistics.")
    page.side_by_side(geweke(fit).to_frame("z"), shop.paper["5"])
    page.item("Table 6", "Posterior means and standard deviations, in the paper's units.")
    page.estimates(moments(fit), shop.paper["6"])
    page.differs("The posterior of nu1 has no mean in the paper. Here nu stops at 500.")
    checks = {
        str(lags): fit.margin_checks(lags)[["arch_lm", "arch_lm_p", "ks_p"]] for lags in (30, 40)
    }
    page.side_by_side(pd.concat(checks), shop.paper["tests"])
    page.item("Figure 7", "Dependence over time.")
    page.figure(jc.plots.paths(dependence(fit)))
    page.item("Figure 8", "Kendall's tau, beside that of rolling windows.")
    lines = {"posterior": fit.kendall_tau()}
    for days in (100, 250):
        windows = np.lib.stride_tricks.sliding_window_view(returns.to_numpy(), days, 0)
        taus = [stats.kendalltau(*window).statistic for window in windows]
        lines[f"{days} days"] = pd.Series(taus, returns.index[days // 2 :][: len(taus)])
    page.figure(jc.plots.paths(lines))
    scenarios = {"moving": fit.forecast()}
    page.item("Figure 9", "The next day's risk against the DAX's weight, and efficient frontiers.")
    page.figure(risk_curves(scenarios, _LEVELS[:1]))
    frontiers(shop, scenarios, [(objective, 0.05) for objective in _OBJECTIVES])
    page.item("Table 7", "The DAX's optimal weight, with its 95% interval.")
    page.side_by_side(optimal_weights(scenarios["moving"]), shop.paper["7"])
    still = replace(MODEL, copula=MODEL.copula.replace(dynamics="constant"))
    constant = shop.fit("constant", still, returns, joint=not shop.quick, **chains)
    scenarios["constant"] = constant.forecast()
    page.item("Figure 10", "A moving copula beside a constant one.")
    rho = constant.summary().set_index("parameter").loc[["copula.rho"], ["estimate", "sd"]]
    page.estimates(rho, shop.paper["constant"])
    page.figure(risk_curves(scenarios, _LEVELS[1:]))
    frontiers(shop, scenarios, [("var", 0.01)])


def main() -> None:
    """Write the page."""
    shop = Workshop(
        "dcc",
        "Time-varying joint distribution through copulas",
        "M. C. Ausín and H. F. Lopes, Computational Statistics and Data Analysis, 2010.",
    )
    chains = shop.choose({"draws": 2500}, {"chains": 2, "warmup": 120, "draws": 150, "kept": 40})
    simulated(shop, chains)
    indices(shop, chains)
    if shop.quick:
        shop.page.left_out(
            "Some of Figure 5, and the study of many panels", "they need a full run."
        )
    else:
        recovery(shop, chains)
    shop.page.left_out("Random-walk Metropolis", "every posterior here is sampled by NUTS.")


if __name__ == "__main__":
    main()
