"""A study's estimators and functions, from their settings."""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

from jaxcop.api.model import Model
from jaxcop.copulas.registry import COPULAS
from jaxcop.core.errors import InputError, suggest
from jaxcop.core.schema import Replications
from jaxcop.core.section import Values
from jaxcop.margins.registry import MARGINS

_SECTIONS = ("margins", "copula", "inference")


def _function(key: str, name: str) -> Callable[..., object]:
    """The function that `module:function` names. The module may be in the working folder."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"study.{key} = {name!r} must name a function, as module:function ({error})."
        ) from None


def _estimator(truth: Model, sections: Values) -> tuple[Model, Values]:
    """A section that names its `model` stands alone. Any other changes the truth's."""
    for name, values in sections.items():
        if name not in _SECTIONS or not isinstance(values, dict):
            raise InputError(f"{name!r} is not a table of settings. {suggest(name, _SECTIONS)}")
    copula, margins = truth.copula, truth.margins
    if "model" in (own := sections.get("copula", {})):
        copula = COPULAS.settings({"groups": copula.groups} | own)
    else:
        copula = copula.replace(**own)
    if "model" in (own := sections.get("margins", {})):
        margins = MARGINS.settings(own)
    elif margins is not None:
        margins = margins.replace(**own)
    return replace(truth, margins=margins, copula=copula), sections.get("inference", {})


def keywords(truth: Model, settings: Replications) -> Values:
    """The `study` settings as `Model.study` takes them."""
    estimators = {}
    for name, sections in settings.estimators.items():
        try:
            estimators[name] = _estimator(truth, sections)
        except InputError as error:
            raise InputError(f"In study.estimators.{name}: {error}") from None
    return settings.model_dump() | {
        "estimators": estimators,
        "statistics": {k: _function(f"statistics.{k}", v) for k, v in settings.statistics.items()},
        "truth": _function("truth", settings.truth) if settings.truth else None,
    }
