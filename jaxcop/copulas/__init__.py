"""Models for the dependence across series. To add one, put it in `MODELS`."""

from jaxcop.copulas.dcc.spec import Dcc
from jaxcop.copulas.gas.spec import GasFactor, StaticFactor
from jaxcop.copulas.graphical.spec import Graphical
from jaxcop.copulas.maximum.spec import Max, Mixture
from jaxcop.copulas.stochastic.spec import Equicorrelation, StochasticFactor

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

MODELS = {
    kind.model: kind
    for kind in (
        GasFactor,
        StaticFactor,
        StochasticFactor,
        Equicorrelation,
        Dcc,
        Graphical,
        Max,
        Mixture,
    )
}
