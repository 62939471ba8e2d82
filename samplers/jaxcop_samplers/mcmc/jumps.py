"""An exact move between two modes of one coordinate, which NUTS alone would seldom cross.

The coordinate is dragged at constant speed from one mode to the other, while all the rest follow
Hamiltonian dynamics for about two periods, and so adjust on the way. A plain Metropolis jump fails
where thousands of latent variables have settled around the current mode. The map is reversible and
keeps volume, so accepting on the change in energy leaves the target invariant (it is the
nonequilibrium candidate move of Nilmeier, Crooks, Minh and Chodera, 2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.mcmc.integrator import Launch

# On 150 stocks, a drag of two periods is taken over three times as often as a drag of one.
_DURATION = 4 * np.pi
_MOST_STEPS = 64
_DISTANCE_JITTER = 0.05
# A jump costs as much as a few draws, so only a share of iterations try one.
_WARMUP_SHARE = 0.15
_MOST_OFTEN = 0.45
_LEAST_ODDS = 0.1
_MOST_ODDS = 0.3
# Trajectories cross by themselves between sides that are closer than this many times their two sds.
_APART = 2.5


class Jumps(NamedTuple):
    """The coordinates that may have two modes, with what warm-up has learnt about each.

    The `chance` of trying a jump, the tallies of tries and of their acceptance, and the `visits`,
    `sums` and `squares` that give the position's moments, are by (coordinate, side of `split`).
    """

    index_: Int[AnyArray, " jumps"]
    split: Float[AnyArray, " jumps"]
    distance: Float[AnyArray, " jumps"]
    chance: Float[AnyArray, "jumps 2"]
    tried: Float[AnyArray, "jumps 2"]
    gained: Float[AnyArray, "jumps 2"]
    visits: Float[AnyArray, "jumps 2"]
    sums: Float[AnyArray, "jumps 2"]
    squares: Float[AnyArray, "jumps 2"]


def candidates(index: AnyArray, low: AnyArray, high: AnyArray, chains: int) -> Jumps:
    """Jumps between guessed modes. The coordinates must lie outside the metric's blocks.

    One whose modes are NaN is never tried, so the same program serves any data.
    """
    twin = jnp.isfinite(high - low)
    sides = jnp.zeros((len(index), 2))
    chance = jnp.where(twin[:, None], sides + _WARMUP_SHARE / jnp.maximum(twin.sum(), 1), 0)
    split, distance = (jnp.where(twin, value, 0) for value in ((low + high) / 2, high - low))
    one = Jumps(index, split, distance, chance, *[sides] * 5)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (chains, *leaf.shape)), one)


def pooled(jumps: Jumps, final: bool) -> Jumps:
    """Aim at the modes that the chains have found, and choose how often to try.

    Warm-up tries most where jumps succeed. Afterwards a chain tries often to leave the less likely
    mode and seldom to enter it, and never where no chain has changed sides or the sides are one
    mode.
    """
    tried, gained, visits, sums, squares = (part.sum(0) for part in jumps[4:])
    means = sums / jnp.maximum(visits, 1)
    sds = jnp.sqrt(jnp.maximum(squares / jnp.maximum(visits, 1) - means**2, 0))
    known = (visits.min(1) >= 10) & (jumps.distance[0] != 0)
    distance = jnp.where(known, means[:, 1] - means[:, 0], jumps.distance[0])
    apart = (distance > 0) & (~known | (distance > _APART * sds.sum(1)))  # fillers have none
    if final:
        # The mode that jumps leave more easily is the less likely, in about that ratio.
        ease = (gained + 0.02) / (tried + 1)
        odds = jnp.clip(ease / ease[:, ::-1], _LEAST_ODDS, _MOST_ODDS)
        need = jnp.where(apart & (visits.min(1) > 0), jnp.sqrt(odds.min(1)), 0)
        most = _MOST_OFTEN * need / jnp.maximum(need.sum(), 1e-9)
        chance = most[:, None] * jnp.where(ease > ease[:, ::-1], 1, odds)
    else:
        rate = jnp.where(apart, (gained.sum(1) + 0.2) / (tried.sum(1) + 1), 0)
        chance = jnp.tile(_WARMUP_SHARE * rate / jnp.maximum(rate.sum(), 0.2), (2, 1)).T
    return jumps._replace(
        distance=jnp.broadcast_to(distance, jumps.distance.shape),
        chance=jnp.broadcast_to(chance, jumps.chance.shape),
    )


def pruned(jumps: Jumps) -> Jumps:
    """Pooled jumps, with those that have no chance of being tried given up for good."""
    return jumps._replace(distance=jnp.where(jumps.chance.any(-1), jumps.distance, 0))


def aim(
    key: Array,
    jumps: Jumps,
    position: Array,
    scale: Array,
    step_size: Array,
    turn: Array | None = None,
) -> tuple[Launch, Callable[[Array], Jumps]]:
    """A jump, of no steps if none is to be tried; and the tallies as a function of its chance of
    acceptance.

    The launch is in whitened coordinates, which `scale` takes to `position`'s. Chains that
    share a `turn` from 0 to 1 jump as often as others, but all in the same few iterations.
    """
    dtype = position.dtype
    values = position[jumps.index_]
    above = values > jumps.split
    leaving, returning = jnp.where(above[:, None], jumps.chance[:, ::-1], jumps.chance).T
    ends = jnp.cumsum(leaving)
    choice = noise.uniform(key, 1, (), dtype)
    if turn is not None:
        share = jumps.chance.max(1).sum()  # of the iterations; it must not depend on the position
        choice = jnp.where(turn < share, share * choice, jnp.inf)
    chosen = jnp.searchsorted(ends, choice, method="compare_all")
    picked = jnp.arange(len(ends)) == chosen
    chosen = jnp.minimum(chosen, len(ends) - 1)
    index = jumps.index_[chosen]
    normals = noise.normal(key, 0, position.shape, dtype)
    # The dragged coordinate needs no momentum, so its normal varies the distance.
    shift = jumps.distance[chosen] * (1 + _DISTANCE_JITTER * normals[index])
    shift = jnp.where(above[chosen], -shift, shift)
    # The same rule must lead back, so a jump has to cross the split.
    trying = picked.any() & ((values[chosen] + shift > jumps.split[chosen]) != above[chosen])

    steps = jnp.clip(jnp.round(_DURATION / step_size), 1, _MOST_STEPS)
    free = (jnp.arange(len(position)) != index).astype(dtype)
    drag = shift / scale[index] / (steps * step_size)
    momentum = jnp.where(free, normals, drag)
    side = jax.nn.one_hot(above.astype(jnp.int32), 2, dtype=dtype)

    def tally(chance: Array) -> Jumps:
        return jumps._replace(
            tried=jumps.tried + picked[:, None] * side,
            gained=jumps.gained + picked[:, None] * side * chance,
            visits=jumps.visits + side,
            sums=jumps.sums + side * values[:, None],
            squares=jumps.squares + side * values[:, None] ** 2,
        )

    log_odds = jnp.log(returning[chosen] / leaving[chosen])
    return Launch(momentum, free, trying * steps, step_size, log_odds), tally
