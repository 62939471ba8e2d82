"""Models for each series on its own. To add one, put it in `MODELS`."""

from jaxcop.margins.garch.spec import Egarch, Garch, Gjr

__all__ = ["Egarch", "Garch", "Gjr"]

MODELS = {kind.model: kind for kind in (Garch, Gjr, Egarch)}
