"""Reaching a margin's or a copula's estimator and fit from its settings."""

from jaxcop.copulas.registry import COPULAS
from jaxcop.margins.registry import MARGINS

_REGISTRIES = {"copula": COPULAS, "margins": MARGINS}


def estimator_of(spec):
    return _REGISTRIES[spec.section].estimator(spec)


def restored(spec, names, arrays):
    return _REGISTRIES[spec.section].restore(spec, names, arrays)
