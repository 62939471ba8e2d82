"""The least variance or CVaR of many days at once, on an accelerator.

Every day's problem has the same shapes: a series that cannot be held has both its bounds at 0.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.portfolio.limits import Limits
from jaxcop_kernels.numerics import interior_point
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.interior_point import Program, Solution
from jaxcop_samplers import execution

# Roughly what one entry of a program's rows takes on the device.
_BYTES_AN_ENTRY = 40
# A backtest and its replay would each count on the same free memory.
_ONE_AT_A_TIME = threading.Lock()


class Constraints(NamedTuple):
    """Weights that sum to 1 lie between `low` and `high`, and have `rows @ weights >= ends`."""

    low: Float[AnyArray, " series"]
    high: Float[AnyArray, " series"]
    rows: Float[AnyArray, "rows series"]
    ends: Float[AnyArray, " rows"]

    @classmethod
    def of(
        cls,
        limits: Limits,
        columns: np.ndarray,
        series: int,
        means: np.ndarray,
        target: float | None,
    ) -> "Constraints":
        """Limits with no charges, and any `target` for the mean, on assets that are these `columns`
        of so many series.
        """
        own, ends = np.vstack([limits.low, limits.high, limits.other_rows]), limits.other_ends
        if target is not None:
            own, ends = np.vstack([own, means]), np.append(ends, target)
        wide = np.zeros((len(own), series))
        wide[:, columns] = own
        return cls(wide[0], wide[1], wide[2:], ends)

    def padded(self, count: int) -> "Constraints":
        """With `count` rows, of which the new ones always hold."""
        if not (more := count - len(self.ends)):
            return self
        rows = np.pad(self.rows, ((0, more), (0, 0)))
        return self._replace(rows=rows, ends=np.append(self.ends, -np.ones(more)))


def _within(limits: Constraints) -> tuple[Program, Array]:
    """The program that has these constraints and no objective, and weights to start from."""
    low, high, rows, ends = limits
    free = low < high
    unit = jnp.diag(free.astype(float))
    norms = jnp.abs(rows).max(1)
    norms = jnp.where(norms > 0, norms, 1)
    rows = jnp.vstack([jnp.ones(len(low)), unit, -unit, rows / norms[:, None]])
    bounds = jnp.where(free, jnp.stack([low, -high]), -1).ravel()
    ends = jnp.concatenate([jnp.ones(1), bounds, ends / norms])
    start = low + (high - low) * (1 - low.sum()) / jnp.maximum((high - low).sum(), 1e-300)
    return Program(None, jnp.zeros(len(low)), rows, ends, jnp.full(len(ends), np.inf), free), start


def _typical(variances: Float[Array, " series"], limits: Constraints) -> Array:
    """Their mean over the series that can be held, or 1 if none of those moves."""
    mean = variances.mean(where=(limits.low != 0) | (limits.high != 0))
    return jnp.where(mean > 0, mean, 1)


def least_variance(covariance: Float[Array, "series series"], limits: Constraints) -> Solution:
    """One day's weights."""
    program, start = _within(limits)
    quadratic = covariance / _typical(jnp.diag(covariance), limits)
    return interior_point.solve(program._replace(quadratic=quadratic), start)


def least_cvar(
    returns: Float[Array, "scenarios series"], limits: Constraints, level: float, penalty: float
) -> Solution:
    """One day's weights, by Rockafellar and Uryasev's program, whose last variable is the VaR.

    Weights that sum to 1 have sizes that sum to 1 plus twice the short ones, which the `penalty`
    therefore prices as shortfalls from 0.
    """
    count, series = returns.shape
    program, start = _within(limits)
    returns = returns.astype(float)
    unit = jnp.sqrt(_typical(returns.var(0), limits))
    returns /= unit
    shorts = series if penalty else 0
    rows = [
        jnp.pad(program.rows, ((0, 0), (0, 1))),
        jnp.pad(returns, ((0, 0), (0, 1)), constant_values=1),
        jnp.eye(shorts, series + 1),
    ]
    prices = [jnp.full(count, 1 / (level * count)), jnp.full(shorts, 2 * penalty / unit)]
    program = Program(
        None,
        jnp.append(program.linear, 1),
        jnp.vstack(rows),
        jnp.pad(program.ends, (0, count + shorts)),
        jnp.concatenate([program.prices, *prices]),
        jnp.append(program.free, True),
    )
    losses = -returns @ start
    var = losses.mean() - jax.scipy.special.ndtri(level) * losses.std()
    solution = interior_point.solve(program, jnp.append(start, var))
    return solution._replace(x=solution.x[:-1])


def solved(
    tables: Sequence[AnyArray], limits: Sequence[Constraints], **cvar: Any
) -> list[np.ndarray | None]:
    """Each day's weights, or None where they are not certified as optimal.

    `tables` are covariances; or, given the `level` and `penalty` of the `cvar`, scenarios.
    """
    # The last day fills the batch up to a power of two, so that few sizes are compiled.
    days = np.minimum(np.arange(1 << (len(tables) - 1).bit_length()), len(tables) - 1)
    most = max(len(one.ends) for one in limits)
    padded = [limits[day].padded(most) for day in days]
    length, series = tables[0].shape
    function: Callable[..., Solution] = least_cvar if cvar else least_variance
    with _ONE_AT_A_TIME:
        solutions = execution.mapped(
            function,
            (
                execution.stacked([tables[day] for day in days]),
                Constraints(*map(np.stack, zip(*padded, strict=True))),
            ),
            bytes_each=_BYTES_AN_ENTRY * (length + 3 * series + most) * series,
            **cvar,
        )
    return [
        np.asarray(solutions.x[day]) if solutions.optimal[day] else None
        for day in range(len(tables))
    ]
