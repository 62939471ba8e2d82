"""Setting up and running a GAS copula's chains, from a static guess and a grid.

A variational approximation is fitted from that guess, and the chains start at draws from it. They
move in its standard normals, where the latent variables follow the parameters, so the warm-up can
be short. It tunes the step size and the parameters' scales, and widens up to three directions in
which the approximation was far too narrow.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcop.copulas.gas import approximation, coordinates, gibbs, nonequilibrium
from jaxcop.copulas.gas.posterior import Data, Posterior, slices
from jaxcop.copulas.gas.start import Grid, Guess, completed
from jaxcop.core.errors import InputError
from jaxcop.inference.executors import Executor
from jaxcop_samplers.chains.runner import RawKey, S, Sampled
from jaxcop_samplers.execution import light
from jaxcop_samplers.mcmc import hamiltonian, hmc, jumps, nuts
from jaxcop_samplers.variational import ascent
from jaxcop_samplers.variational.transport import Carried, Frame, Transport, Transported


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


class Run(NamedTuple):
    """The chains without their state, and for a variational fit which of its last steps failed."""

    chains: Sampled[None]
    invalid: Bool[np.ndarray, "lanes steps"] | None = None


def _ended(chains: Sampled[S]) -> Sampled[None]:
    return Sampled(None, *chains[1:])


def _twin_modes(
    data: Data, guess: Guess, sectors_jump: bool
) -> tuple[Int[np.ndarray, " count"], Float[Array, "2 count"]]:
    """The coordinates of the b and b_sector that jump, and their fast and slow modes.

    The modes are NaN where there seems to be only one. No grid looks at a b_sector.
    """
    index = [np.zeros(0, int)]
    modes = [jnp.zeros((2, 0))]
    sector_modes = _SECTOR_MODES if sectors_jump else None
    for name, guessed in (("b", guess.persistences), ("b_sector", sector_modes)):
        if name in data.parameters and guessed is not None:
            index.append(np.r_[slices(data)[name]])
            modes.append(data.parameters[name].unconstrain(guessed))
    return np.concatenate(index), jnp.concatenate(modes, 1)


@light
def _first_states(
    key: RawKey,
    data: Data,
    frame: Frame,
    lanes: ascent.State,
    guess: Guess,
    chains: int,
    sectors_jump: bool,
) -> tuple[Transport, hamiltonian.State]:
    """The fitted map, and chains that each start at a draw from it."""
    transport = approximation.fitted(lanes)
    size = len(transport.centre)
    position = jax.random.normal(key, (chains, size), jnp.float32).astype(float)
    state = hamiltonian.initial(position, np.ones(size), np.zeros((0, 1), int), _FIRST_STEP_SIZE)
    state = hamiltonian.with_soft_directions(state)
    index, modes = _twin_modes(data, guess, sectors_jump)
    if len(index):
        scale = (frame.unit * jnp.exp(transport.log_scale))[index]
        low, high = (modes - transport.centre[index]) / scale
        state = state._replace(jumps=jumps.candidates(index, low, high, chains))
    return transport, state


def by_hamiltonian(run: Executor, data: Data, guess: Guess, grid: Grid | None) -> Run:
    """Exact draws, from chains that move in the approximation's standard normals."""
    inference = run.inference
    cells = data.panel.seen.size
    pace = _PACES[max(fewest for fewest in _PACES if fewest <= cells)]
    sector = data.parameters.get("b_sector")
    # HMC moves the free b_sector all at once, so they need no jumps of their own.
    together = inference.method == "hmc" and bool(sector and sector.free)
    sampler: hamiltonian.Hamiltonian[Carried[Data]] = nuts.Nuts(
        Transported(Posterior()),
        inference.target_acceptance,
        stages=2,
        max_depth=6,
        leading=slices(data)["factor"].start,
    )
    if inference.method == "hmc":
        auxiliary = nonequilibrium.SectorMove() if together else None
        sampler = hmc.Hmc(**vars(sampler), times=pace.times, auxiliary=auxiliary)
    length = _SECTOR_LENGTH if sector else (pace.warmup, pace.usual_draws)
    plan = run.plan(*length, fewest=_FEWEST_DRAWS)
    plan = replace(plan, brief=cells * plan.draws < _BRIEF)

    guess, data, frame, lanes = approximation.fit(run, data, guess, grid, _STEPS_TO_START)
    given = run.key("copula"), data, frame, lanes.state, guess
    transport, state = run.call(
        _first_states, *given, chains=inference.chains, sectors_jump=not together
    )
    return Run(_ended(run.sample("copula", sampler, state, Carried(data, frame, transport), plan)))


def by_variational(run: Executor, data: Data, guess: Guess, grid: Grid | None) -> Run:
    """Independent draws from the approximation. `inference.warmup` counts the optimiser's steps."""
    plan = run.plan(_STEPS_ALONE, _APPROXIMATE_DRAWS, chunk=50, fewest=_APPROXIMATE_DRAWS)
    if not plan.warmup:
        raise InputError("inference.warmup counts the variational fit's steps, so it cannot be 0.")
    _, data, frame, lanes = approximation.fit(run, data, guess, grid, plan.warmup)
    chains = run.sample(
        "copula",
        ascent.Independent(Posterior()),
        np.zeros(run.inference.chains),
        Carried(data, frame, run.call(approximation.fitted, lanes.state)),
        replace(plan, warmup=0, later=(), brief=True),
        title="Drawing from it",
    )
    return Run(_ended(chains), lanes.stats["invalid"])


@light
def _gibbs_states(
    key: RawKey, data: Data, guess: Guess, grid: Grid | None, chains: int
) -> gibbs.State:
    """Chains start a guessed standard deviation apart, so that R-hat has something to detect."""
    centre, scale = coordinates.unconstrained(data, completed(data, guess, grid))
    points = {
        name: centre[name] + scale[name] * jax.random.normal(own, (chains, *centre[name].shape))
        for name, own in zip(sorted(centre), jax.random.split(key, len(centre)), strict=True)
    }
    return gibbs.initial(data, points, scale)


def by_gibbs(run: Executor, data: Data, guess: Guess, grid: Grid | None) -> Run:
    """The paper's scheme."""
    state = run.call(
        _gibbs_states, run.key("copula"), data, guess, grid, chains=run.inference.chains
    )
    plan = run.plan(*_GIBBS_LENGTH, chunk=50)
    return Run(_ended(run.sample("copula", gibbs.Gibbs(), state, data, plan)))
