"""A recursion over days as one Pallas Mosaic GPU kernel, with a thread for each series.

It needs JAX 0.11 and a Hopper card or a later one. On a CPU it runs in Pallas's interpreter. A step
may not gather, draw random numbers or be differentiated, so the written adjoint serves.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxtyping import Float

from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray

P = TypeVar("P")
D = TypeVar("D")
_LANES = 128
_DAYS_A_TRIP = 8


def _interpreter() -> "plgpu.InterpretGPUParams | None":
    return plgpu.InterpretGPUParams() if backend.platform() == "cpu" else None


def _kernel(
    step: Callable[[P, Array, D], Array], parameters: P, start: Array, days: D, reverse: bool
) -> Float[Array, "days lanes"]:
    """The states before each day, for whole blocks of lanes and whole trips."""
    length, lanes = len(jax.tree.leaves(days)[0]), len(start)
    layout = plgpu.Layout.WG_STRIDED((_LANES,), vec_size=1)
    inputs, tree = jax.tree.flatten((parameters, start, days))

    def body(*refs: AnyArray) -> None:
        *given, path = refs
        parameters, start, days = tree.unflatten(given)
        mine = pl.ds(lax.axis_index("block") * _LANES, _LANES)

        def load(ref: AnyArray, *day: Array) -> Array:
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
        interpret=_interpreter(),
        # No memory is both read and written, so no barrier is needed.
        compiler_params=plgpu.CompilerParams(unsafe_no_auto_barriers=True),
    )(*inputs)


def recur(
    step: Callable[[P, Array, D], Array],
    parameters: P,
    start: Float[Array, " series"],
    days: D,
    reverse: bool = False,
) -> tuple[Float[Array, " series"], Float[Array, "days series"]]:
    """`nonlinear.recur`. Parameters are (series,), and days are (days, series) or (days,)."""
    length, series = len(jax.tree.leaves(days)[0]), len(start)
    more_lanes = 0, -series % _LANES
    # The state after the last day is that before one more.
    spare = 1 + -(length + 1) % _DAYS_A_TRIP
    more_days = (spare, 0) if reverse else (0, spare)

    def by_lane(leaf: Array) -> Array:
        return jnp.pad(jnp.broadcast_to(leaf, (series,)).astype(start.dtype), more_lanes)

    def by_day(leaf: Array) -> Array:
        return jnp.pad(leaf.astype(start.dtype), (more_days, more_lanes)[: leaf.ndim])

    parameters, start = jax.tree.map(by_lane, (parameters, start))
    days = jax.tree.map(by_day, days)
    path = _kernel(step, parameters, start, days, reverse)[:, :series]
    return (path[spare - 1], path[spare:]) if reverse else (path[length], path[:length])
