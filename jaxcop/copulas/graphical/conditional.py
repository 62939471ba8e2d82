"""One day of a graphical copula, given one series' score.

Only the factors that come before the series are affected by what is given. Their shocks are drawn
by an independence sampler, run for every scenario at once, which proposes mostly from what Gaussian
pairs would give. The series' own shock then follows from the h-functions, and the rest are free.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm, t

from jaxcop_kernels.copulas.graphical import pair_network, pairs
from jaxcop_kernels.copulas.graphical.pair_network import Wiring
from jaxcop_kernels.copulas.graphical.pairs import Pairs, State
from jaxcop_kernels.distributions import t_proposal
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.execution import lanes

_STEPS = 40
# A t copula also puts mass on large shocks of either sign, so a share of the proposals is wide.
_WIDE_SHARE = 0.4
_WIDE_SD = 1.5


def _frozen(values: Pairs, state: State) -> Pairs:
    """Tomorrow's copula as a static one, so that scenarios can be filtered as if they were days."""
    return Pairs(0 * values.a, 0 * values.b, state.rho, values.nu)


@jit
def simulate(
    key: Array,
    wiring: Wiring,
    values: tuple[Pairs, Pairs],
    states: tuple[State, State],
    place: Array,
    rank: Array,
    given: Array,
) -> Array:
    """(paths, factors + stocks) scores.

    The series is at `place` in the shocks' order; `rank` is each factor's place.
    """
    both = tuple(map(_frozen, values, states))
    paths = len(given)
    factors = len(rank)
    stocks = both[1]
    if not stocks.a.size:  # any pairs stand in, since their density is then left out
        stocks = jax.tree.map(lambda leaf: jnp.tile(leaf[:1], (factors, 1)), both[0])
    column = jnp.maximum(place - factors, 0)[None]
    stock = jax.tree.map(lambda leaf: jnp.take(leaf, column, 1, mode="clip"), stocks)
    before = jnp.arange(factors) < place
    first = pairs.start(both[0], 2), pairs.start(stock, 2)
    loading = pair_network.loadings(wiring, both[0].rho[:, None], stock.rho[:, None])[0]
    direction = before * loading[jnp.where(place < factors, jnp.argmax(rank == place), factors)]
    size = jnp.sqrt((direction**2).sum())
    unit = direction / jnp.maximum(size, 1e-12)
    spread = jnp.sqrt(1 - size**2)

    def own_term(shocks: Array) -> tuple[Array, Array]:
        """The series' log copula density given the factors before it, and its own shock."""
        scores = pair_network.factors_from(wiring, both[0], first[0], shocks)
        earlier = jnp.where(rank < place, scores, jnp.nan)
        panels = jnp.stack([earlier, jnp.where(rank == place, given[:, None], earlier)])
        filtered = lanes(
            lambda panel: pair_network.filter_factors(wiring, both[0], first[0], panel), panels
        )
        last = pair_network.filter_stocks(stock, first[1], filtered.residual[0], given[:, None])
        without, with_it = filtered.log_density
        gain = with_it - without + last.log_density * (place >= factors)
        as_factor = filtered.residual[1, jnp.minimum(place, factors - 1)]
        return gain[:, 0], jnp.where(place < factors, as_factor, last.residual)[:, 0]

    def move(step: Array, kept: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        free = noise.normal(key, step + 1, (paths, factors), given.dtype)
        wide = noise.uniform(key, _STEPS + step + 1, (paths,), given.dtype) < _WIDE_SHARE
        heavy = t_proposal.sample(jax.random.fold_in(key, step), (paths,), given.dtype)
        near = size * given + spread * heavy
        free = free * jnp.where(wide[:, None] & before, _WIDE_SD, 1)
        along = jnp.where(wide, free @ unit, near)
        shocks = free + (along - free @ unit)[:, None] * unit
        gain, own = own_term(shocks)
        # Each part of the proposal over the shocks' own normal density.
        close = (size > 1e-12) * (t.logpdf(along, 4, size * given, spread) - norm.logpdf(along))
        far = (before * (norm.logpdf(shocks, 0, _WIDE_SD) - norm.logpdf(shocks))).sum(1)
        proposal = jnp.logaddexp(math.log(1 - _WIDE_SHARE) + close, math.log(_WIDE_SHARE) + far)
        weight = gain - proposal
        taken = jnp.log(noise.uniform(key, step + 1, (paths,), given.dtype)) < weight - kept[0]
        return (
            jnp.where(taken, weight, kept[0]),
            jnp.where(taken[:, None], shocks, kept[1]),
            jnp.where(taken, own, kept[2]),
        )

    nothing = jnp.full_like(given, -jnp.inf), jnp.zeros((paths, factors), given.dtype), given
    _, earlier, own = lax.fori_loop(0, _STEPS, move, nothing)
    shocks = noise.normal(key, 0, (paths, factors + both[1].a.shape[1]), given.dtype)
    shocks = shocks.at[:, :factors].set(earlier).at[:, place].set(own)
    return pair_network.step(wiring, values, pair_network.for_paths(states, paths), shocks)[1]
