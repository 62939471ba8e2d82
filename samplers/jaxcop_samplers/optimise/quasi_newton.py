"""BFGS for many small, independent problems that one compiled function evaluates together.

Every call serves every unfinished problem: each either takes its step or shortens it. A vmapped
optimiser would instead make all problems wait for the slowest, in every line search and at the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps positions (some, size) and their problems' numbers to values and gradients."""

_LONGEST_STEP = 0.5
_REFRESH_EVERY = 30
# A minimum at a kink has no zero gradient. It is taken as found after this many calls with no gain.
_PATIENCE = 12


class Solution(NamedTuple):
    """The minimisers, their values, which of them met the tolerance, and the last estimate of the
    curvature.
    """

    position: np.ndarray
    value: np.ndarray
    converged: np.ndarray
    inverse_hessian: np.ndarray


def inverse_curvature(
    objective: Objective, position: np.ndarray, which: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """The inverse Hessian by differences of the gradient, made positive definite."""
    step = 1e-6
    columns = [
        objective(position + step * unit, which)[1] - at for unit in np.eye(position.shape[1])
    ]
    hessian = np.nan_to_num(np.stack(columns, -1) / step, nan=0, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((hessian + hessian.swapaxes(1, 2)) / 2)
    return (vectors / np.maximum(np.abs(values), 1e-3)[:, None]) @ vectors.swapaxes(1, 2)


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update. Where the slope did not flatten, reach twice as far next time instead."""
    bend = (step * change).sum(1)[:, None, None]
    weight = np.divide(1, bend, out=np.zeros_like(bend), where=bend > 1e-14)
    left = np.eye(step.shape[1]) - weight * step[:, :, None] * change[:, None, :]
    new = left @ inverse @ left.swapaxes(1, 2) + weight * step[:, :, None] * step[:, None, :]
    return np.where(bend > 1e-14, new, 2 * inverse)


def minimise(
    objective: Objective,
    start: np.ndarray,
    tolerance: float = 1e-8,
    calls: int = 600,
    inverse_hessian: np.ndarray | None = None,
) -> Solution:
    """Minimise each problem until a Newton step would gain less than `tolerance`.

    A guess at `inverse_hessian` saves the calls that would measure it at the start.
    """
    position = np.array(start, float)
    count, size = start.shape
    value, gradient = map(np.array, objective(position, np.arange(count)))
    length = np.ones(count)
    idle = np.zeros(count, int)
    inverse = np.zeros((count, size, size))
    live = np.flatnonzero(np.isfinite(value))
    for call in range(calls):
        if call == 0 and inverse_hessian is not None:
            inverse[:] = inverse_hessian
        elif call % _REFRESH_EVERY == 0 and len(live):
            inverse[live] = inverse_curvature(objective, position[live], live, gradient[live])
        direction = -np.einsum("bij,bj->bi", inverse[live], gradient[live])
        going = (-(direction * gradient[live]).sum(1) > 2 * tolerance) & (idle[live] < _PATIENCE)
        live = live[going]
        direction = direction[going]
        if not len(live):
            break
        longest = np.maximum(np.abs(direction).max(1), _LONGEST_STEP)
        step = direction * (length[live] * _LONGEST_STEP / longest)[:, None]
        new_value, new_gradient = objective(position[live] + step, live)
        better = np.isfinite(new_gradient).all(1) & (
            new_value <= value[live] + 1e-4 * (step * gradient[live]).sum(1)
        )
        idle[live] = np.where(better & (new_value < value[live] - tolerance), 0, idle[live] + 1)
        length[live] = np.where(better, np.minimum(4 * length[live], 1), length[live] / 4)
        moved = live[better]
        inverse[moved] = _updated(
            inverse[moved], step[better], new_gradient[better] - gradient[moved]
        )
        position[moved] += step[better]
        value[moved] = new_value[better]
        gradient[moved] = new_gradient[better]
    return Solution(position, value, np.isfinite(value) & ~np.isin(np.arange(count), live), inverse)
