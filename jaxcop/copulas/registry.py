"""Every copula by name. Estimators and fits load on first use, since settings need no JAX."""

from typing import TYPE_CHECKING

from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.gas.settings import GasFactor, StaticFactor
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.copulas.maximum.settings import Max, Mixture
from jaxcop.copulas.settings import Copula
from jaxcop.copulas.stochastic.settings import Equicorrelation, StochasticFactor
from jaxcop.inference.registry import Registry

if TYPE_CHECKING:
    from jaxcop.copulas.estimator import CopulaEstimator
    from jaxcop.copulas.fitted import CopulaFit

COPULAS: "Registry[Copula, CopulaEstimator, CopulaFit]" = Registry(Copula.section)


def _add(folder: str, fit: str, *kinds: type[Copula], variant: str | None = None) -> None:
    package = f"jaxcop.copulas.{folder}"
    for kind in kinds:
        COPULAS.add(kind, f"{package}.estimate:Estimator", f"{package}.fitted:{fit}", variant)


_add("gas", "GasFit", GasFactor, StaticFactor)
_add("stochastic", "StochasticFit", StochasticFactor, Equicorrelation)
_add("dcc", "DccFit", Dcc)
_add("dcc.shrunk", "ShrunkFit", Dcc, variant="shrunk")
_add("graphical", "GraphicalFit", Graphical)
_add("maximum", "MaxFit", Max, Mixture)
