"""Models for the dependence across series. To add one, put it in `MODELS`."""

from jaxcop.copulas.gas.spec import GasFactor, StaticFactor

__all__ = ["GasFactor", "StaticFactor"]

MODELS = {kind.model: kind for kind in (GasFactor, StaticFactor)}
