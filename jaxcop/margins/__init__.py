"""Models for each series on its own. To add one, put it in `MODELS`."""

from jaxcop.margins.garch.spec import Egarch, Garch, Gjr
from jaxcop.margins.sv.spec import StochasticVolatility

__all__ = ["Egarch", "Garch", "Gjr", "StochasticVolatility"]

MODELS = {kind.model: kind for kind in (Garch, Gjr, Egarch, StochasticVolatility)}
