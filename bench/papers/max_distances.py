"""Zhao and Zhang's Kullback-Leibler experiments, on the densities of the JAX interface."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from jaxcop import functional as jf

TAIL = 0.24
NU = 4.0
_GRID = np.arange(1, 10) / 10
_KINDS = {"max-copula": False, "mixture": True}


def pair(family: str, c: float, rho: float, alpha: float, mixture: bool = False) -> jf.MaxCopula:
    """The copula of two series whose Gaussian component has the correlation `rho`."""
    beta = np.sqrt(abs(rho)) * np.array([1, np.copysign(1, rho)])
    nu = NU if family == "gaussian-t" else None
    return jf.MaxCopula(c, alpha, beta, nu=nu, family=family, mixture=mixture)


def distance_from(rho: float, power: int) -> Callable[[jf.MaxCopula], float]:
    """The mean log ratio of a Gaussian copula's density to another's, at 2^power Sobol points."""
    target = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    x = stats.qmc.MultivariateNormalQMC([0, 0], target.cov, seed=0).random(2**power)
    own = (target.logpdf(x) - stats.norm.logpdf(x).sum(1)).mean()
    u = special.ndtr(x)
    return lambda copula: own - float(copula.log_prob(u)) / len(u)


def to_the_component(family: str, power: int) -> pd.DataFrame:
    """Case 1: the distance from the copula's own Gaussian component, by c."""
    distance = distance_from(0.5, power)
    alpha = 0.5 if family == "gaussian-t" else 2.0
    columns = {
        name: [distance(pair(family, c, 0.5, alpha, mixture)) for c in _GRID]
        for name, mixture in _KINDS.items()
    }
    return pd.DataFrame(columns, pd.Index(_GRID, name="c"))


def _with_the_tail(family: str, c: float) -> float:
    """The second component's parameter that gives the whole copula the tail dependence `TAIL`."""
    own = TAIL / (1 - c)
    if family == "gaussian-gumbel":
        return 1 / np.log2(2 - own)
    ratio = special.stdtrit(NU + 1, own / 2) ** 2 / (NU + 1)
    return (1 - ratio) / (1 + ratio)


def _least(family: str, mixture: bool, target: float, power: int) -> float:
    distance = distance_from(target, power)

    def at(point: np.ndarray) -> float:
        return distance(pair(family, *point, _with_the_tail(family, point[0]), mixture))

    limits = (0.01, 0.99 - TAIL), (-0.98, 0.98)
    best = min(((c, target) for c in (0.05, 0.3, 0.55, 0.7)), key=at)
    options = {"xatol": 3e-3, "fatol": 1e-5}
    return optimize.minimize(at, best, method="Nelder-Mead", bounds=limits, options=options).fun


def to_a_target(family: str, power: int) -> pd.DataFrame:
    """Case 2: the least distance from a Gaussian copula that the tail dependence allows."""
    columns = {
        name: [_least(family, mixture, target, power) for target in _GRID]
        for name, mixture in _KINDS.items()
    }
    return pd.DataFrame(columns, pd.Index(_GRID, name="rho"))
