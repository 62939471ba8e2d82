"""One day of a graphical copula, given the scores of some series.

The model turns independent normal shocks into scores, the factors' first. A given series' threshold
is one for its own shock, by the h-functions of the shocks before it. Those are drawn by tempering,
weighted by the density or the chance of the thresholds. The other stocks' shocks are free.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Float, Int

from jaxcop_kernels.copulas.graphical import pair_network, pairs
from jaxcop_kernels.copulas.graphical.pair_network import Wiring
from jaxcop_kernels.copulas.graphical.pairs import Pairs, State
from jaxcop_kernels.distributions import truncated
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_kernels.smc import tempering
from jaxcop_samplers.execution import lanes

_NEAR_THE_LIMIT = SCORE_LIMIT - 1e-3
# Shocks stop at the score limit. If for that reason more than this share of the paths miss a given
# score by so much, it is out of the model's reach.
_MOST_MISSING, _MISS = 0.02, 0.01
Draw = tuple[Wiring, tuple[Pairs, Pairs], tuple[State, State]]


class Given(NamedTuple):
    """Some series' rising places among the shocks, with their part of the `Shocks`."""

    places: Int[AnyArray, " given"]
    scores: Float[AnyArray, " given"]
    sides: Float[AnyArray, " given"] | None


def _frozen(values: Pairs, state: State) -> Pairs:
    """Tomorrow's copula as a static one, so that scenarios can be filtered as if they were days."""
    return Pairs(0 * values.a, 0 * values.b, state.rho, values.nu)


def _scores(draw: Draw, shocks: Float[Array, "paths series"]) -> Float[Array, "paths series"]:
    wiring, values, states = draw
    return pair_network.step(wiring, values, pair_network.for_paths(states, len(shocks)), shocks)[1]


def _own_shocks(
    given: Given, ends: Array, log_copula: Array, normals: Array
) -> tuple[Array, Array]:
    """Shocks at the `ends` that the thresholds set for them, or beyond, and their log weights."""
    log_density = log_copula + norm.logpdf(given.scores)
    if given.sides is None:
        return ends, log_density
    shocks, log_chance = truncated.tail(normals, ends, given.sides)
    # Where the h-function stops at the score limit, the density still leads to likelier shocks.
    stopped = given.sides * ends > _NEAR_THE_LIMIT
    return shocks, jnp.where(stopped, jnp.minimum(log_chance, log_density), log_chance)


def _misses(given: Given, by_place: Float[Array, "paths series"]) -> Array:
    gaps = given.scores - by_place[:, given.places]
    return ((jnp.abs(gaps) if given.sides is None else given.sides * gaps) > _MISS).any(1)


@partial(jit, static_argnames="paths")
def given_series(
    key: Array, draw: Draw, rank: Array, factors: Given, stocks: Given, paths: int
) -> tuple[Float[Array, "paths series"], Float[Array, ""]]:
    """The factors' and then the stocks' scores, and the log density or chance of what is given.

    `rank` is each factor's place among the shocks.
    """
    wiring, values, states = draw
    edges, hung = map(_frozen, values, states)
    count = len(rank)
    first = pairs.start(edges, 2)

    def one_factor(shocks: Array, given: Given) -> tuple[Array, Array]:
        scores = pair_network.factors_from(wiring, edges, first, shocks)
        earlier = jnp.where(rank < given.places, scores, jnp.nan)
        panels = jnp.stack([earlier, jnp.where(rank == given.places, given.scores, earlier)])
        filtered = lanes(partial(pair_network.filter_factors, wiring, edges, first), panels)
        without, with_it = filtered.log_density[..., 0]
        ends = filtered.residual[1, given.places, :, 0]
        own, log_weight = _own_shocks(given, ends, with_it - without, shocks[:, given.places])
        return shocks.at[:, given.places].set(own), log_weight

    def drawn(normals: Array) -> tuple[Array, Array]:
        """The log weights, and the shocks of every factor and of the given stocks."""
        shocks, log_weight = normals[:, :count], jnp.zeros(paths, normals.dtype)
        if len(factors.places):
            shocks, terms = lax.scan(one_factor, shocks, factors)
            log_weight += terms.sum(0)
        if len(stocks.places):
            some = jax.tree.map(lambda leaf: leaf[:, stocks.places - count], hung)
            residuals = shocks.clip(-SCORE_LIMIT, SCORE_LIMIT).T[..., None]
            scores = jnp.tile(stocks.scores, (paths, 1))
            last = pair_network.filter_stocks(some, pairs.start(some, 2), residuals, scores)
            own, terms = _own_shocks(stocks, last.residual, last.log_density, normals[:, count:])
            shocks, log_weight = jnp.hstack([shocks, own]), log_weight + terms.sum(1)
        return log_weight, shocks

    dtype = factors.scores.dtype
    size = count + (stocks.sides is not None) * len(stocks.places)
    normals, log_chance = tempering.sample(
        jax.random.fold_in(key, 1), lambda normals: drawn(normals)[0], paths, size, dtype
    )
    shocks = noise.normal(key, 0, (paths, count + hung.a.shape[1]), dtype)
    places = jnp.concatenate([jnp.arange(count), stocks.places])
    scores = _scores(draw, shocks.at[:, places].set(drawn(normals)[1]))
    by_place = jnp.hstack([scores[:, jnp.argsort(rank)], scores[:, count:]])
    missing = (_misses(factors, by_place) | _misses(stocks, by_place)).mean()
    return scores, jnp.where(missing > _MOST_MISSING, jnp.nan, log_chance)


@jit
def given_common_factor(
    key: Array, draw: Draw, given: Float[Array, " paths"]
) -> Float[Array, "paths series"]:
    """The same scores, given the mix of the factors' shocks that the average series loads on."""
    wiring, _, states = draw
    loadings = pair_network.loadings(wiring, states[0].rho[:, None], states[1].rho[:, None])[0]
    mean = jnp.pad(loadings.mean(0), (0, len(loadings) - loadings.shape[1]))
    unit = mean / jnp.linalg.norm(mean)
    shocks = noise.normal(key, 0, (len(given), len(unit)), given.dtype)
    return _scores(draw, shocks + (given - shocks @ unit)[:, None] * unit)
