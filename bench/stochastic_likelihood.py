"""The likelihood of stochastic loadings at the true parameters, beside filters on grids.

python -m bench.stochastic_likelihood
"""

import jax
import numpy as np

import jaxcop as jc
from bench import stochastic_design, stochastic_grid
from bench.stochastic_design import Design
from jaxcop.copulas.stochastic.example import example


def criteria(design: Design, nu: float | None, seed: int = 0) -> dict[str, float]:
    """What a fit would report if its posterior mean were the truth."""
    days, series = design.scores.shape
    given = {f"copula.{name}": list(getattr(design, name)) for name in ("mu", "phi", "sigma2")}
    spec = jc.copulas.StochasticFactor(family="gaussian" if nu is None else "t")
    names = [f"S{number}" for number in range(series)]
    fit = example(spec, names, given if nu is None else given | {"copula.nu": nu})[0]
    fit = fit.replace(covariates=np.zeros((days, 0, series)), paths=np.zeros((1, 1, 0, 1)))
    means = fit.parameter_draws(0)
    return fit.with_criteria(jax.random.key(seed), means, design.scores, 0).criteria()


def main() -> None:
    """Eight seeds of ours and two of the grids', for each family."""
    jax.config.update("jax_enable_x64", True)
    for nu in (None, 8.0):
        design = stochastic_design.simulate(60, 600, nu=nu)
        runs = [criteria(design, nu, seed) for seed in range(8)]
        ours = [run["log_likelihood"] for run in runs]
        stated = np.mean([run["mc_error"] for run in runs])
        grids = [round(stochastic_grid.log_likelihood(design, nu, seed=seed), 1) for seed in (0, 1)]
        spread = f"sd {np.std(ours, ddof=1):.1f}, stated {stated:.1f}"
        print(f"nu={nu}: jaxcop {np.mean(ours):.1f} ({spread}); grids {grids}", flush=True)


if __name__ == "__main__":
    main()
