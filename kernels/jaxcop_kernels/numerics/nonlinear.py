"""The recursion y' = step(y, day) of many independent scalars, in each of its `forms`.

The parallel form is Newton's method on all the days at once (Lim, Zhu, Selfridge and Kasim, 2024):
a pass is one elementwise step and one linear recursion. It stops when every day obeys the recursion
to within rounding, which is all that a scan achieves. If a few passes do not get there, the scan
runs after all. Passes always start from a flat path, so the result depends on the arguments alone.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop_kernels.numerics import backend, forms, linear
from jaxcop_kernels.numerics.arrays import in_any_lane
from jaxcop_kernels.numerics.forms import DAYS_A_TRIP

P = TypeVar("P")
D = TypeVar("D")
Step = Callable[[P, Array, D], Array]
"""From the parameters, a state and one row of the days, to the next state.

It is elementwise in the state.
"""

MOST_PASSES = 12
_ROUNDINGS = 8


def sequential(
    step: Step[P, D], parameters: P, start: Float[Array, "*state"], days: D
) -> tuple[Float[Array, "*state"], Float[Array, "days *state"]]:
    """`recur` by a scan."""
    unroll = backend.unrolled(DAYS_A_TRIP)
    return lax.scan(
        lambda state, day: (step(parameters, state, day), state), start, days, unroll=unroll
    )


def _every_day(step: Step[P, D], parameters: P, path: Array, days: D) -> Array:
    return jax.vmap(step, (None, 0, 0))(parameters, path, days)


def _with_slope(step: Step[P, D], parameters: P, path: Array, days: D) -> tuple[Array, Array]:
    """Each day's next state, and its derivative in the day's own."""
    return jax.jvp(
        lambda path: _every_day(step, parameters, path, days), (path,), (jnp.ones_like(path),)
    )


def within_rounding(miss: Float[Array, "..."], size: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Whether a step's miss is no more than rounding makes of terms this large.

    After an overflow it is not.
    """
    return (jnp.abs(miss) <= _ROUNDINGS * jnp.finfo(miss.dtype).eps * size) & (size < jnp.inf)


class _Guess(NamedTuple):
    """The (days + 1, ...) `states`, how far each step is from reaching the next, and its slope."""

    states: Array
    miss: Array
    slope: Array
    settled: Array
    passes: Array


def newton(
    step: Step[P, D], parameters: P, start: Float[Array, "*state"], days: D
) -> tuple[Array, Array, Array]:
    """The (days + 1, ...) states, whether they obey the recursion, and how many passes that
    took.
    """

    def judged(states: Array, passes: Array) -> _Guess:
        moved, slope = _with_slope(step, parameters, states[:-1], days)
        miss = moved - states[1:]
        size = 1 + jnp.abs(moved) + jnp.abs(slope * states[:-1])
        obeys = within_rounding(miss, size)
        # After a first step of NaN, as on a trajectory that has diverged, a scan gives NaN too.
        lost = jnp.isnan(moved[0]) & jnp.isnan(states[1:])
        return _Guess(states, miss, slope, (obeys | lost).all(), passes)

    def improve(guess: _Guess) -> _Guess:
        last, change = linear.parallel(guess.slope, guess.miss, jnp.zeros_like(start))
        return judged(guess.states + jnp.concatenate([change, last[None]]), guess.passes + 1)

    def unfinished(guess: _Guess) -> Array:
        return ~guess.settled & (guess.passes < MOST_PASSES)

    flat = jnp.broadcast_to(start, (len(jax.tree.leaves(days)[0]) + 1, *start.shape))
    last = lax.while_loop(unfinished, improve, judged(flat, jnp.zeros((), jnp.int32)))
    return last.states, last.settled, last.passes


def parallel(
    step: Step[P, D], parameters: P, start: Float[Array, "*state"], days: D
) -> tuple[Float[Array, "*state"], Float[Array, "days *state"]]:
    """`recur` by Newton's method, or by a loop over the days where that does not settle."""
    states, settled, _ = newton(step, parameters, start, days)

    length = len(states) - 1
    trips = -(-length // DAYS_A_TRIP)

    def some_days(trip: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index = jnp.minimum(trip * DAYS_A_TRIP + jnp.arange(DAYS_A_TRIP), length - 1)
        these = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], days)
        state, after = lax.scan(
            lambda state, day: (step(parameters, state, day),) * 2, carry[0], these, unroll=True
        )
        return state, lax.dynamic_update_index_in_dim(carry[1], after, trip, 0)

    empty = jnp.zeros((trips, DAYS_A_TRIP, *start.shape), states.dtype)
    needed = jnp.where(in_any_lane(~settled), trips, 0)
    scanned = lax.fori_loop(0, needed, some_days, (start, empty))[1].reshape(-1, *start.shape)
    states = jnp.where(settled, states, jnp.concatenate([start[None], scanned[:length]]))
    return states[-1], states[:-1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _in_form(
    form: forms.Form, step: Step[P, D], parameters: P, start: Array, days: D
) -> tuple[Array, Array]:
    if form == "kernel":
        from jaxcop_kernels.numerics import lane_scan

        return lane_scan.recur(step, parameters, start, days)
    return (parallel if form == "parallel" else sequential)(step, parameters, start, days)


@_in_form.defjvp
def _in_form_jvp(
    form: forms.Form, step: Step[P, D], primals: tuple[P, Array, D], tangents: tuple[P, Array, D]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Along the path that was found, the derivative is a linear recursion."""
    parameters, _, days = primals
    last, path = _in_form(form, step, *primals)
    slope = _with_slope(step, parameters, path, days)[1]
    drive = jax.jvp(
        lambda parameters, days: _every_day(step, parameters, path, days),
        (parameters, days),
        (tangents[0], tangents[2]),
    )[1]
    return (last, path), linear.solve(slope, drive, tangents[1])


def recur(
    step: Step[P, D], parameters: P, start: Float[Array, "*state"], days: D, kernel: bool = False
) -> tuple[Float[Array, "*state"], Float[Array, "days *state"]]:
    """The state after the last day, and that before each.

    `days` is a tree of arrays with days first. `kernel` says that `lane_scan` can take the step.
    """
    start = jnp.asarray(start)
    if not backend.accelerated() or len(jax.tree.leaves(days)[0]) <= 1:
        return sequential(step, parameters, start, days)
    form = forms.chosen(start.size, forms.NEWTON_STATES, kernel)
    return _in_form(form, step, parameters, start, days)
