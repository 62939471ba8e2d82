"""Optax's L-BFGS for a batch of problems that are too large for a dense Hessian.

As in `quasi_newton`, every call of the objective either takes a problem's step or shortens it, so
the objective is compiled once, and a problem that has finished costs nothing more.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.optimise.quasi_newton import Objective

_DIRECTIONS = optax.scale_by_lbfgs(memory_size=20)
_PATIENCE = 3
# Batches are padded to a multiple of this, so that small ones share a compilation.
_STRIDE = 4


@quick_jit
def _first_memory(position: Array) -> PyTree:
    return jax.vmap(_DIRECTIONS.init)(position)


@quick_jit
def _directions(
    memory: PyTree, position: Array, gradient: Array, moved: Array
) -> tuple[Array, PyTree]:
    """Each problem's next direction. Those that did not move keep their memory."""

    def one(memory: PyTree, position: Array, gradient: Array, moved: Array) -> tuple[Array, PyTree]:
        direction, new = _DIRECTIONS.update(gradient, memory, position)
        return -direction, jax.tree.map(lambda *two: jnp.where(moved, *two), new, memory)

    return jax.vmap(one)(memory, position, gradient, moved)


def compile_for(size: int) -> None:
    """Compile the steps of a few problems of this size."""
    position = np.ones((_STRIDE, size))
    _directions(_first_memory(position), position, position, np.ones(_STRIDE, bool))


def minimise(
    objective: Objective,
    start: np.ndarray,
    tolerance: float,
    calls: int = 400,
    longest: float = 0.3,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The minimisers, their values, and which settled: a few steps running gained less than
    `tolerance`.

    No step moves a coordinate by more than `longest`.
    """
    position = np.array(start, float)
    count = len(start)
    value, gradient = map(np.array, objective(position, np.arange(count)))
    rows = np.arange(count + -count % _STRIDE) % count
    memory = _first_memory(position[rows])
    direction = np.zeros_like(position)
    length = np.ones(count)
    idle = np.zeros(count, int)
    moved = np.ones(count, bool)
    for _ in range(calls):
        live = np.flatnonzero(np.isfinite(value) & (idle < _PATIENCE))
        if not len(live):
            break
        fresh, memory = _directions(memory, position[rows], gradient[rows], moved[rows])
        direction = np.where(moved[:, None], np.nan_to_num(fresh)[:count], direction)
        downhill = np.where((direction * gradient).sum(1) > 0, -length, length)
        step = (
            direction * (downhill / np.maximum(np.abs(direction).max(1) / longest, 1))[:, None]
        )[live]
        new_value, new_gradient = objective(position[live] + step, live)
        promised = -(step * gradient[live]).sum(1)
        better = np.isfinite(new_gradient).all(1) & (new_value <= value[live] - 1e-4 * promised)
        idle[live] = np.where(promised < tolerance, idle[live] + 1, 0)
        length[live] = np.where(better, 1, length[live] / 4)
        moved = np.isin(np.arange(count), live[better])
        position[moved] += step[better]
        value[moved] = new_value[better]
        gradient[moved] = new_gradient[better]
    return position, value, np.isfinite(value) & (idle >= _PATIENCE)
