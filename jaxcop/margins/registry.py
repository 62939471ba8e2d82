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

# Each folder and its fit's class, with the settings classes that they serve.
_BUILT_IN: dict[tuple[str, str], tuple[type[Margin], ...]] = {
    ("garch", "GarchFit"): (
        Garch,
        Gjr,
        Egarch,
    ),
    ("sv", "SvFit"): (StochasticVolatility,),
    ("pooled", "PooledFit"): (Pooled,),
}

MARGINS: "Registry[Margin, MarginEstimator, MarginFit]" = Registry(Margin.section)
for (_folder, _fit), _kinds in _BUILT_IN.items():
    for _kind in _kinds:
        _package = f"jaxcop.margins.{_folder}"
        MARGINS.add(_kind, f"{_package}.estimate:Estimator", f"{_package}.fitted:{_fit}")
