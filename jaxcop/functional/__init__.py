"""The engine's densities, recursions and samplers, for your own `jit`, `vmap` and `grad`.

Each takes and gives arrays, in the precision of its arguments. Uniforms are (days, series), with
NaN where missing.
"""

from jaxcop.functional.dcc import DccCopula
from jaxcop.functional.distributions import SkewT, StudentT
from jaxcop.functional.estimation import estimator
from jaxcop.functional.gas import GasCopula
from jaxcop.functional.maximum import MaxCopula
from jaxcop.functional.pair import PairCopula
from jaxcop.functional.state_space import (
    StateSpaceModel,
    conditional_smc,
    particle_filter,
    particle_gibbs,
)
from jaxcop.functional.stochastic import StochasticCopula
from jaxcop.functional.volatility import Egarch, Garch, Gjr

__all__ = [
    "DccCopula",
    "Egarch",
    "Garch",
    "GasCopula",
    "Gjr",
    "MaxCopula",
    "PairCopula",
    "SkewT",
    "StateSpaceModel",
    "StochasticCopula",
    "StudentT",
    "conditional_smc",
    "estimator",
    "particle_filter",
    "particle_gibbs",
]
