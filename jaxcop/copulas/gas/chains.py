"""Setting up and running a GAS copula's chains, from a starting point."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxcop.copulas.gas import approximation, coordinates, dragging, gibbs, start
from jaxcop.copulas.gas.posterior import Data, Posterior, slices
from jaxcop.core.errors import InputError
from jaxcop.inference.job import Job
from jaxcop_samplers.chains import runner
from jaxcop_samplers.mcmc import hamiltonian, hmc, jumps, nuts
from jaxcop_samplers.variational import ascent
from jaxcop_samplers.variational.transport import Carried, Transported


class _Pace(NamedTuple):
    warmup: int
    usual_draws: int
    times: tuple[float, float]
    """Of a trajectory. After a quarter of a period, a standard normal has forgotten its start."""


# By the fewest cells. A small panel has cheap draws, and a less normal posterior, whose few slow
# directions take longer to find and to cross.
_PACES = {0: _Pace(240, 2000, (1.3, 3.4)), 50_000: _Pace(140, 700, (1.0, 2.6))}
_SECTOR_LENGTH = 300, 700  # with moving sector loadings, whose modes take longer to find
_SECTOR_MODES = np.array([[0.6], [0.985]])
_FEWEST_DRAWS = 300
_GIBBS_LENGTH = 1000, 2000
_STEPS_TO_START = 400
_STEPS_ALONE = 600
_APPROXIMATE_DRAWS = 250
_BRIEF = 20_000_000  # cells times draws
_FIRST_STEP_SIZE = 0.4


def _unfitted(data: Data, guess: start.Guess) -> Carried:
    centred = ["f_c"]
    if "a_sector" in data.parameters:
        centred.append("h_c")
        second: PyTree = data.expand(guess.value).sectors
        data = data._replace(panel=data.panel._replace(pivot=np.asarray(second.f_c)))
    return approximation.unfitted(coordinates.flattened(data, guess, centred))


def _drags(data: Data, job: Job) -> bool:
    """Whether the free `b_sector` move all at once, and so need no jumps of their own."""
    sector = data.parameters.get("b_sector")
    return job.inference.method == "hmc" and bool(sector and sector.free)


def _twins(data: Data, guess: start.Guess, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of the b and b_sector that jump, and their (2, count) fast and slow modes.

    The modes are NaN where there seems to be only one. No grid looks at a b_sector.
    """
    index = [np.zeros(0, int)]
    modes = [np.zeros((2, 0))]
    sector_modes = None if _drags(data, job) else _SECTOR_MODES
    for name, guessed in (("b", guess.persistences), ("b_sector", sector_modes)):
        if name in data.parameters and guessed is not None:
            index.append(np.r_[slices(data)[name]])
            with np.errstate(invalid="ignore"):  # NaN outside the prior's range
                modes.append(data.parameters[name].unconstrain(guessed))
    return np.concatenate(index), np.concatenate(modes, 1)


def _first_state(carried: Carried, guess: start.Guess, job: Job) -> hamiltonian.State:
    """Each chain starts at a draw from the approximation."""
    chains = job.inference.chains
    transport = carried.transport
    size = len(transport.centre)
    position = job.rng("copula").standard_normal((chains, size))
    state = hamiltonian.initial(position, np.ones(size), np.zeros((0, 1), int), _FIRST_STEP_SIZE)
    state = hamiltonian.with_soft_directions(state)
    index, modes = _twins(carried.data, guess, job)
    scale = (carried.frame.unit * np.exp(transport.log_scale))[index]
    low, high = (modes - transport.centre[index]) / scale
    return state._replace(jumps=jumps.candidates(index, low, high, chains) if len(index) else None)


def run_hamiltonian(data: Data, guess: start.Guess, job: Job) -> runner.Sampled:
    """Exact draws, from chains that move in the approximation's standard normals."""
    rough = _unfitted(data, guess)
    sampler: hamiltonian.Hamiltonian[Carried] = nuts.Nuts(
        Transported(Posterior()),
        job.inference.target_acceptance,
        stages=2,
        max_depth=6,
        leading=slices(data)["factor"].start,
    )
    cells = data.panel.seen.size
    pace = _PACES[max(fewest for fewest in _PACES if fewest <= cells)]
    if job.inference.method == "hmc":
        aside = dragging.Drag() if _drags(data, job) else None
        sampler = hmc.Hmc(**vars(sampler), times=pace.times, aside=aside)
    length = _SECTOR_LENGTH if "b_sector" in data.parameters else (pace.warmup, pace.usual_draws)
    plan = job.plan(*length, fewest=_FEWEST_DRAWS)
    plan = replace(plan, brief=cells * plan.draws < _BRIEF)
    carried = approximation.fit(rough, _STEPS_TO_START, job)[0]
    return job.sample("copula", sampler, _first_state(carried, guess, job), carried, plan)


def run_variational(data: Data, guess: start.Guess, job: Job) -> runner.Sampled:
    """Independent draws from the approximation. `inference.warmup` counts the optimiser's steps."""
    rough = _unfitted(data, guess)
    plan = job.plan(_STEPS_ALONE, _APPROXIMATE_DRAWS, chunk=50, fewest=_APPROXIMATE_DRAWS)
    if not plan.warmup:
        raise InputError("inference.warmup counts the variational fit's steps, so it cannot be 0.")
    sampler = ascent.Independent(Posterior())
    state = np.zeros(job.inference.chains)
    drawing = replace(plan, warmup=0, later=(), brief=True)
    carried, failed = approximation.fit(rough, plan.warmup, job)
    job.note(
        "This fit is variational: its intervals and bands are approximate, and tend to be narrow."
    )
    if failed:
        job.warn(
            f"{failed:.0%} of the variational fit's last steps had a gradient that was not a "
            "number, so do not trust it. Use inference.method=hmc."
        )
    return job.sample("copula", sampler, state, carried, drawing, title="Drawing from it")


def run_gibbs(data: Data, guess: start.Guess, job: Job) -> runner.Sampled:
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
