"""What is worked out from the sample before estimation: gaps, shrinkage and pairs."""

import numpy as np
from scipy.linalg import eigh

from jaxcop.copulas import bifactor
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT


def static_precision(scores: np.ndarray) -> np.ndarray:
    """The inverse of the scores' pairwise correlation matrix, with its small eigenvalues raised if
    it is not positive definite.
    """
    sizes, axes = np.linalg.eigh(bifactor.correlation(scores))
    return axes / np.maximum(sizes, 0.05 * (sizes[0] < 1e-4)) @ axes.T


def filled(scores: np.ndarray, precision: np.ndarray, first_day: int) -> np.ndarray:
    """The scores with each missing cell drawn given that day's others, under the static Gaussian
    copula.

    These values only drive the recursion, and never enter the likelihood. Zeros would pull a late
    listing's correlations to 0, and skipping entries could leave a matrix that is not positive
    definite. The draws depend on nothing but the day's number.
    """
    result = scores.copy()
    for row in np.flatnonzero(np.isnan(scores).any(1)):
        gap = np.isnan(scores[row])
        own = precision[np.ix_(gap, gap)]
        shocks = np.random.default_rng(first_day + row).standard_normal(len(gap))[gap]
        result[row, gap] = np.linalg.solve(
            own, np.linalg.cholesky(own) @ shocks - precision[np.ix_(gap, ~gap)] @ scores[row, ~gap]
        )
    return np.clip(result, -SCORE_LIMIT, SCORE_LIMIT)


def correlations(x: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's correlation about 0, and its sampling variance by the delta method, over the days
    both were seen.
    """
    x = x[seen.any(1)]
    seen = seen[seen.any(1)]
    z = x / np.sqrt((x**2).mean(0))
    upper = np.triu_indices(x.shape[1], 1)
    rho, both, lopsided = (
        first.T @ second / len(z) for first, second in ((z, z), (z**2, z**2), (z**3, z))
    )
    spread = (
        both
        - rho * (lopsided + lopsided.T)
        + rho**2 * (np.add.outer(np.diag(both), np.diag(both)) + 2 * both) / 4
    )
    return rho[upper], (spread.clip(0) / np.maximum(seen.T.astype(float) @ seen, 1))[upper]


def target_errors(x: np.ndarray, seen: np.ndarray, gain: float, asymmetry: float) -> np.ndarray:
    """Each pair's standard error of a corrected target, at known dynamics.

    A day moves it by 1 + `gain` times its effect on the correlation, and by `asymmetry` times its
    effect on the mean product of the negative parts.
    """
    variance = (1 + gain) ** 2 * correlations(x, seen)[1]
    if not asymmetry:
        return np.sqrt(variance)
    x = x[seen.any(1)]
    seen = seen[seen.any(1)]
    z = x / np.sqrt((x**2).mean(0))
    falls = np.minimum(z, 0)
    rho = z.T @ z / len(z)
    squares = (falls**2).T @ falls**2 / len(z)
    cubes = (falls**3).T @ falls / len(z)
    own = squares - (falls.T @ falls / len(z)) ** 2
    shared = squares - rho * (cubes + cubes.T) / 2
    more = asymmetry**2 * own + 2 * asymmetry * (1 + gain) * shared
    more /= np.maximum(seen.T.astype(float) @ seen, 1)
    return np.sqrt((variance + more[np.triu_indices(len(rho), 1)]).clip(0))


def shrinkage(x: np.ndarray, seen: np.ndarray) -> float:
    """The weight on equal correlations: the entries' sampling variance over their spread (Schäfer
    and Strimmer, 2005).
    """
    rho, variance = correlations(x, seen)
    return float(min(variance.sum() / (((rho - rho.mean()) ** 2).sum() + 1e-12), 1))


def effective_pairs(x: np.ndarray, pairs: int) -> float:
    """How many independent pairs would say as much about the dynamics as `pairs` of these series.

    Two pairs' sample correlations are themselves correlated, by the formulas of Pearson and Filon
    (1898), here with every correlation at the root mean square one. A pair's score is today's
    surprise times past ones, so two pairs' scores have the square of that correlation.
    """
    series = x.shape[1]
    rho = np.sqrt(np.mean(np.corrcoef(x.T)[np.triu_indices(series, 1)] ** 2))
    overlapping = 4 * pairs / series - 2
    disjoint = pairs - 1 - overlapping
    shared = overlapping * (rho + 1.5 * rho**2) ** 2 + disjoint * (2 * rho**2) ** 2
    return float(pairs / (1 + shared / (1 + rho) ** 4))


def asymmetry_share(x: np.ndarray) -> float:
    """How much of the persistence a unit of g uses up while the intercept stays positive
    definite.
    """
    negative = np.minimum(x, 0)
    ridge = 1e-3 * len(x) * np.eye(x.shape[1])
    return float(eigh(negative.T @ negative, x.T @ x + ridge, eigvals_only=True)[-1])
