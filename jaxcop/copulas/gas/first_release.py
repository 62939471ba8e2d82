"""Going on from a checkpoint of the first release, whose chains had no approximation to move in."""

import jax
import numpy as np

from jaxcop.copulas.gas import coordinates, start
from jaxcop.copulas.gas.posterior import Data, Posterior, slices
from jaxcop.inference.job import Job
from jaxcop_samplers.chains import runner
from jaxcop_samplers.mcmc import hmc, nuts

Stored = dict[str, np.ndarray]
# Its warm-up and draws a chain, by the fewest cells.
_LENGTHS = {
    nuts.Nuts: {0: (300, 700), 40_000: (150, 300), 200_000: (150, 600)},
    hmc.Hmc: {0: (300, 700), 40_000: (150, 300), 200_000: (150, 400)},
}
_EXTRA_DRAWS = 500


def checkpoint(job: Job) -> Stored | None:
    """The copula's checkpoint, if its chains were begun by that release."""
    stored = job.stored("copula")
    return (
        None
        if not stored or "state.recent" in stored or job.inference.method not in ("hmc", "nuts")
        else stored
    )


def resume(data: Data, guess: start.Guess, job: Job, stored: Stored) -> runner.Chains:
    """Finish the run in its own coordinates. Only the shapes of the state made here are used."""
    first = coordinates.flattened(data._replace(real=None), guess, ["f_c"])
    blocks = np.full((data.panel.member.shape[1], 2), slices(data)["mixing"].stop)
    positions = np.tile(first.position, (job.inference.chains, 1))
    state = nuts.initial(positions, first.scale, blocks, 1.0)
    # Any jumps follow the other arrays.
    jumps = stored.get(f"state/{len(jax.tree.leaves(state))}", stored.get("state.jumps.index_"))
    state = state.resized(0 if jumps is None else jumps.shape[1])
    kind = hmc.Hmc if job.inference.method == "hmc" else nuts.Nuts
    sampler = kind(
        Posterior(), job.inference.target_acceptance, stages=2, max_depth=6, marginal=1.3
    )
    lengths = _LENGTHS[kind]
    warmup, draws = lengths[max(cells for cells in lengths if cells <= data.panel.seen.size)]
    draws = max(draws, _EXTRA_DRAWS) if "w" in data.parameters else draws
    unbent = first.data._replace(forgetting={})
    return job.sample("copula", sampler, state, unbent, job.plan(warmup, draws))
