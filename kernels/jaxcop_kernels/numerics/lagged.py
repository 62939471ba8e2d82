"""Recursions in several lags, parallel in time: what `linear` and `nonlinear` do for one lag.

Lags run along the first axis, newest first. A result is the value on each day, with days first.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop_kernels.numerics import backend, forms, linear, nonlinear
from jaxcop_kernels.numerics.nonlinear import D, P

Step = Callable[[P, Array, D], Array]
"""From the parameters, the lags and one row of the days, to that day's value.

It is elementwise in each lag.
"""


def lags(
    values: Float[Array, "days *row"], before: Float[Array, "lags ..."]
) -> Float[Array, "lags days *row"]:
    """(lag, day, ...): `values` one day back, two days back and so on, filled from `before`."""
    count = len(before)
    days = len(values)
    full = jnp.concatenate([before[::-1], values])
    shifted = [full[count - k - 1 : count - k - 1 + days] for k in range(count)]
    return jnp.stack(shifted) if count else jnp.zeros((0, *values.shape), values.dtype)


def _by_scan(step: Step[P, D], parameters: P, before: Array, days: D) -> tuple[Array, Array]:
    """The last lags, and each day's value."""

    def one_day(past: Array, day: D) -> tuple[Array, Array]:
        value = step(parameters, past, day)
        return jnp.concatenate([value[None], past[:-1]]), value

    return lax.scan(one_day, before, days, unroll=forms.DAYS_A_TRIP)


def _fills_the_card(before: Array) -> bool:
    """The parallel form's work grows with the cube of the lags."""
    states = before.size * len(before) ** 2
    return backend.accelerated() and forms.chosen(states, forms.TREE_STATES) == "scan"


def _solve(coefficients: Array, drive: Array, before: Array) -> Array:
    """Each day is an affine map of the lags, whose matrix has the constant as its last column."""
    if _fills_the_card(before):
        days = jnp.stack(jnp.broadcast_arrays(*coefficients, drive), 1)
        first = jnp.broadcast_to(before, (len(before), *drive.shape[1:])).astype(days.dtype)
        return _by_scan(lambda _, past, day: (day[:-1] * past).sum(0) + day[-1], None, first, days)[
            1
        ]
    count = len(before)
    shape = len(drive), count - 1, count + 1, *drive.shape[1:]
    newest = jnp.stack(jnp.broadcast_arrays(*coefficients, drive), 1)
    shift = jnp.eye(count - 1, count + 1, dtype=drive.dtype)
    older = lax.broadcast_in_dim(shift, shape, (1, 2))
    constant = lax.broadcasted_iota(int, (1, 1, *shape[2:]), 2) == count

    def compose(early: Array, late: Array) -> Array:
        products = (late[:, :, k, None] * early[:, None, k] for k in range(count))
        return sum(products, jnp.where(constant, late, 0))

    maps = lax.associative_scan(compose, jnp.concatenate([newest[:, None], older], 1))[:, 0]
    return sum((maps[:, k] * before[k] for k in range(count)), maps[:, count])


_recur = jax.custom_jvp(_solve)


@_recur.defjvp
def _recur_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The derivative is the same recursion with another drive."""
    path = _recur(*primals)
    moved = (a * b for a, b in zip(tangents[0], lags(path, primals[2]), strict=True))
    return path, _linear_in_drive(primals[0], sum(moved, tangents[1]), tangents[2])


def _linear_in_drive(coefficients: Array, drive: Array, before: Array) -> Array:
    """`_solve` in a form that JAX can transpose: the transpose is the recursion run backwards."""
    count = len(before)
    coefficients = jnp.stack([jnp.broadcast_to(one, drive.shape) for one in coefficients])
    nothing = jnp.zeros(before.shape, drive.dtype)

    def residual(path: Array) -> Array:
        return path - (coefficients * lags(path, nothing)).sum(0)

    def forwards(_: Callable[[Array], Array], drive: Array) -> Array:
        return _solve(coefficients, drive, nothing)

    def backwards(_: Callable[[Array], Array], drive: Array) -> Array:
        later = [lags(coefficients[k, ::-1], nothing)[k] for k in range(count)]
        return _solve(jnp.stack(later), drive[::-1], nothing)[::-1]

    given = (coefficients * lags(jnp.zeros(drive.shape, drive.dtype), before)).sum(0)
    return lax.custom_linear_solve(residual, drive + given, forwards, backwards)


def recur_linear(
    coefficients: Float[Array, "lags ..."],
    drive: Float[Array, "days *row"],
    before: Float[Array, "lags ..."],
) -> Float[Array, "days *row"]:
    """y = drive + the sum of each coefficient times its lag.

    A coefficient broadcasts against `drive`.
    """
    if len(before) == 1:
        return linear.recur(coefficients[0], drive, before[0])[1] * coefficients[0] + drive
    return _recur(coefficients, drive, before) if len(before) else drive


def _every_day(step: Step[P, D], parameters: P, past: Array, days: D) -> Array:
    return jax.vmap(step, (None, 1, 0))(parameters, past, days)


def _with_slopes(step: Step[P, D], parameters: P, past: Array, days: D) -> tuple[Array, Array]:
    """Each day's value, and its derivative in each lag."""
    moved, pull = jax.vjp(lambda past: _every_day(step, parameters, past, days), past)
    return moved, pull(jnp.ones_like(moved))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _newton(step: Step[P, D], parameters: P, before: Array, days: D) -> Array:
    def judged(path: Array, passes: Array) -> tuple[Array, ...]:
        past = lags(path, before)
        moved, slopes = _with_slopes(step, parameters, past, days)
        size = 1 + jnp.abs(moved) + jnp.abs(slopes * past).sum(0)
        obeys = nonlinear.within_rounding(moved - path, size)
        lost = jnp.isnan(moved[0]) & jnp.isnan(path)
        return (obeys | lost).all(), passes, path, moved - path, slopes

    def improve(guess: tuple[Array, ...]) -> tuple[Array, ...]:
        _, passes, path, miss, slopes = guess
        return judged(path + _solve(slopes, miss, jnp.zeros_like(before)), passes + 1)

    def by_scan(attempt: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return jnp.ones((), bool), *_by_scan(step, parameters, attempt[1], days)

    flat = jnp.broadcast_to(before[0], (len(jax.tree.leaves(days)[0]), *before.shape[1:]))
    settled, _, path, *_ = lax.while_loop(
        lambda guess: ~guess[0] & (guess[1] < nonlinear.MOST_PASSES),
        improve,
        judged(flat, jnp.zeros((), jnp.int32)),
    )
    # This runs once or not at all. Under `vmap`, a `cond` would always run the scan.
    return lax.while_loop(lambda attempt: ~attempt[0], by_scan, (settled, before, path))[2]


@_newton.defjvp
def _newton_jvp(
    step: Step[P, D], primals: tuple[P, Array, D], tangents: tuple[P, Array, D]
) -> tuple[Array, Array]:
    """Along the path that was found, the derivative is a linear recursion."""
    parameters, before, days = primals
    path = _newton(step, *primals)
    past = lags(path, before)
    drive = jax.jvp(
        lambda parameters, days: _every_day(step, parameters, past, days),
        (parameters, days),
        (tangents[0], tangents[2]),
    )[1]
    return path, _linear_in_drive(_with_slopes(step, parameters, past, days)[1], drive, tangents[1])


def recur(
    step: Step[P, D], parameters: P, before: Float[Array, "lags ..."], days: D
) -> Float[Array, "days ..."]:
    """y = step(parameters, lags, day), by Newton's method, or by a scan where that does not
    settle.
    """
    if len(before) > 1 and _fills_the_card(before):
        return _by_scan(step, parameters, before, days)[1]
    if len(before) > 1:
        return _newton(step, parameters, before, days)
    last, path = nonlinear.recur(
        lambda parameters, state, day: step(parameters, state[None], day),
        parameters,
        before[0],
        days,
    )
    return jnp.concatenate([path[1:], last[None]])
