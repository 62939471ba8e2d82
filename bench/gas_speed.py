"""Effective draws a second on the paper's design, beside the authors' C++; and its recovery.

    python -m bench.gas_speed skew-t hmc [PEER.csv]

The measure is the median bulk ESS of the slowest parameter family, over wall seconds from before
JAX is imported, so start-up, compilation and warm-up all count. PEER.csv holds another program's
chain on the panel that `bench.paper_design` writes: a row a stored iteration, columns such as
`a.1` or `f_c.17`, and the run's wall time in a column `seconds`. Its first half is discarded.
"""

import sys
import time

import numpy as np
import pandas as pd

from bench.paper_design import Design, simulate

# The spread of the posterior means over 100 replications, in the paper's Table 1.
TABLE_1 = {
    "a": [0.012],
    "b": [0.065],
    "nu": [0.258, 0.425, 0.700, 0.969, 1.215, 1.641, 1.770, 1.883, 2.266, 2.751],
    "gamma": [0.024, 0.025, 0.028, 0.033, 0.028, 0.034, 0.034, 0.043, 0.041, 0.052],
    "rho_c": [0.046, 0.044, 0.046, 0.038, 0.036, 0.039, 0.032, 0.021, 0.017, 0.011],
}


def speed(draws: dict[str, np.ndarray], seconds: float, who: str) -> float:
    """Print and return the measure, from (chain, draw, entry) draws by family."""
    from jaxcop.inference.diagnostics import convergence

    sizes = {name: float(np.median(convergence(values)[0])) for name, values in draws.items()}
    slowest = min(sizes, key=sizes.__getitem__)
    rate = sizes[slowest] / seconds
    print(
        f"{who}: {seconds:.1f} s; slowest is {slowest}, ESS {sizes[slowest]:.0f}; {rate:.3g} a "
        "second"
    )
    return rate


def recovery(design: Design, draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """By family: how many 95% intervals hold the truth, and the mean posterior sd beside Table
    1's.
    """
    truth = design.truth | {"rho_c": np.tanh(design.truth["f_c"] / 2)}
    draws = draws | {"rho_c": np.tanh(draws["f_c"] / 2)}
    rows = {}
    for name in (name for name in TABLE_1 if name in draws):
        lower, upper = np.quantile(draws[name], [0.025, 0.975], axis=(0, 1))
        inside = (lower <= truth[name]) & (truth[name] <= upper)
        sd = draws[name].std((0, 1))
        rows[name] = (
            f"{inside.sum()}/{len(inside)}",
            sd.mean(),
            np.mean(TABLE_1[name]),
            sd[0],
            sd[-1],
        )
    return pd.DataFrame(rows, ["covered", "mean sd", "Table 1", "first sd", "last sd"]).T


def main(family: str, method: str, peer: str | None = None) -> None:
    """Fit by `hmc` or `nuts`, with default settings otherwise, and compare."""
    design = simulate(family)
    began = time.perf_counter()
    import jaxcop as jc

    copula = jc.copulas.GasFactor(family=family, groups=design.groups)
    fit = jc.Model(None, copula).fit(design.uniforms, method=method, progress=False)
    seconds = time.perf_counter() - began
    draws = {name: fit.posterior[f"copula.{name}"].to_numpy() for name in design.truth}
    ours = speed(draws, seconds, "jaxcop")
    print(f"largest R-hat {fit.summary()['r_hat'].max():.3f}\n{recovery(design, draws)}")
    if peer:
        chain = pd.read_csv(peer)
        kept = {
            name: chain.filter(regex=rf"^{name}\.").to_numpy()[None, len(chain) // 2 :]
            for name in draws
        }
        print(f"ratio {ours / speed(kept, chain['seconds'][0], 'peer'):.0f}")
        gaps = [
            np.abs(kept[n].mean((0, 1)) - v.mean((0, 1))) / v.std((0, 1)) for n, v in draws.items()
        ]
        print(f"posterior means differ by a median of {np.median(np.concatenate(gaps)):.2f} sd")


if __name__ == "__main__":
    main(*sys.argv[1:])
