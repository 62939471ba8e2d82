"""Setting up and running a GAS copula's chains, from a starting point."""

from dataclasses import replace

import numpy as np

from jaxcop.copulas.gas import approximation, coordinates, gibbs, start
from jaxcop.copulas.gas.posterior import Data, Posterior, slices
from jaxcop.core.errors import InputError
from jaxcop.inference.job import Job
from jaxcop_samplers.chains import runner
from jaxcop_samplers.chains.threads import alongside
from jaxcop_samplers.mcmc import hmc, jumps, nuts
from jaxcop_samplers.variational import ascent
from jaxcop_samplers.variational.transport import Carried, Transported

_WARMUP = 120
_FEWEST_DRAWS = 300
# By the fewest cells. A small panel has cheap draws, and a less normal posterior that needs more.
_USUAL_DRAWS = {0: 2400, 40_000: 1200, 200_000: 700}
_GIBBS_LENGTH = 1000, 2000
_STEPS_TO_START = 400
_STEPS_ALONE = 600
_APPROXIMATE_DRAWS = 250
_BRIEF = 20_000_000  # cells times draws
_FIRST_STEP_SIZE = 0.4
# About a quarter of a period, after which a standard normal has forgotten its start.
_TIMES = 1.0, 2.6


def _twins(data: Data, guess: start.Guess) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coordinates of the b that may have a fast and a slow mode, and those modes."""
    if guess.persistences is None:
        return np.zeros(0, int), np.zeros(0), np.zeros(0)
    low, high = data.parameters["b"].unconstrain(guess.persistences)
    twin = np.flatnonzero(~np.isnan(low))
    return slices(data)["b"].start + twin, low[twin], high[twin]


def _first_state(carried: Carried, guess: start.Guess, job: Job) -> nuts.State:
    """Each chain starts at a draw from the approximation."""
    chains = job.inference.chains
    transport = carried.transport
    size = len(transport.centre)
    position = job.rng("copula").standard_normal((chains, size))
    state = nuts.initial(position, np.ones(size), np.zeros((0, 1), int), _FIRST_STEP_SIZE)
    state = nuts.with_soft_directions(state)
    if "b" not in carried.data.parameters:
        return state
    index, *modes = _twins(carried.data, guess)
    scale = (carried.frame.unit * np.exp(transport.log_scale))[index]
    low, high = (modes - transport.centre[index]) / scale
    if len(index):
        state = state._replace(jumps=jumps.candidates(index, low, high, chains))
    # Room for every group, so that the program does not depend on the data.
    return state.resized(len(carried.data.parameters["b"].free))


def run_hamiltonian(data: Data, guess: start.Guess, job: Job) -> runner.Chains:
    """Exact draws, from chains that move in the approximation's standard normals."""
    rough = approximation.unfitted(coordinates.flattened(data, guess))
    sampler = nuts.Nuts(
        Transported(Posterior()),
        job.inference.target_acceptance,
        stages=2,
        max_depth=6,
        leading=slices(data)["factor"].start,
    )
    if job.inference.method == "hmc":
        sampler = hmc.Hmc(**vars(sampler), times=_TIMES)
    cells = data.panel.seen.size
    usual = _USUAL_DRAWS[max(fewest for fewest in _USUAL_DRAWS if fewest <= cells)]
    plan = job.plan(_WARMUP, usual, fewest=_FEWEST_DRAWS)
    plan = replace(plan, brief=cells * plan.draws < _BRIEF)
    with alongside(lambda: job.compile_for(sampler, _first_state(rough, guess, job), rough, plan)):
        carried = approximation.fit(rough, _STEPS_TO_START, job)[0]
    return job.sample("copula", sampler, _first_state(carried, guess, job), carried, plan)


def run_variational(data: Data, guess: start.Guess, job: Job) -> runner.Chains:
    """Independent draws from the approximation. `inference.warmup` counts the optimiser's steps."""
    rough = approximation.unfitted(coordinates.flattened(data, guess))
    plan = job.plan(_STEPS_ALONE, _APPROXIMATE_DRAWS, chunk=50, fewest=_APPROXIMATE_DRAWS)
    if not plan.warmup:
        raise InputError("inference.warmup counts the variational fit's steps, so it cannot be 0.")
    sampler = ascent.Independent(Posterior())
    state = np.zeros(job.inference.chains)
    drawing = replace(plan, warmup=0, later=(), brief=True)
    with alongside(lambda: job.compile_for(sampler, state, rough, drawing)):
        carried, failed = approximation.fit(rough, plan.warmup, job)
    if failed:
        job.warn(
            f"{failed:.0%} of the variational fit's last steps had a gradient that was not a "
            "number, so do not trust it. Use inference.method=hmc."
        )
    return job.sample("copula", sampler, state, carried, drawing, title="Drawing from it")


def run_gibbs(data: Data, guess: start.Guess, job: Job) -> runner.Chains:
    """Chains start a guessed standard deviation apart, so that R-hat has something to detect."""
    rng = job.rng("copula")
    centre, scale = coordinates.unconstrained(data, guess)
    noise = {
        name: rng.standard_normal((job.inference.chains, *centre[name].shape))
        for name in sorted(centre)
    }
    points = {name: centre[name] + scale[name] * noise[name] for name in centre}
    plan = job.plan(*_GIBBS_LENGTH, chunk=50)
    return job.sample("copula", gibbs.Gibbs(), gibbs.initial(data, points, scale), data, plan)
