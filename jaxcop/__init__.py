"""Fast Bayesian inference for high-dimensional dynamic copulas.

Names load on first use, so that importing jaxcop does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxcop.core.version import VERSION

if TYPE_CHECKING:
    from jaxcop import copulas, extend, functional, margins, plots, portfolio
    from jaxcop.api.model import Fit, Model
    from jaxcop.api.opening import load
    from jaxcop.api.results import Backtest, Study
    from jaxcop.backtest.comparison import compare
    from jaxcop.core.errors import InputError, JaxcopWarning
    from jaxcop.data.groups import read_groups
    from jaxcop.data.panel import read_panel
    from jaxcop.risk.scenarios import Scenarios
    from jaxcop.risk.weights import money, quantities

__version__ = VERSION
__all__ = [
    "Backtest",
    "Fit",
    "InputError",
    "JaxcopWarning",
    "Model",
    "Scenarios",
    "Study",
    "compare",
    "copulas",
    "extend",
    "functional",
    "load",
    "margins",
    "money",
    "plots",
    "portfolio",
    "quantities",
    "read_groups",
    "read_panel",
]

_HOMES = {
    "Backtest": "api.results",
    "compare": "backtest.comparison",
    "Fit": "api.model",
    "InputError": "core.errors",
    "JaxcopWarning": "core.errors",
    "Model": "api.model",
    "Scenarios": "risk.scenarios",
    "Study": "api.results",
    "load": "api.opening",
    "money": "risk.weights",
    "quantities": "risk.weights",
    "read_groups": "data.groups",
    "read_panel": "data.panel",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxcop.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jaxcop.{name}")
    raise AttributeError(f"module 'jaxcop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
