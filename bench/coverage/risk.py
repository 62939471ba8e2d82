"""How often the 95% intervals of VaR and CVaR hold the truth, under each kind of margin.

    python -m bench.coverage.risk [KIND...] [--panels 100] [--series 6] [--days 1000] [--replay]

Each panel comes from the model that is fitted, with a constant t copula. The risk is that of equal
weights at 1%, one day ahead. Its truth is the true model's, given the same returns. Empirical and
Pareto innovations are fitted to GARCH-t panels, and the whole preset to pooled ones. `--replay`
adds the error of the corrected VaR.
"""

import argparse
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcop as jc
from jaxcop import margins
from jaxcop.copulas.registry import COPULAS
from jaxcop.core.precision import float64
from jaxcop.margins.registry import MARGINS
from jaxcop.risk.measures import var_and_cvar
from jaxcop.risk.simulator import Simulator, key_pairs

LEVEL = 0.01
TRUE_PATHS = 200_000
COPULA = jc.copulas.Dcc(dynamics="constant")
KINDS: dict[str, Any] = {
    "garch": margins.Garch(),
    "preset": jc.Model().margins,
    "gjr": margins.Gjr(),
    "egarch": margins.Egarch(),
    "skew-t": margins.Garch(dist="skew-t"),
    "empirical": margins.Garch(dist="empirical"),
    "evt": margins.Garch(dist="evt"),
    "mcmc": margins.Garch(method="mcmc"),
    "pooled": margins.Pooled(),
    "mixed": margins.Mixed(default=margins.Pooled(), by={"S[123]": margins.Gjr()}),
    "sv": margins.StochasticVolatility(ar=0, filter_particles=1024),
}
# Short chains, since a hundred fits are needed.
CHAINS: dict[str, dict[str, int]] = {
    "mcmc": {"chains": 1, "warmup": 120, "draws": 128},
    "sv": {"chains": 1, "warmup": 200, "draws": 300},
}
SOURCES = {"empirical": "garch", "evt": "garch", "preset": "pooled"}


@float64
def true_risk(spec: Any, returns: pd.DataFrame, seed: int) -> np.ndarray:
    """The VaR and the CVaR of the model at its true parameters, after these returns."""
    names = list(returns)
    key = jax.random.key(seed)
    start = MARGINS.estimator(spec).example(names, {})[0]
    now = start.advance(key, returns.to_numpy(), 0, np.zeros((len(returns), 0, len(names))))[0]
    copula = COPULAS.estimator(COPULA).example(names, {})[0]
    paths = Simulator(now, copula, ()).run(key_pairs(key)[0], 0, TRUE_PATHS, 1)
    return np.array(var_and_cvar(-np.expm1(paths[:, 0]).mean(1), LEVEL))


def one_panel(kind: str, seed: int, days: int, series: int, replay: bool) -> dict[str, float]:
    """Whether each interval holds the truth, its half-width, and the estimates' relative errors."""
    spec = KINDS[kind]
    source = KINDS[SOURCES.get(kind, kind)]
    copula = jc.Model().copula if kind == "preset" else COPULA
    names = [f"S{number + 1}" for number in range(series)]
    returns = jc.Model(source, COPULA).simulate(days, names, seed=seed).returns
    fit = jc.Model(spec, copula).fit(returns, method="mle", progress=False, **CHAINS.get(kind, {}))
    scenarios = fit.forecast(seed=seed)
    risk = scenarios.risk(levels=LEVEL, replay=0).iloc[0]
    truths = dict(zip(("var", "cvar"), true_risk(source, returns, seed), strict=True))
    row = {}
    for name, truth in truths.items():
        lower, upper = risk[f"{name}_lower"], risk[f"{name}_upper"]
        row[f"{name} held"] = float(lower <= truth <= upper)
        row[f"{name} half-width"] = (upper - lower) / (2 * truth)
        row[f"{name} error"] = risk[name] / truth - 1
    if replay:
        corrected = scenarios.risk(levels=LEVEL, intervals=False, replay=250).iloc[0]
        row["replayed error"] = corrected["var"] / truths["var"] - 1
    return row


def main() -> None:
    """Print a line for each kind."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--panels", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000, help="the first panel's")
    parser.add_argument("--series", type=int, default=6)
    parser.add_argument("--days", type=int, default=1000)
    parser.add_argument("--replay", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    for kind in given.kinds:
        rows = pd.DataFrame(
            one_panel(kind, seed, given.days, given.series, given.replay)
            for seed in range(given.seed, given.seed + given.panels)
        )
        mean, rmse = rows.mean(), (rows**2).mean() ** 0.5
        parts = [
            f"{label} held in {mean[f'{name} held']:.0%} (half-width "
            f"{mean[f'{name} half-width']:.1%}, bias {mean[f'{name} error']:+.1%}, "
            f"RMSE {rmse[f'{name} error']:.1%})"
            for name, label in (("var", "VaR"), ("cvar", "CVaR"))
        ]
        if given.replay:
            parts.append(f"VaR's RMSE with replay=250 {rmse['replayed error']:.1%}")
        print(f"{kind}, {len(rows)} panels: {'; '.join(parts)}", flush=True)


if __name__ == "__main__":
    main()
