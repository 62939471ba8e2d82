"""Models for the dependence across series."""

from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.gas.settings import GasFactor, StaticFactor
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.copulas.maximum.settings import Max, Mixture
from jaxcop.copulas.stochastic.settings import Equicorrelation, StochasticFactor

__all__ = [
    "Dcc",
    "Equicorrelation",
    "GasFactor",
    "Graphical",
    "Max",
    "Mixture",
    "StaticFactor",
    "StochasticFactor",
]
