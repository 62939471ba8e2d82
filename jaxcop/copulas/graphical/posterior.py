"""The posteriors of the factors' pair copulas, and of each stock's given the factors'."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.graphical.structure import Limits, as_pairs
from jaxcop.inference.executors import Executor
from jaxcop.inference.parameters import Prior
from jaxcop_kernels.copulas.graphical import implied, pair_network
from jaxcop_kernels.copulas.graphical.pair_network import Wiring
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.chains.runner import Sampled, Sampler
from jaxcop_samplers.execution import light
from jaxcop_samplers.mcmc import hamiltonian, nuts, robust_metropolis

_LENGTH = {"nuts": (250, 350), "ram": (1000, 4000)}
# Guesses at the posterior sd of each parameter's logit, and how far inside its ends it starts.
_SCALE = np.array([0.5, 0.6, 0.15, 0.3])
_MARGIN = np.array([0.05, 0.005, 1e-4, 0.03])


class Data(NamedTuple):
    """(days, slots) scores and the pairs' limits.

    A stock has no `wiring`, and its own score comes last.
    """

    scores: Float[AnyArray, "days slots *stocks"]
    limits: Limits
    priors: tuple[Prior, ...]
    wiring: Wiring | None


def _chain(levels: int) -> Wiring:
    """A stock meets the factors' residuals in turn."""
    steps = jnp.arange(levels)
    return Wiring(levels + steps, steps, None, None, levels)


@dataclass(frozen=True)
class Posterior:
    """The position is the logit of each parameter's share.

    A fixed parameter's is free, and has no effect.
    """

    window: int

    def log_density(self, position: Array, data: Data) -> Array:
        """The log posterior density."""
        limits = data.limits
        y = position.reshape(data.limits.low.shape)
        shares = jax.nn.sigmoid(y)
        free = limits.is_free
        values = limits.values(shares)
        low, high = limits.ends(shares[:, 1])
        priors = [prior.log_prob(value) for prior, value in zip(data.priors, values.T, strict=True)]
        terms = jnp.stack(priors, -1).at[:, 3:].add(2 * jnp.log(values[:, 3:]))
        terms += jnp.log(jnp.where(free, jnp.abs(high - low), 1))
        log_prior = jnp.where(free, terms, 0) - jax.nn.softplus(y) - jax.nn.softplus(-y)
        wiring = data.wiring or _chain(len(y))
        every = as_pairs(implied.completed(wiring, values)[:, None])
        log_likelihood = pair_network.log_likelihood(self.window, wiring, every, data.scores)
        return log_prior.sum() + log_likelihood

    def describe(self, position: Array, data: Data) -> tuple[dict[str, Array], dict[str, Array]]:
        """The (pairs, parameter) values."""
        shares = jax.nn.sigmoid(position.reshape(data.limits.low.shape))
        return {"values": data.limits.values(shares)}, {}


@light
def _first_states(
    key: Array, start: list[Array], limits: Limits, moving: Array, chains: int, method: str
) -> hamiltonian.State | robust_metropolis.State:
    """Chains scattered about each pair's values. Metropolis moves the first `moving` pairs."""
    values = jnp.stack(start, -2)
    pairs, size = values.shape[-2:]
    shares = limits.shares(values).clip(_MARGIN[:size], 1 - _MARGIN[:size])
    scale = np.broadcast_to(_SCALE[:size], values.shape)
    shocks = noise.normal(key, 0, (chains, *values.shape), values.dtype)
    position = jnp.log(shares / (1 - shares)) + scale * shocks / 4
    if method == "ram":
        states = robust_metropolis.initial(position, scale, pairs)
        return states._replace(moving=jnp.full_like(states.moving, moving))
    flat = position.reshape(*position.shape[:-2], -1)
    blocks = np.arange(pairs * size).reshape(-1, size)
    return hamiltonian.initial(flat, scale.reshape(flat.shape[1:]), blocks, 0.1)


def sample(
    run: Executor,
    stage: str,
    window: int,
    data: Data,
    start: list[AnyArray],
    as_long_as: Sampled | None = None,
) -> Sampled:
    """Sample from each pair's `start`.

    With (stocks, parameter) starts and (stocks, pairs, parameter) limits, each stock is a problem
    of its own.
    """
    inference = run.inference
    method = str(inference.method)
    moving = len(start)
    if wiring := data.wiring:
        moving = wiring.count if wiring.paired is None else wiring.paired
    given = run.key(f"start of the {stage}"), start, data.limits, np.int32(moving)
    states = run.call(_first_states, *given, chains=inference.chains, method=method)
    batched = data.wiring is None
    if batched:
        priors = jax.tree.map(lambda leaf: np.stack([leaf] * len(start[0]), -1), data.priors)
        limits = Limits(*(np.moveaxis(end, 0, -1) for end in data.limits))
        data = data._replace(limits=limits, priors=priors)
    target = Posterior(window)
    sampler: Sampler = robust_metropolis.RobustMetropolis(target, batched)
    if method != "ram":
        acceptance = inference.target_acceptance
        sampler = nuts.Nuts(target, acceptance, max_depth=5, marginal=0.7, batched=batched)
    plan = run.plan(*_LENGTH[method])
    # Later steps see only the kept draws, so the medians need as many of those as there can be.
    plan = replace(plan, kept=inference.chains * plan.draws)
    return run.sample(stage, sampler, states, data, plan, as_long_as=as_long_as)
