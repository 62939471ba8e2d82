"""Simulating x from the recursions of `jaxcop_kernels.copulas.dcc.model`."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.distributions import mixing
from jaxcop_kernels.numerics import backend, noise
from jaxcop_kernels.numerics.unrolled_cholesky import Gaussian

_SHORT = 64
_WRITTEN_OUT = 8  # the most series whose Cholesky factor is written out


def _latest_news(recursion: dcc.Recursion, recent: Array, window: int) -> tuple[Array, Array]:
    """The (vectors, paths, series) news of the last of the `recent` days, and the vectors'
    weights.
    """
    if window:  # the earlier days' windows are not needed
        squares = sum(day**2 for day in recent)
        return recent * jnp.sqrt(1 / (squares + 1e-30)), jnp.full(window, recursion.weight)
    vectors, weights, _ = dcc.news(recursion, recent, window)
    return vectors[-1], weights[-1]


def _correlated(q: Array, shocks: Array) -> Array:
    """(series, paths) normals with the (series, series, paths) covariances, from standard ones."""
    if len(q) <= _WRITTEN_OUT:
        lower = Gaussian.of(q, shocks).lower
        return jnp.stack([sum(a * b for a, b in zip(row, shocks, strict=False)) for row in lower])
    matrices = jnp.moveaxis(q, -1, 0)
    # On a CPU, a batch waits for XLA's other workers, and for ever if they are in batches too.
    cholesky = jnp.linalg.cholesky
    roots = cholesky(matrices) if backend.accelerated() else lax.map(cholesky, matrices)
    return (roots * shocks.T[:, None]).sum(-1).T


def _carries_matrices(series: int, vectors: int, days: int) -> bool:
    """Whether factorising each path's own Q is less work than summing its news."""
    return days > _SHORT or (days > 1 and series <= _WRITTEN_OUT) or days * vectors > 10 * series


def path_bytes(series: int, vectors: int, days: int) -> int:
    """Roughly what one path carries from day to day: a matrix, or each earlier day's `vectors` of
    news.
    """
    carried = series if _carries_matrices(series, vectors, days) else days * vectors
    return 32 * series * (vectors + carried)


def simulate(
    key: PRNGKeyArray,
    recursion: dcc.Recursion,
    window: int,
    q: Float[Array, "series series"],
    recent: Float[Array, "window series"],
    nu: Array | None,
    paths: int,
    days: int,
) -> Float[Array, "days paths series"]:
    """Unit-variance x (days, paths, series), from tomorrow's Q and the last max(window, 1) days' x.

    A few days ahead, each path's Q is today's Q, the intercept, and a few outer products. A normal
    with that covariance is then a sum of one draw for each, and no path needs a factorisation of
    its own. Few series, or many days, are quicker with one.
    """
    for_mixing, for_days = jax.random.split(key)
    series = len(q)
    b = recursion.persistence
    dtype = q.dtype
    radius = (
        jnp.ones((days, paths, 1), dtype)
        if nu is None
        else jnp.sqrt(mixing.sample(for_mixing, nu, (days, paths, 1)) * (1 - 2 / nu))
    )
    recent = jnp.broadcast_to(recent[:, None], (len(recent), paths, series))
    inputs = jnp.arange(days), jax.random.split(for_days, (days, 3)), radius

    def direct(
        carry: tuple[Array, Array], today: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        """Paths run along the last axis here, where a CPU's vectors are."""
        q, recent = carry
        _, keys, radius = today
        normal = _correlated(q, noise.jax_normal(keys[0], (series, paths), dtype))
        x = radius.T * normal / jnp.sqrt(q.reshape(-1, paths)[:: series + 1])
        recent = jnp.concatenate([recent[1:], x[None]])
        vectors, weights = _latest_news(recursion, recent, window)
        fresh = sum(weights[k] * vectors[k, :, None] * vectors[k] for k in range(len(weights)))
        return (recursion.intercept[..., None] + fresh + b * q, recent), x

    empty = jnp.zeros((days, *_latest_news(recursion, recent, window)[0].shape), dtype)
    if _carries_matrices(series, empty.shape[1], days):
        first = jnp.broadcast_to(q[..., None], (series, series, paths)), recent.swapaxes(1, 2)
        return lax.scan(direct, first, inputs)[1].swapaxes(1, 2)

    def summed(
        carry: tuple[Array, Array], today: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        past, recent = carry
        day, keys, radius = today
        common = (
            b**day * q
            + jnp.where(jnp.arange(days) < day, b ** jnp.arange(days), 0).sum()
            * recursion.intercept
        )
        normal = noise.jax_normal(keys[0], (paths, series), dtype) @ jnp.linalg.cholesky(common).T
        variance = jnp.diag(common)
        if days > 1:
            normal += (past * noise.jax_normal(keys[1], (*past.shape[:-1], 1), dtype)).sum((0, 1))
            variance += (past**2).sum((0, 1))
        recent = jnp.concatenate([recent[1:], (radius * normal / jnp.sqrt(variance))[None]])
        vectors, weights = _latest_news(recursion, recent, window)
        return (
            (past * jnp.sqrt(b)).at[day].set(jnp.sqrt(weights)[:, None, None] * vectors),
            recent,
        ), recent[-1]

    return lax.scan(summed, (empty, recent), inputs)[1]
