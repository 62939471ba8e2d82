"""The linear recursion y' = coefficient y + drive, in each of its `forms`.

The parallel form combines the days in a tree.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop_kernels.numerics import backend, forms


def _step(_: None, y: Array, day: tuple[Array, Array]) -> Array:
    return day[0] * y + day[1]


def sequential(
    coefficient: Float[Array, "..."],
    drive: Float[Array, "days *row"],
    start: Float[Array, "..."],
    reverse: bool = False,
) -> tuple[Float[Array, "*row"], Float[Array, "days *row"]]:
    """`recur` by a scan."""
    scan = partial(lax.scan, reverse=reverse, unroll=backend.unrolled(forms.DAYS_A_TRIP))
    if jnp.ndim(coefficient) == drive.ndim and len(coefficient) > 1:
        return scan(lambda y, day: (_step(None, y, day), y), start, (coefficient, drive))
    fixed = coefficient[0] if jnp.ndim(coefficient) == drive.ndim else coefficient
    return scan(lambda y, today: (_step(None, y, (fixed, today)), y), start, drive)


def parallel(
    coefficient: Float[Array, "..."],
    drive: Float[Array, "days *row"],
    start: Float[Array, "..."],
    reverse: bool = False,
) -> tuple[Float[Array, "*row"], Float[Array, "days *row"]]:
    """`recur` by composing the days' affine maps."""
    if reverse:
        last, path = parallel(jnp.broadcast_to(coefficient, drive.shape)[::-1], drive[::-1], start)
        return last, path[::-1]

    def compose(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        return early[0] * late[0], late[0] * early[1] + late[1]

    slope, level = lax.associative_scan(
        compose, (jnp.broadcast_to(coefficient, drive.shape), drive)
    )
    after = slope * start + level
    return after[-1], jnp.concatenate([start[None], after[:-1]])


def solve(
    coefficient: Float[Array, "..."],
    drive: Float[Array, "days *row"],
    start: Float[Array, "..."],
    reverse: bool = False,
) -> tuple[Float[Array, "*row"], Float[Array, "days *row"]]:
    """The form that suits the device and the batch, from the last day back if `reverse`.

    `recur` has the cheaper derivative.
    """
    form = forms.chosen(math.prod(drive.shape[1:]), forms.TREE_STATES)
    solver = parallel if form == "parallel" and len(drive) else sequential
    return solver(coefficient, drive, start, reverse)


@partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _recur(
    coefficient: Array, drive: Array, start: Array, reverse: bool, kernel: bool
) -> tuple[Array, Array]:
    if forms.chosen(start.size, forms.TREE_STATES, kernel) != "kernel":
        return solve(coefficient, drive, start, reverse)
    from jaxcop_kernels.numerics import lane_scan

    days = jnp.broadcast_to(coefficient, drive.shape), drive
    return lane_scan.recur(_step, None, start, days, reverse)


@_recur.defjvp
def _recur_jvp(
    reverse: bool, kernel: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The derivative is the same recursion with another drive, so its loop stays as small as this
    one.
    """
    solved = _recur(*primals, reverse, kernel)
    return solved, solve(primals[0], tangents[1] + tangents[0] * solved[1], tangents[2], reverse)


def recur(
    coefficient: Float[Array, "..."],
    drive: Float[Array, "days *row"],
    start: Float[Array, "..."],
    reverse: bool = False,
    kernel: bool = False,
) -> tuple[Float[Array, "*row"], Float[Array, "days *row"]]:
    """y after the last day, and y before each.

    `coefficient` broadcasts against `drive`, which has days first. `kernel` allows that form, for
    (days, series) drives.
    """
    start = jnp.broadcast_to(start, drive.shape[1:]).astype(drive.dtype)
    return _recur(jnp.asarray(coefficient, drive.dtype), drive, start, reverse, kernel)
