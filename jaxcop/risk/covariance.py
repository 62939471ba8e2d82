"""The correlations of the next day's returns under an elliptical copula, with no simulation.

Given its mixing variable, the copula is Gaussian. Each return is then a series in the Hermite
polynomials of its own normal variable, and by Mehler's formula the k-th terms of two returns have
the k-th power of their variables' correlation.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e

from jaxcop.copulas.fitted import Elliptical
from jaxcop.margins.fitted import MarginFit

NORMALS, _SIZES = hermite_e.hermegauss(32)
_WEIGHTS = _SIZES / _SIZES.sum()
_TERMS = 6
_BASIS = hermite_e.hermevander(NORMALS, _TERMS - 1) / np.sqrt(
    [math.factorial(k) for k in range(_TERMS)]
)  # (nodes, terms), orthonormal


def correlation(margins: MarginFit, key: Any, copula: Elliptical, signs: np.ndarray) -> np.ndarray:
    """The (series, series) matrix. `signs` is -1 for a series that is flipped."""
    scores: Any = copula.scores.reshape(1, -1, 1) * signs
    returns = np.asarray(margins.simulate(key, 0, scores)).reshape(*copula.scores.shape, -1)
    returns = returns - copula.weights @ (_WEIGHTS @ returns)  # (mixings, nodes, series)
    returns *= np.sqrt(copula.weights)[:, None, None]
    terms = (_BASIS.T * _WEIGHTS) @ returns  # (mixings, terms, series)
    rest = ((returns - _BASIS @ terms) * np.sqrt(_WEIGHTS)[:, None]).reshape(-1, len(signs))
    covariance = copula.correlation * (rest.T @ rest)  # as the next odd term
    for term in terms.swapaxes(0, 1)[::-1]:
        covariance = covariance * copula.correlation + term.T @ term
    sds = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sds, sds)
