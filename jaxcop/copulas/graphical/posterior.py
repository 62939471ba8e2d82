"""The posteriors of the factors' pair copulas, and of each stock's given the factors'."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from scipy.special import logit

from jaxcop.copulas.graphical.structure import Limits, as_pairs
from jaxcop.inference.job import Job
from jaxcop_kernels.copulas.graphical import bridges, pair_network
from jaxcop_kernels.copulas.graphical.pair_network import Wiring
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.chains import runner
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
    priors: tuple[PyTree, ...]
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
        free = limits.low < limits.high
        values = limits.values(jnp, shares)
        low, high = limits.ends(jnp, shares[:, 1])
        terms = jnp.stack(
            [prior.log_prob(value) for prior, value in zip(data.priors, values.T, strict=True)], -1
        )
        terms = terms.at[:, 3:].add(2 * jnp.log(values[:, 3:])) + jnp.log(
            jnp.where(free, jnp.abs(high - low), 1)
        )
        log_prior = jnp.where(free, terms, 0) - jax.nn.softplus(y) - jax.nn.softplus(-y)
        wiring = data.wiring or _chain(len(y))
        values = bridges.completed(wiring, values)
        return log_prior.sum() + pair_network.log_likelihood(
            self.window, wiring, as_pairs(values[:, None]), data.scores
        )

    def describe(self, position: Array, data: Data) -> tuple[dict[str, Array], dict[str, Array]]:
        """The (pairs, parameter) values."""
        return {
            "values": data.limits.values(
                jnp, jax.nn.sigmoid(position.reshape(data.limits.low.shape))
            )
        }, {}


def sample(
    stage: str, window: int, data: Data, start: np.ndarray, job: Job, draws: int | None = None
) -> runner.Sampled:
    """Sample from `start`, for just so many `draws` if they are given.

    With (stocks, pairs, parameter) values and limits, each stock is a problem of its own.
    """
    method = str(job.inference.method)
    size = start.shape[-1]
    batched = start.ndim == 3
    centre = logit(data.limits.shares(start).clip(_MARGIN[:size], 1 - _MARGIN[:size]))
    scale = np.broadcast_to(_SCALE[:size], centre.shape)
    position = (
        centre + scale * job.rng(stage).standard_normal((job.inference.chains, *centre.shape)) / 4
    )
    if batched:
        priors = jax.tree.map(lambda leaf: np.stack([leaf] * len(start), -1), data.priors)
        data = data._replace(
            limits=Limits(*(np.moveaxis(end, 0, -1) for end in data.limits)), priors=priors
        )
    target = Posterior(window)
    plan = job.plan(*_LENGTH[method])
    if draws:
        plan = replace(plan, draws=draws, later=())
    if method == "ram":
        count = start.shape[-2]
        if wiring := data.wiring:
            count = wiring.count if wiring.paired is None else wiring.paired
        first = robust_metropolis.initial(position, scale, count)
        return job.sample(
            stage, robust_metropolis.RobustMetropolis(target, batched), first, data, plan
        )
    flat = position.reshape(*position.shape[:-2], -1)
    blocks = np.arange(start.shape[-2] * size).reshape(-1, size)
    state = hamiltonian.initial(flat, scale.reshape(flat.shape[1:]), blocks, 0.1)
    sampler = nuts.Nuts(
        target, job.inference.target_acceptance, max_depth=5, marginal=0.7, batched=batched
    )
    return job.sample(stage, sampler, state, data, plan)
