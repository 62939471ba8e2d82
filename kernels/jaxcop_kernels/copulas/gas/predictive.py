"""One day of the GAS factor copula with its latent variables integrated out.

Given the loadings, a group's density depends on the data through a few sums. The factor z is
integrated on a grid that adapts to its posterior, and at each of its nodes every group's log zeta
is integrated on a grid about its own mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcop_kernels.copulas.gas import extra_predictive
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas import sectors as gas_sectors
from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.distributions.mixing_posterior import MixingPosterior, sinh_grid
from jaxcop_kernels.numerics.arrays import log

_FACTOR_GRID = sinh_grid(-2.0, 2.0, 25)


class Sums(NamedTuple):
    """Sums over a group's observed series, with c = cosh(f / 2) and s = sinh(f / 2)."""

    count_: Array
    ccxx: Array
    ccx: Array
    cc: Array
    csx: Array
    cs: Array
    ss: Array
    log_scale: Array


def sums(
    x: Float[Array, "*days series"],
    state: Float[Array, "... series"],
    seen: Float[Array, "*days series"],
    member: Float[Array, "series groups"],
    sector_state: Array | None = None,
) -> Sums:
    """The sums of quantiles `x` and states f along their last axis, by the groups in `member`.

    A group's own factor, integrated out, only changes the inner product that they are taken in.
    """
    c, s = gas_sectors.hyperbolic(state)
    pairs = (c * x, c * x), (c * x, c), (c, c), (c * x, s), (c, s), (s, s)
    if sector_state is None:
        return Sums(
            *(part @ member for part in (seen, *(seen * u * v for u, v in pairs), seen * log(c)))
        )
    wide, own = gas_sectors.hyperbolic(sector_state)
    precision = 1 + (seen * own**2) @ member
    products = (
        (seen * wide**2 * u * v) @ member
        - ((seen * wide * own * u) @ member) * ((seen * wide * own * v) @ member) / precision
        for u, v in pairs
    )
    return Sums(
        seen @ member, *products, (seen * jnp.log(c * wide)) @ member - jnp.log(precision) / 2
    )  # type: ignore[call-arg]


def mixing_posterior(
    total: Sums,
    factor: Float[Array, "..."],
    nu: Float[Array, " groups"],
    gamma: Float[Array, " groups"],
) -> MixingPosterior:
    """The prior of log zeta times the group's normal densities, less their log c and log 2 pi."""
    rest = gamma * total.ccx - factor**2 * total.ss / 2
    products = total.ccxx, factor * total.csx, gamma**2 * total.cc, factor * gamma * total.cs
    return MixingPosterior.of(Gig.inverse_gamma(nu), total.count_, *products, rest)


def _parabola(nodes: Array, values: Array) -> tuple[Array, Array]:
    """The peak and standard deviation of the parabola through the three highest nodes."""
    first = jnp.clip(jnp.argmax(values) - 1, 0, len(nodes) - 3)
    x, y = (lax.dynamic_slice_in_dim(part, first, 3) for part in (nodes, values))
    left = (y[1] - y[0]) / (x[1] - x[0])
    right = (y[2] - y[1]) / (x[2] - x[1])
    bend = jnp.maximum(2 * (left - right) / (x[2] - x[0]), 0.5)
    return jnp.clip((x[0] + x[1]) / 2 + left / bend, x[0], x[2]), lax.rsqrt(bend)


def integrate(
    key: PRNGKeyArray,
    x: Float[Array, " series"],
    state: Float[Array, " series"],
    seen: Float[Array, " series"],
    member: Float[Array, "series groups"],
    shape: tuple[Array, Array] | None,
    sector_state: Array | None = None,
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, " groups"]]:
    """The log density of a day's quantiles `x`, and a draw of z and each log zeta given them.

    `shape` is (nu, gamma) by group, or None for the Gaussian family. The density omits a factor
    of (2 pi)^(-1/2) a series, which cancels against the margins' in a copula.
    """
    for_factor, for_mixing = jax.random.split(key)
    total = sums(x, state, seen, member, sector_state)
    log_scale = total.log_scale.sum()
    precision = 1 + total.ss.sum()
    if shape is None:
        mean = total.csx.sum() / precision
        value = (mean**2 * precision - total.ccxx.sum() - jnp.log(precision)) / 2
        factor = mean + jax.random.normal(for_factor, (), x.dtype) * lax.rsqrt(precision)
        return log_scale + value, factor, jnp.zeros_like(total.cc)

    nodes, log_weights = (jnp.asarray(part, x.dtype) for part in _FACTOR_GRID)

    def given(at: Array) -> MixingPosterior:
        return mixing_posterior(total, at[:, None], *shape).flattened()

    def with_prior(at: Array, integrals: Array) -> Array:
        return integrals.reshape(len(at), -1).sum(1) - (at**2 + jnp.log(2 * jnp.pi)) / 2

    def refine(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        """Laplace's approximation is enough to place the grid."""
        at = guess[0] + guess[1] * nodes
        density = given(at)
        mode, sd = density.mode()
        return _parabola(at, with_prior(at, density.log_density(mode) + log(sd)))

    typical = jnp.sqrt((total.ccxx / jnp.maximum(total.cc, 1)).clip(1))
    start = ((total.csx - shape[1] * total.cs) / typical).sum() / precision
    centre, width = lax.fori_loop(0, 2, refine, (start, jnp.ones_like(start)))
    at = centre + width * nodes
    terms = with_prior(at, given(at).log_integral()) + log_weights + jnp.log(width)
    factor = at[jax.random.categorical(for_factor, terms)]
    log_mixing = mixing_posterior(total, factor, *shape).sample(for_mixing)
    return log_scale + logsumexp(terms), factor, log_mixing


def filter_day(
    key: PRNGKeyArray,
    parameters: gas.Parameters,
    curve: tabulated.Curve | None,
    state: Float[Array, "*levels series"],
    scores: Float[Array, " series"],
    group: Int[Array, " series"],
) -> tuple[Float[Array, "*levels series"], dict[str, Array], Float[Array, ""]]:
    """The next state, the latent variables that led to it, and the day's log copula density."""
    seen = (~jnp.isnan(scores)).astype(state.dtype)
    scores = jnp.nan_to_num(scores)
    member = jax.nn.one_hot(group, len(parameters.nu), dtype=state.dtype)
    x = scores
    margins = scores**2 / 2
    shape = None
    if curve is not None:
        shape = parameters.nu, parameters.gamma
        x = tabulated.quantile(curve, scores, group)
        margins = margins + tabulated.log_slope(curve, scores, group)
    second = parameters.sectors
    state, own = (state, None) if second is None else state
    given = key, x, state, seen, member, shape
    log_density, factor, log_mixing = (
        integrate(*given, own)
        if parameters.w is None or own is None
        else extra_predictive.integrate(*given, own, parameters.w)
    )
    y = x if curve is None else gas.standardise(x, parameters.gamma, log_mixing, group)
    moved = parameters.recursion(group).step(state, y, factor, seen)
    latent = {"factor": factor, "log_mixing": log_mixing}
    if second is not None and own is not None:
        e = gas_sectors.residual(state, y, factor)
        shocks = jax.random.normal(jax.random.fold_in(key, 2), log_mixing.shape, y.dtype)
        latent["sector"] = gas_sectors.factors(own, e, shocks, seen, member)[0]
        moved = jnp.stack([moved, second.step(own, e, latent["sector"][group], seen)])
    return moved, latent, log_density + (seen * margins).sum()
