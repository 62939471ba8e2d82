"""The correlations of the next day's returns under an elliptical copula, with no simulation.

Given its mixing variable, the copula is Gaussian. Each return is then a series in the Hermite
polynomials of its own normal variable, and by Mehler's formula the k-th terms of two returns have
the k-th power of their variables' correlation.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e

from jaxcop.copulas.fitted import Elliptical

NORMALS, _SIZES = hermite_e.hermegauss(32)
_WEIGHTS = _SIZES / _SIZES.sum()
_TERMS = 6
_BASIS = hermite_e.hermevander(NORMALS, _TERMS - 1) / np.sqrt(
    [math.factorial(k) for k in range(_TERMS)]
)  # (nodes, terms), orthonormal


def hermite_terms(returns: np.ndarray, copula: Elliptical) -> list[np.ndarray]:
    """The (series, series) coefficient of each power of the copula's correlations, highest first.

    `returns` are (scores, series), at the copula's flattened `scores`. Their location and scale
    change no correlation, so one set of terms serves every day.
    """
    series = returns.shape[-1]
    returns = returns.reshape(*copula.scores.shape, series)
    returns = returns - copula.weights @ (_WEIGHTS @ returns)  # (mixings, nodes, series)
    returns *= np.sqrt(copula.weights)[:, None, None]
    terms = (_BASIS.T * _WEIGHTS) @ returns  # (mixings, terms, series)
    rest = ((returns - _BASIS @ terms) * np.sqrt(_WEIGHTS)[:, None]).reshape(-1, series)
    # What the terms leave counts as the next odd one.
    powers = [term.T @ term for term in terms.swapaxes(0, 1)[::-1]]
    return [rest.T @ rest, np.zeros((series, series)), *powers]


def of_terms(terms: list[np.ndarray], correlation: np.ndarray) -> np.ndarray:
    """The returns' (series, series) correlations, where the copula has these."""
    covariance = np.zeros_like(correlation)
    for term in terms:
        covariance *= correlation
        covariance += term
    sds = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sds, sds)
