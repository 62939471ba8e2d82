"""An exact move between two modes of one coordinate, which NUTS alone would seldom cross.

The coordinate is dragged at constant speed from one mode to the other, while all the rest follow
Hamiltonian dynamics for about one period, and so adjust on the way. A plain Metropolis jump fails
where thousands of latent variables have settled around the current mode. The map is reversible and
keeps volume, so accepting on the change in energy leaves the target invariant (it is the
nonequilibrium candidate move of Nilmeier, Crooks, Minh and Chodera, 2011).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop_samplers.integrator import Launch

_MOST_STEPS = 40
_DISTANCE_JITTER = 0.05
# A jump costs about as much as a draw, so only a share of iterations try one.
_WARMUP_SHARE, _MOST_OFTEN, _LEAST_ODDS, _MOST_ODDS = 0.25, 0.7, 0.06, 0.3


class Jumps(NamedTuple):
    """The coordinates that may have two modes, with what warm-up has learnt about each.

    The `chance` of trying a jump, the tallies of tries and of their acceptance, and the `visits`
    and `sums` that give the mean position, are by (coordinate, side of `split`).
    """

    index_: Any
    split: Any
    distance: Any
    chance: Any
    tried: Any
    gained: Any
    visits: Any
    sums: Any


def candidates(index: np.ndarray, low: np.ndarray, high: np.ndarray, chains: int) -> Jumps:
    """Jumps between guessed modes. The coordinates must lie outside the metric's blocks."""
    sides = np.zeros((len(index), 2))
    one = Jumps(
        index,
        (low + high) / 2,
        high - low,
        sides + _WARMUP_SHARE / len(index),
        *[sides] * 4,
    )
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (chains, *leaf.shape)), one)


def pooled(jumps: Jumps, final: bool) -> Jumps:
    """Aim at the modes that the chains have found, and choose how often to try.

    Warm-up tries most where jumps succeed. Afterwards a chain tries often to leave the less likely
    mode and seldom to enter it, and never where no chain has changed sides.
    """
    tried, gained, visits, sums = (part.sum(0) for part in jumps[4:])
    means = sums / np.maximum(visits, 1)
    distance = np.where(visits.min(1) >= 10, means[:, 1] - means[:, 0], jumps.distance[0])
    if final:
        # The mode that jumps leave more easily is the less likely, in about that ratio.
        ease, both = (gained + 0.02) / (tried + 1), visits.min(1, keepdims=True) > 0
        odds = np.clip(ease / ease[:, ::-1], _LEAST_ODDS, _MOST_ODDS)
        need = both * np.sqrt(odds.min(1, keepdims=True))  # the chances must never sum past 1
        most = np.minimum(_MOST_OFTEN, need / max(need.sum(), 1e-9))
        chance = most * np.where(ease > ease[:, ::-1], 1, odds)
    else:
        rate = (gained.sum(1) + 0.2) / (tried.sum(1) + 1)
        chance = np.tile(_WARMUP_SHARE * rate / max(rate.sum(), 0.2), (2, 1)).T
    new = {"distance": distance, "chance": chance}
    return jumps._replace(
        **{
            name: np.broadcast_to(v.astype(tried.dtype), getattr(jumps, name).shape)
            for name, v in new.items()
        }
    )


def aim(
    key: Array, jumps: Jumps, position: Array, scale: Array, step_size: Array
) -> tuple[Launch, Callable[[Array], Jumps]]:
    """A jump, of no steps if none is to be tried; and the tallies as a function of its chance of acceptance.

    The launch is in whitened coordinates, which `scale` takes to `position`'s.
    """
    for_choice, for_distance, for_momentum = jax.random.split(key, 3)
    dtype, values = position.dtype, position[jumps.index_]
    above = values > jumps.split
    leaving, returning = jnp.where(above[:, None], jumps.chance[:, ::-1], jumps.chance).T
    ends = jnp.cumsum(leaving)
    chosen = jnp.searchsorted(ends, jax.random.uniform(for_choice, (), dtype), method="compare_all")
    picked, chosen = jnp.arange(len(ends)) == chosen, jnp.minimum(chosen, len(ends) - 1)
    index = jumps.index_[chosen]
    shift = jumps.distance[chosen] * (
        1 + _DISTANCE_JITTER * jax.random.normal(for_distance, (), dtype)
    )
    shift = jnp.where(above[chosen], -shift, shift)
    # The same rule must lead back, so a jump has to cross the split.
    trying = picked.any() & ((values[chosen] + shift > jumps.split[chosen]) != above[chosen])

    steps = jnp.clip(jnp.round(2 * jnp.pi / step_size), 1, _MOST_STEPS)
    free = (jnp.arange(len(position)) != index).astype(dtype)
    momentum = (
        jax.random.normal(for_momentum, position.shape, dtype)
        .at[index]
        .set(shift / scale[index] / (steps * step_size))
    )
    side = jax.nn.one_hot(above.astype(jnp.int32), 2, dtype=dtype)

    def tally(chance: Array) -> Jumps:
        return jumps._replace(
            tried=jumps.tried + picked[:, None] * side,
            gained=jumps.gained + picked[:, None] * side * chance,
            visits=jumps.visits + side,
            sums=jumps.sums + side * values[:, None],
        )

    log_odds = jnp.log(returning[chosen] / leaving[chosen])
    return Launch(momentum, free, trying * steps, step_size, log_odds), tally
