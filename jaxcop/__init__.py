"""Fast Bayesian inference for high-dimensional dynamic copulas.

Names load on first use, so that importing jaxcop does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcop import copulas, margins, plots, portfolio
    from jaxcop.backtest.comparison import compare
    from jaxcop.backtest.result import Backtest
    from jaxcop.data.groups import read_groups
    from jaxcop.data.panel import read_panel
    from jaxcop.errors import InputError, JaxcopWarning
    from jaxcop.fit import Fit
    from jaxcop.model import Model
    from jaxcop.risk.scenarios import Scenarios
    from jaxcop.storage.run import load
    from jaxcop.study.result import Study

__version__ = "0.1.0"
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
    "load",
    "margins",
    "plots",
    "portfolio",
    "read_groups",
    "read_panel",
]

_HOMES = {
    "Backtest": "backtest.result",
    "compare": "backtest.comparison",
    "Fit": "fit",
    "InputError": "errors",
    "JaxcopWarning": "errors",
    "Model": "model",
    "Scenarios": "risk.scenarios",
    "Study": "study.result",
    "load": "storage.run",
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
