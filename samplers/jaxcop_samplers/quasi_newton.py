"""BFGS for many small, independent problems that one compiled function evaluates together.

Every call serves every problem: each either takes its step or shortens it. A vmapped line search
would instead make all problems wait for the slowest at every iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps positions (problems, size) to values (problems,) and gradients (problems, size)."""

_LONGEST_STEP = 0.5
_REFRESH_EVERY = 25


class Solution(NamedTuple):
    """The minimisers, their values, and which of them met the tolerance."""

    position: np.ndarray
    value: np.ndarray
    converged: np.ndarray


def _inverse_curvature(objective: Objective, position: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The inverse Hessian by differences of the gradient, made positive definite."""
    step = 1e-6
    columns = [objective(position + step * unit)[1] - at for unit in np.eye(position.shape[1])]
    hessian = np.nan_to_num(np.stack(columns, -1) / step, nan=0, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((hessian + hessian.swapaxes(1, 2)) / 2)
    return (vectors / np.maximum(np.abs(values), 1e-3)[:, None]) @ vectors.swapaxes(1, 2)


def minimise(
    objective: Objective, start: np.ndarray, tolerance: float = 1e-8, calls: int = 400
) -> Solution:
    """Minimise each problem until a Newton step would gain less than `tolerance`."""
    position = np.array(start, float)
    value, gradient = objective(position)
    length, done = np.ones(len(position)), np.zeros(len(position), bool)
    identity, inverse = np.eye(position.shape[1]), np.zeros(())
    for call in range(calls):
        if call % _REFRESH_EVERY == 0:
            inverse = _inverse_curvature(objective, position, gradient)
            length[:] = 1
        direction = -np.einsum("bij,bj->bi", inverse, gradient)
        done |= -(direction * gradient).sum(1) < 2 * tolerance
        if (done | ~np.isfinite(value)).all():
            break
        longest = np.maximum(np.abs(direction).max(1), _LONGEST_STEP)
        step = np.nan_to_num(direction * (~done * length * _LONGEST_STEP / longest)[:, None])
        new_value, new_gradient = objective(position + step)
        better = ~done & np.isfinite(new_gradient).all(1)
        better &= new_value <= value + 1e-4 * (step * gradient).sum(1)

        change = np.where(better[:, None], new_gradient, 0) - np.where(better[:, None], gradient, 0)
        bend = (step * change).sum(1)
        weight = np.divide(1, bend, out=np.zeros_like(bend), where=bend > 1e-14)[:, None, None]
        left = identity - weight * step[:, :, None] * change[:, None, :]
        inverse = left @ inverse @ left.swapaxes(1, 2) + weight * step[:, :, None] * step[:, None, :]
        # Where the slope did not flatten, the function is not convex here: reach further next time.
        inverse[better & (bend <= 1e-14)] *= 2

        position[better] += step[better]
        value = np.where(better, new_value, value)
        gradient = np.where(better[:, None], new_gradient, gradient)
        length = np.where(better, np.minimum(4 * length, 1), length / 4)
    return Solution(position, value, done)
