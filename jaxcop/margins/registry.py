"""Every margin by name. Estimators and fits load on first use, since settings need no JAX."""

from typing import TYPE_CHECKING

from jaxcop.inference.registry import Registry
from jaxcop.margins.garch.settings import Egarch, Garch, Gjr
from jaxcop.margins.pooled.settings import Pooled
from jaxcop.margins.settings import Margin
from jaxcop.margins.sv.settings import StochasticVolatility

if TYPE_CHECKING:
    from jaxcop.margins.estimator import MarginEstimator
    from jaxcop.margins.fitted import MarginFit

MARGINS: "Registry[Margin, MarginEstimator, MarginFit]" = Registry(Margin.section)


def add_built_in(settings: type[Margin], folder: str, fit: str) -> None:
    """Add a model whose estimator and fit are in the usual files of one of these folders."""
    package = f"jaxcop.margins.{folder}"
    MARGINS.add(settings, f"{package}.estimate:Estimator", f"{package}.fitted:{fit}")


for _settings in (Garch, Gjr, Egarch):
    add_built_in(_settings, "garch", "GarchFit")
add_built_in(StochasticVolatility, "sv", "SvFit")
add_built_in(Pooled, "pooled", "PooledFit")
