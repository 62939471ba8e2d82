"""Exact draws from the components of a max-copula, as (rows, series) depths -log u."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcop_kernels.copulas.maximum.pairs import Components
from jaxcop_kernels.distributions import mixing, student_scores
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import log


def depth_at(score: Float[Array, "..."]) -> Float[Array, "..."]:
    """-log Phi(score), accurate in both tails."""
    tail = ndtr(-jnp.abs(score))
    return -jnp.where(score < 0, log(tail), jnp.log1p(-tail))


def elliptical(
    key: PRNGKeyArray,
    rows: int,
    common: Float[Array, " series"],
    own: Float[Array, " series"],
    group: Int[Array, " series"],
    nu: Array | None,
) -> Float[Array, "rows series"]:
    """A Gaussian or t copula in which each series loads on a `common` factor and on its `own`
    group's.
    """
    shocks = noise.normal(key, 0, (rows, 1 + 2 * len(group)), common.dtype)
    rest = jnp.sqrt(jnp.maximum(1 - common**2 - own**2, 0))
    x = common * shocks[:, :1] + own * shocks[:, 1 + group] + rest * shocks[:, 1 + len(group) :]
    if nu is not None:
        x = student_scores.to_score(nu, x * jnp.sqrt(mixing.sample(key, nu, (rows, 1))))
    return depth_at(x)


def _log_exponential(
    key: Array, stream: Array | int, shape: tuple[int, ...], dtype: jnp.dtype
) -> Array:
    return log(-log(noise.uniform(key, stream, shape, dtype)))


def _log_stable(key: Array, stream: Array | int, index: Array, shape: tuple[int, ...]) -> Array:
    """The log of a positive stable variable with Laplace transform exp(-t^index), by Kanter's
    (1975) formula.
    """
    angle = jnp.pi * noise.uniform(key, stream, shape, index.dtype)
    rest = jnp.maximum(1 - index, 1e-12)
    waiting = _log_exponential(key, stream + 1, shape, index.dtype)
    sines = (
        index * log(jnp.sin(index * angle))
        + rest * (log(jnp.sin(rest * angle)) - waiting)
        - log(jnp.sin(angle))
    )
    return sines / index


def gumbel(
    key: PRNGKeyArray,
    rows: int,
    between: Float[Array, ""],
    within: Float[Array, " groups"],
    group: Int[Array, " series"],
) -> Float[Array, "rows series"]:
    """The one-level hierarchical Gumbel copula, by nested frailties (McNeil, 2008).

    `within` is by group.
    """
    outer = _log_stable(key, 0, 1 / between, (rows, 1))
    inner = outer * within / between + _log_stable(key, 2, between / within, (rows, len(within)))
    own = _log_exponential(key, 4, (rows, len(group)), within.dtype)
    return jnp.exp((own - inner[:, group]) / within[group])


def clayton(
    key: PRNGKeyArray,
    rows: int,
    between: Float[Array, ""],
    within: Float[Array, " groups"],
    group: Int[Array, " series"],
) -> Float[Array, "rows series"]:
    """The same for Clayton's.

    A group's frailty is a tilted stable variable: a sum of pieces, each by rejection (Hofert,
    2011).
    """
    outer = jax.random.loggamma(key, 1 / between, (rows, 1), within.dtype)
    shape = rows, len(within)
    pieces = jnp.maximum(jnp.ceil(jnp.exp(outer)), 1)
    index = between / within

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stream, left, total = carry
        piece = (outer - log(pieces)) / index + _log_stable(key, stream, index, shape)
        taken = (left > 0) & (piece < _log_exponential(key, stream + 2, shape, within.dtype))
        return stream + 3, left - taken, jnp.where(taken, jnp.logaddexp(total, piece), total)

    first = jnp.int32(1), jnp.broadcast_to(pieces, shape), jnp.full(shape, -jnp.inf, within.dtype)
    inner = lax.while_loop(lambda carry: (carry[1] > 0).any(), attempt, first)[2]
    own = _log_exponential(key, 0, (rows, len(group)), within.dtype)
    return jax.nn.softplus(own - inner[:, group]) / within[group]


def combine(
    key: PRNGKeyArray, components: Components, c: Float[Array, ""], depths: list[Array]
) -> Float[Array, "rows series"]:
    """The larger of the two powered uniforms in each cell, or for a mixture one component a row."""
    if len(depths) == 1:
        return depths[0]
    if components.mixture:
        is_first = noise.uniform(key, 0, (len(depths[0]), 1), c.dtype) < c
        return jnp.where(is_first, depths[0], depths[1])
    return jnp.minimum(depths[0] / c, depths[1] / (1 - c))
