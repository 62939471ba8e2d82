"""Models for each series on its own."""

from jaxcop.margins.garch.settings import Egarch, Garch, Gjr
from jaxcop.margins.mixed.settings import Mixed
from jaxcop.margins.pooled.settings import Pooled
from jaxcop.margins.sv.settings import StochasticVolatility

__all__ = ["Egarch", "Garch", "Gjr", "Mixed", "Pooled", "StochasticVolatility"]
