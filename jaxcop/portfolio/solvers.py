"""The optimisation problems, on (scenarios, assets) returns. Each gives weights.

The solvers are slow to load, so each is imported where it is first needed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy

from jaxcop.core.errors import InputError, warn
from jaxcop.portfolio import active_set
from jaxcop.portfolio.limits import Limits
from jaxcop.risk.measures import var_and_cvar

if TYPE_CHECKING:
    import highspy

# The search for the least VaR narrows the tail by this factor a round.
_NARROWING = 0.4
_ROUNDS = 7
# The largest infeasibility of an exact solution of a linear program, and of a usable one.
_EXACT = 1e-6
_NEARLY = 1e-4
_HIGHS: dict[str, int | str] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,
}


def _failed(status: object) -> InputError:
    return InputError(
        f"The solver stopped with the status {status}. Look for extreme returns, or loosen the "
        "limits."
    )


def inexact(sign: str) -> str:
    """The warning for a solution that falls short of the solver's tolerances."""
    return (
        f"The solver reached only an approximate optimum ({sign}), so the weights may be a little "
        "off. Look for assets that barely move or that copy others, or loosen the limits."
    )


def least_variance(covariance: np.ndarray, limits: Limits) -> tuple[np.ndarray, bool]:
    """A quadratic program; or with a trading cost, a cone program for the standard deviation plus
    that cost.

    An interior-point solver takes what `active_set` cannot. The second result is whether the
    solver met its full tolerances.
    """
    count = len(covariance)
    size = len(limits.charge)
    if size == count and (weights := active_set.least_variance(covariance, limits)) is not None:
        return weights, True
    import clarabel

    unit = np.sqrt(np.diag(covariance).mean()) or 1.0
    rows, ends = (-part for part in limits.scaled())
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(rows) - 1)]
    quadratic = 2 * np.triu(covariance) / unit**2
    linear = np.zeros(size)
    if size > count:
        values, axes = np.linalg.eigh(covariance / unit**2)
        cone = np.zeros((count + 1, size + 1))
        cone[0, -1], cone[1:, :count] = -1, (axes * np.sqrt(values.clip(0))).T
        rows = np.concatenate([np.pad(rows, ((0, 0), (0, 1))), cone])
        ends = np.r_[ends, np.zeros(count + 1)]
        quadratic = np.zeros((size + 1, size + 1))
        linear = np.r_[limits.charge / unit, 1]
        cones.append(clarabel.SecondOrderConeT(count + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = 1e-10
    settings.tol_gap_rel = 1e-10
    matrix = scipy.sparse.csc_matrix
    solver = clarabel.DefaultSolver(matrix(quadratic), linear, matrix(rows), ends, cones, settings)
    solution = solver.solve()
    if solution.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        raise _failed(solution.status)
    return np.array(solution.x[:count]), solution.status == clarabel.SolverStatus.Solved


def _add_columns(
    solver: highspy.Highs, gains: np.ndarray, low: np.ndarray, high: np.ndarray, columns: np.ndarray
) -> None:
    packed = scipy.sparse.csr_array(columns)
    solver.addCols(
        len(gains), -gains, low, high, packed.nnz, packed.indptr[:-1], packed.indices, packed.data
    )


def _is_exact(solver: highspy.Highs) -> bool:
    """HiGHS calls an optimum that misses its tolerances unknown, or in older versions optimal."""
    import highspy

    status = solver.getModelStatus()
    info = solver.getInfo()
    missed = max(info.max_primal_infeasibility, info.max_dual_infeasibility)
    optimal = status == highspy.HighsModelStatus.kOptimal
    nearly = status == highspy.HighsModelStatus.kUnknown and missed < _NEARLY
    if not (optimal or (nearly and solver.getSolution().dual_valid)):
        raise _failed(solver.modelStatusToString(status))
    return optimal and missed <= _EXACT


def least_cvar(returns: np.ndarray, tail: float, limits: Limits, guess: np.ndarray) -> np.ndarray:
    """Minimise the mean of the `tail` worst losses (a count, which need not be whole), plus any
    charges.

    This is the dual of Rockafellar and Uryasev's program: it has a row for each asset, and a column
    for each scenario. Only the scenarios that are bad for `guess` enter at first. Any that the
    solution makes bad are then added, until none is left, so the optimum is that of the whole
    program.
    """
    import highspy

    count = returns.shape[1]
    size = len(limits.charge)
    unit = returns[:1000].std() or 1.0
    solver = highspy.Highs()
    nothing = np.zeros(0, np.int32)
    for option, value in _HIGHS.items():
        solver.setOptionValue(option, value)
    ends = np.r_[limits.charge / unit, 1] * tail
    solver.addRows(size + 1, ends, ends, 0, nothing, nothing, np.zeros(0))
    rows, ends = limits.scaled()
    low = np.r_[-np.inf, np.zeros(len(ends) - 1)]
    _add_columns(solver, ends, low, np.full(len(low), np.inf), np.pad(rows, ((0, 0), (0, 1))))
    used = np.zeros(len(returns), bool)
    fresh = np.argsort(returns @ guess)[: int(1.3 * tail) + 2 * count]
    while len(fresh):
        columns = np.zeros((len(fresh), size + 1))
        columns[:, :count], columns[:, -1], used[fresh] = returns[fresh] / unit, 1, True
        _add_columns(
            solver, np.zeros(len(fresh)), np.zeros(len(fresh)), np.ones(len(fresh)), columns
        )
        solver.run()
        exact = _is_exact(solver)
        duals = -np.array(solver.getSolution().row_dual)
        excess = np.where(used, 0, -(returns @ duals[:count]) / unit - duals[-1])
        fresh = np.argsort(-excess)[: min(np.count_nonzero(excess > 1e-9), int(tail) + 2 * count)]
    if not exact:
        warn(inexact("HiGHS did not meet its tolerances"))
    return duals[:count]


def least_var(returns: np.ndarray, level: float, limits: Limits, guess: np.ndarray) -> np.ndarray:
    """A local search, since VaR is not convex (Larsen, Mausser and Uryasev, 2002).

    Each round gives up on the worst scenarios, and minimises the CVaR of the thinner slice of the
    tail that is left. It starts from `guess` and from two minimum-CVaR portfolios, and keeps the
    best that it meets.
    """
    tail = level * len(returns)
    counts = [min(share * tail, len(returns)) for share in (1, 2.5)]
    tried = [guess, *(least_cvar(returns, count, limits, guess) for count in counts)]
    for weights in list(tried):
        for kept in np.unique(np.ceil(tail * _NARROWING ** np.arange(1, _ROUNDS + 1)))[::-1]:
            rest = np.argsort(returns @ weights)[max(int(tail + 1e-9) + 1 - int(kept), 0) :]
            tried.append(weights := least_cvar(returns[rest], kept, limits, weights))
    return min(
        tried,
        key=lambda w: var_and_cvar(-(returns @ w), level)[0] + limits.charge @ limits.extended(w),
    )
