"""The likelihood of stochastic loadings at the true parameters, beside filters on grids.

python -m bench.agreement.stochastic_likelihood
"""

import jax
import numpy as np

import jaxcop as jc
from bench.designs import stochastic as stochastic_design
from bench.designs.stochastic import Design
from bench.peers import stochastic_grid
from jaxcop.copulas.stochastic import likelihood
from jaxcop.copulas.stochastic.structure import Structure
from jaxcop.core.schema import Inference
from jaxcop.inference.executors import Batched
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel
from jaxcop_samplers.execution import fits


def runs(design: Design, nu: float | None, seed: int = 0) -> np.ndarray:
    """The nested filter's (runs, days) log densities at the truth."""
    days, series = design.scores.shape
    values = {name: getattr(design, name) for name in ("mu", "phi", "sigma2")}
    values |= {} if nu is None else {"nu": np.array([nu])}
    spec = jc.copulas.StochasticFactor(family="gaussian" if nu is None else "t")
    structure = Structure(spec, [f"S{number}" for number in range(series)])
    panel = Panel(design.scores, np.zeros((days, 0, series)), np.array(days))
    run = Batched([Job(Inference(seed=seed))])
    terms = likelihood.runs(run, structure.model, values, structure.parameters(), panel)
    return fits.apart(terms, 1)[0]


def criteria(design: Design, nu: float | None, seed: int = 0) -> dict[str, float]:
    """What a fit would report if its posterior mean were the truth."""
    values = likelihood.criteria(runs(design, nu, seed), 0, len(design.scores))
    return dict(zip(likelihood.CRITERIA, values, strict=True))


def main() -> None:
    """Eight seeds of ours and two of the grids', for each family."""
    jax.config.update("jax_enable_x64", True)
    for nu in (None, 8.0):
        design = stochastic_design.simulate(60, 600, nu=nu)
        seeds = [criteria(design, nu, seed) for seed in range(8)]
        ours = [run["log_likelihood"] for run in seeds]
        stated = np.mean([run["mc_error"] for run in seeds])
        grids = [round(stochastic_grid.log_likelihood(design, nu, seed=seed), 1) for seed in (0, 1)]
        spread = f"sd {np.std(ours, ddof=1):.1f}, stated {stated:.1f}"
        print(f"nu={nu}: jaxcop {np.mean(ours):.1f} ({spread}); grids {grids}", flush=True)


if __name__ == "__main__":
    main()
