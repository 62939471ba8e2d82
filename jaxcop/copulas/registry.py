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

# Each folder and its fit's class, with the settings classes that they serve.
_BUILT_IN: dict[tuple[str, str], tuple[type[Copula], ...]] = {
    ("gas", "GasFit"): (
        GasFactor,
        StaticFactor,
    ),
    ("stochastic", "StochasticFit"): (
        StochasticFactor,
        Equicorrelation,
    ),
    ("dcc", "DccFit"): (Dcc,),
    ("graphical", "GraphicalFit"): (Graphical,),
    ("maximum", "MaxFit"): (
        Max,
        Mixture,
    ),
}

COPULAS: "Registry[Copula, CopulaEstimator, CopulaFit]" = Registry(Copula.section)
for (_folder, _fit), _kinds in _BUILT_IN.items():
    for _kind in _kinds:
        _package = f"jaxcop.copulas.{_folder}"
        COPULAS.add(_kind, f"{_package}.estimate:Estimator", f"{_package}.fitted:{_fit}")
_package = "jaxcop.copulas.dcc.shrunk"
COPULAS.add(Dcc, f"{_package}.estimate:Estimator", f"{_package}.fitted:ShrunkFit", "shrunk")
