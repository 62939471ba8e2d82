"""The linear recursion y' = coefficient y + drive, a day at a time or parallel in time.

A scan is the quicker on a CPU. On an accelerator each of its steps is a launch, so there the days
are combined in a tree instead.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop_kernels.numerics import backend


def sequential(
    coefficient: Float[Array, "..."],
    drive: Float[Array, "days *row"],
    start: Float[Array, "..."],
    reverse: bool = False,
) -> tuple[Float[Array, "*row"], Float[Array, "days *row"]]:
    """`recur` by a scan."""
    if jnp.ndim(coefficient) == drive.ndim and len(coefficient) > 1:
        return lax.scan(
            lambda y, day: (day[0] * y + day[1], y), start, (coefficient, drive), reverse=reverse
        )
    fixed = coefficient[0] if jnp.ndim(coefficient) == drive.ndim else coefficient
    return lax.scan(lambda y, today: (fixed * y + today, y), start, drive, reverse=reverse)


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
    """The backend's form, from the last day back if `reverse`.

    `recur` has the cheaper derivative.
    """
    return (parallel if backend.accelerated() and len(drive) else sequential)(
        coefficient, drive, start, reverse
    )


_recur = jax.custom_jvp(lambda coefficient, drive, start: solve(coefficient, drive, start))


@_recur.defjvp
def _recur_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The derivative is the same recursion with another drive, so its loop stays as small as this
    one.
    """
    solved = _recur(*primals)
    return solved, solve(primals[0], tangents[1] + tangents[0] * solved[1], tangents[2])


def recur(
    coefficient: Float[Array, "..."], drive: Float[Array, "days *row"], start: Float[Array, "..."]
) -> tuple[Float[Array, "*row"], Float[Array, "days *row"]]:
    """y after the last day, and y before each.

    `coefficient` broadcasts against `drive`, which has days first.
    """
    start = jnp.broadcast_to(start, drive.shape[1:]).astype(drive.dtype)
    return _recur(jnp.asarray(coefficient, drive.dtype), drive, start)
