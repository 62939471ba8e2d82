"""Quadratic-inverse shrinkage of a covariance matrix (Ledoit and Wolf, 2022)."""

import numpy as np

# An eigenvalue below this share of the largest is rounding error.
_NULL = 1e-12


def _shrunk(values: np.ndarray, ratio: float, series: int) -> np.ndarray:
    """The shrunk (rank,) positive eigenvalues, where `ratio` is series over observations."""
    inverse = 1 / values
    smoothing = (min(ratio, 1 / ratio) ** 2 / series) ** 0.35
    gaps = inverse - inverse[:, None]  # (rank, rank)
    kernel = inverse / (gaps**2 + (smoothing * inverse) ** 2)
    stein = (kernel * gaps).mean(1)
    conjugate = (kernel * smoothing * inverse).mean(1)
    share = min(ratio, 1)
    amplitude = stein**2 + conjugate**2
    return values / ((1 - share) ** 2 + 2 * share * (1 - share) * stein + share**2 * amplitude)


def quadratic_inverse(sample: np.ndarray, freedom: int) -> np.ndarray:
    """The shrunk (series, series) matrix, which is positive definite and has the sample's trace.

    `freedom` is the number of days, less one if their mean was taken off. It may be below the
    number of series.
    """
    values, axes = np.linalg.eigh(sample)
    series = len(values)
    positive = values[max(series - freedom, 0) :]
    positive = positive[positive > _NULL * values[-1]]
    rank = len(positive)
    if series > freedom:
        shrunk = _shrunk(positive, series / rank, series)
        null = 1 / ((series / rank - 1) * np.mean(1 / positive))
    else:  # any null direction comes from series that copy others, not from a lack of days
        shrunk = _shrunk(positive, rank / freedom, rank)
        null = shrunk.min()
    spectrum = np.r_[np.full(series - rank, null), shrunk]
    return (axes * (spectrum * values.sum() / spectrum.sum())) @ axes.T


def sample_covariance(returns: np.ndarray) -> np.ndarray:
    """That of (days, series) returns."""
    centred = returns - returns.mean(0)
    return centred.T @ centred / (len(returns) - 1)


def shrunk_covariance(returns: np.ndarray) -> np.ndarray:
    """The same, shrunk."""
    return quadratic_inverse(sample_covariance(returns), len(returns) - 1)
