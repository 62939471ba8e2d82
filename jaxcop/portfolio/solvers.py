"""The optimisation problems, on (scenarios, assets) returns. Each gives weights."""

import clarabel
import highspy
import numpy as np
from scipy import sparse

from jaxcop.errors import InputError
from jaxcop.portfolio.limits import Limits
from jaxcop.risk.measures import var_and_cvar

# The search for the least VaR narrows the tail by this factor a round.
_NARROWING, _ROUNDS = 0.4, 7


def _failed(status: object) -> InputError:
    return InputError(
        f"The solver stopped with the status {status}. Look for extreme returns, or loosen the limits."
    )


def least_variance(covariance: np.ndarray, limits: Limits) -> np.ndarray:
    """A quadratic program; or with a trading cost, a cone program for the standard deviation plus that cost."""
    count, size, unit = (
        len(covariance),
        len(limits.charge),
        np.sqrt(np.diag(covariance).mean()) or 1.0,
    )
    norms = np.abs(limits.rows).max(1).clip(1e-300)
    rows, ends = -limits.rows / norms[:, None], -limits.ends / norms
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(rows) - 1)]
    quadratic, linear = 2 * np.triu(covariance) / unit**2, np.zeros(size)
    if size > count:
        values, axes = np.linalg.eigh(covariance / unit**2)
        cone = np.zeros((count + 1, size + 1))
        cone[0, -1], cone[1:, :count] = -1, (axes * np.sqrt(values.clip(0))).T
        rows, ends = (
            np.concatenate([np.pad(rows, ((0, 0), (0, 1))), cone]),
            np.r_[ends, np.zeros(count + 1)],
        )
        quadratic, linear = np.zeros((size + 1, size + 1)), np.r_[limits.charge / unit, 1]
        cones.append(clarabel.SecondOrderConeT(count + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(quadratic), linear, sparse.csc_matrix(rows), ends, cones, settings
    ).solve()
    if found.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        raise _failed(found.status)
    return np.array(found.x[:count])


def _add_columns(
    solver: highspy.Highs, gains: np.ndarray, low: np.ndarray, high: np.ndarray, columns: np.ndarray
) -> None:
    packed = sparse.csr_array(columns)
    solver.addCols(
        len(gains), -gains, low, high, packed.nnz, packed.indptr[:-1], packed.indices, packed.data
    )


def least_cvar(returns: np.ndarray, tail: float, limits: Limits, guess: np.ndarray) -> np.ndarray:
    """Minimise the mean of the `tail` worst losses (a count, which need not be whole), plus any charges.

    This is the dual of Rockafellar and Uryasev's program: it has a row for each asset, and a column for
    each scenario. Only the scenarios that are bad for `guess` enter at first. Any that the solution makes
    bad are then added, until none is left, so the optimum is that of the whole program.
    """
    count, size, unit = returns.shape[1], len(limits.charge), returns[:1000].std() or 1.0
    solver, nothing = highspy.Highs(), np.zeros(0, np.int32)
    for option, value in (
        ("output_flag", False),
        ("presolve", "off"),
        ("simplex_scale_strategy", 0),
    ):
        solver.setOptionValue(option, value)
    ends = np.r_[limits.charge / unit, 1] * tail
    solver.addRows(size + 1, ends, ends, 0, nothing, nothing, np.zeros(0))
    norms, low = (
        np.abs(limits.rows).max(1).clip(1e-300),
        np.r_[-np.inf, np.zeros(len(limits.ends) - 1)],
    )
    _add_columns(
        solver,
        limits.ends / norms,
        low,
        np.full(len(low), np.inf),
        np.pad(limits.rows / norms[:, None], ((0, 0), (0, 1))),
    )
    used, fresh = (
        np.zeros(len(returns), bool),
        np.argsort(returns @ guess)[: int(1.3 * tail) + 2 * count],
    )
    while len(fresh):
        columns = np.zeros((len(fresh), size + 1))
        columns[:, :count], columns[:, -1], used[fresh] = returns[fresh] / unit, 1, True
        _add_columns(
            solver, np.zeros(len(fresh)), np.zeros(len(fresh)), np.ones(len(fresh)), columns
        )
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise _failed(solver.getModelStatus())
        duals = -np.array(solver.getSolution().row_dual)
        excess = np.where(used, 0, -(returns @ duals[:count]) / unit - duals[-1])
        fresh = np.argsort(-excess)[: min(np.count_nonzero(excess > 1e-9), int(tail) + 2 * count)]
    return duals[:count]


def least_var(returns: np.ndarray, level: float, limits: Limits, guess: np.ndarray) -> np.ndarray:
    """A local search, since VaR is not convex (Larsen, Mausser and Uryasev, 2002).

    Each round gives up on the worst scenarios, and minimises the CVaR of the thinner slice of the tail that
    is left. It starts from `guess` and from two minimum-CVaR portfolios, and keeps the best that it meets.
    """
    tail = level * len(returns)
    tried = [
        guess,
        *(
            least_cvar(returns, min(share * tail, len(returns)), limits, guess)
            for share in (1, 2.5)
        ),
    ]
    for weights in list(tried):
        for kept in np.unique(np.ceil(tail * _NARROWING ** np.arange(1, _ROUNDS + 1)))[::-1]:
            rest = np.argsort(returns @ weights)[max(int(tail + 1e-9) + 1 - int(kept), 0) :]
            tried.append(weights := least_cvar(returns[rest], kept, limits, weights))
    return min(
        tried,
        key=lambda w: var_and_cvar(-(returns @ w), level)[0] + limits.charge @ limits.extended(w),
    )
