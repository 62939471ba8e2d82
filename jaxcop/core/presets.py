"""Named sets of settings, as a settings file would hold them."""

from copy import deepcopy
from typing import Any

from jaxcop.core.errors import InputError, shown, suggest

DEFAULT = "portfolio"
"""The preset whose margins and copula a fit gets if it names no copula."""
HOW_TO_GET_GAS = (
    "For the GAS factor copula, name it: Model(copula=jaxcop.copulas.GasFactor()), or --copula gas."
)
Preset = dict[str, dict[str, Any]]
"""Settings by section."""
_PRESETS: dict[str, Preset] = {
    "portfolio": {
        "margins": {"model": "pooled", "damping": 0.4},
        "copula": {
            "model": "dcc",
            "dynamics": "shrunk",
            "fixed": {"a": 0.04, "b": 0.95, "g": 0.06, "nu": 7.0},
        },
        "backtest": {"portfolio": "min-variance"},
    }
}


def settings(name: str | None) -> Preset:
    """A preset's settings by section. With no name there are none."""
    if name is not None and not (isinstance(name, str) and name in _PRESETS):
        raise InputError(f"There is no preset {shown(name)}. {suggest(name, _PRESETS)}")
    return deepcopy(_PRESETS[name]) if name else {}


def section(name: str | None, part: str) -> dict[str, Any]:
    """One section of a preset's settings."""
    return settings(name).get(part, {})
