"""One day of Rosenblatt's transform under a one-level hierarchical Gumbel or Clayton copula.

Given the outer frailty V, a group's distribution function is exp(-V s^index) up to a constant,
where s sums its series' inverse generators, from 0 for Gumbel and from 1 for Clayton. Its
derivatives are that times polynomials in V with positive coefficients. So
the groups' polynomials are multiplied, and V is integrated out term by term, all in logs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Float, Int

from jaxcop_kernels.copulas.maximum.simulation import depth_at
from jaxcop_kernels.copulas.rosenblatt import Conditionals


class _Seen(NamedTuple):
    """The logs of what the series so far have left."""

    earlier: Array  # (series + 1,): the earlier groups' polynomial in V
    earlier_sum: Array  # their part of the outer generator's argument
    coefficients: Array  # (largest group + 1,): the open group's
    own_sum: Array  # its s
    derivatives: Array  # how many series it has had, not in logs
    whole: Array  # `earlier` and `earlier_sum`, with the open group's part
    whole_sum: Array
    derivative: Array  # the copula's, by each series' inverse generator
    jacobian: Array


def _one(degree: int, dtype: jnp.dtype) -> Array:
    return jnp.full(degree + 1, -jnp.inf, dtype).at[0].set(0)


def _differentiated(coefficients: Array, order: Array, index: Array) -> Array:
    """The log a of the next order, where (-d/ds)^order of exp(-V s^index) is that function times
    the sum over k of a_k V^k s^(k index - order).
    """
    kept = jnp.log(jnp.maximum(order - index * np.arange(len(coefficients)), 0)) + coefficients
    raised = jnp.log(index) + jnp.roll(coefficients, 1).at[0].set(-jnp.inf)
    return jnp.logaddexp(kept, raised)


def _product(long: Array, short: Array) -> Array:
    """Of two polynomials with log coefficients, up to the degree of the `long` one."""
    rest = np.arange(len(long))[:, None] - np.arange(len(short))
    return logsumexp(jnp.where(rest >= 0, long[rest] + short, -jnp.inf), 1)


def _log_expm1(x: Array) -> Array:
    return x + jnp.log(-jnp.expm1(-x))


def archimedean(
    family: str,
    scores: Float[Array, " series"],
    between: Float[Array, ""],
    within: Float[Array, " series"],
    group: Int[Array, " series"],
    largest: int,
) -> Conditionals:
    """Those of series that stand group by group, in groups of at most `largest`.

    `within` is the parameter of each series' group. The work grows as the cube of the series.
    """
    gumbel = family == "gumbel"
    seen = ~jnp.isnan(scores)
    depth = depth_at(jnp.where(seen, scores, 0))
    if gumbel:
        inverse, slope = within * jnp.log(depth), (within - 1) * jnp.log(depth) + depth
    else:
        inverse, slope = _log_expm1(within * depth), (within + 1) * depth
    powers = jnp.arange(len(scores) + 1, dtype=scores.dtype)
    one, own_one = _one(len(scores), scores.dtype), _one(largest, scores.dtype)
    zero = jnp.zeros((), scores.dtype)
    empty = zero - np.inf if gumbel else zero
    stable = lax.scan(lambda a, order: (_differentiated(a, order, 1 / between), a), one, powers)[1]

    def moments(total: Array) -> Array:
        """log E[V^m exp(-V t)] for each m, where `total` is log t, or for Clayton log(1 + t)."""
        if gumbel:
            root = total / between
            return logsumexp(stable + powers * root, 1) - powers * total - jnp.exp(root)
        return gammaln(1 / between + powers) - gammaln(1 / between) - (1 / between + powers) * total

    def step(old: _Seen, at: tuple[Array, ...]) -> tuple[_Seen, Conditionals]:
        opens, present, index, inverse, slope = at
        opened = _Seen(old.whole, old.whole_sum, own_one, empty, zero, *old[5:])
        old = jax.tree.map(lambda *either: jnp.where(opens, *either), opened, old)
        s = jnp.logaddexp(old.own_sum, inverse)
        total = jnp.logaddexp(old.earlier_sum, index * s if gumbel else _log_expm1(index * s))
        expected = moments(total)
        order = old.derivatives
        following = _differentiated(old.coefficients, order, index)
        exponents = index * powers[: largest + 1] - order
        below = logsumexp(_product(old.earlier, old.coefficients + exponents * s) + expected)
        whole = _product(old.earlier, following + (exponents - 1) * s)
        ends = whole, total, logsumexp(whole + expected), old.jacobian + slope
        new = _Seen(old.earlier, old.earlier_sum, following, s, order + 1, *ends)
        cdf = jnp.where(present, jnp.exp(below - old.derivative), jnp.nan)
        new = jax.tree.map(lambda *either: jnp.where(present, *either), new, old)
        return new, Conditionals(cdf, old.derivative + old.jacobian)

    first = _Seen(one, empty, own_one, empty, zero, one, empty, zero, zero)
    opens = jnp.diff(group, prepend=-1) > 0
    by_series = opens, seen, between / within, inverse, slope + jnp.log(within)
    return lax.scan(step, first, by_series)[1]
