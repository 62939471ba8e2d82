"""A recursion over days as one Pallas Mosaic GPU kernel, with a thread for each series.

It needs JAX 0.11 and a Hopper card or a later one. On a CPU it runs in Pallas's interpreter. A step
may not gather, draw random numbers or be differentiated, so the written adjoint serves.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxtyping import Float, PyTree

Step = Callable[[PyTree, Array, PyTree], Array]
_LANES = 128
_DAYS_A_TRIP = 8


def _kernel(
    step: Step, parameters: PyTree, start: Array, days: PyTree, reverse: bool, interpret: bool
) -> Float[Array, "days lanes"]:
    """The states before each day, for whole blocks of lanes and whole trips."""
    length, lanes = len(jax.tree.leaves(days)[0]), len(start)
    layout = plgpu.Layout.WG_STRIDED((_LANES,), vec_size=1)
    inputs, tree = jax.tree.flatten((parameters, start, days))

    def body(*refs: PyTree) -> None:
        *given, path = refs
        parameters, start, days = tree.unflatten(given)
        mine = pl.ds(lax.axis_index("block") * _LANES, _LANES)

        def load(ref: PyTree, *day: Array) -> Array:
            if len(ref.shape) == len(day):  # one value for all the lanes
                return ref[day]
            return plgpu.load(ref.at[*day, mine], layout=layout, optimized=False)

        own = jax.tree.map(load, parameters)

        def trip(number: Array, state: Array) -> Array:
            order = [number * _DAYS_A_TRIP + offset for offset in range(_DAYS_A_TRIP)]
            order = [length - 1 - day for day in order] if reverse else order
            # All the loads come first, so that their latencies overlap.
            rows = [jax.tree.map(lambda ref, day=day: load(ref, day), days) for day in order]
            states = []
            for row in rows:
                states.append(state)
                state = step(own, state, row)
            for day, before in zip(order, states, strict=True):
                path[day, mine] = before
            return state

        lax.fori_loop(0, length // _DAYS_A_TRIP, trip, load(start))

    return plgpu.kernel(
        body,
        out_type=jax.ShapeDtypeStruct((length, lanes), start.dtype),
        grid=(lanes // _LANES,),
        grid_names=("block",),
        interpret=plgpu.InterpretGPUParams() if interpret else None,
        # No memory is both read and written, so no barrier is needed.
        compiler_params=plgpu.CompilerParams(unsafe_no_auto_barriers=True),
    )(*inputs)


def recur(
    step: Step,
    parameters: PyTree,
    start: Float[Array, " series"],
    days: PyTree,
    *,
    reverse: bool = False,
    interpret: bool,
) -> tuple[Float[Array, " series"], Float[Array, "days series"]]:
    """`nonlinear.recur`. Parameters are (series,), and days are (days, series) or (days,)."""
    length, series = len(jax.tree.leaves(days)[0]), len(start)
    more_lanes = 0, -series % _LANES
    # The state after the last day is that before one more.
    spare = 1 + -(length + 1) % _DAYS_A_TRIP
    more_days = (spare, 0) if reverse else (0, spare)
    parameters, start = jax.tree.map(lambda leaf: jnp.pad(leaf, more_lanes), (parameters, start))
    days = jax.tree.map(lambda leaf: jnp.pad(leaf, (more_days, more_lanes)[: leaf.ndim]), days)
    path = _kernel(step, parameters, start, days, reverse, interpret)[:, :series]
    return (path[spare - 1], path[spare:]) if reverse else (path[length], path[:length])


def solve(
    coefficient: Float[Array, "days series"],
    drive: Float[Array, "days series"],
    start: Float[Array, " series"],
    reverse: bool = False,
    *,
    interpret: bool,
) -> tuple[Float[Array, " series"], Float[Array, "days series"]]:
    """`linear.solve`."""

    def step(_: None, y: Array, day: tuple[Array, Array]) -> Array:
        return day[0] * y + day[1]

    return recur(step, None, start, (coefficient, drive), reverse=reverse, interpret=interpret)
