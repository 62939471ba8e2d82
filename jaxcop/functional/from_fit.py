"""From a fit to the module of the JAX interface that has its copula."""

from collections.abc import Sequence
from functools import singledispatch

import numpy as np

from jaxcop.copulas import Dcc, GasFactor, Graphical, Max, Mixture, StochasticFactor
from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError, whole_number
from jaxcop.data.groups import assign_groups
from jaxcop.functional.dcc import DccCopula
from jaxcop.functional.gas import GasCopula
from jaxcop.functional.maximum import FAMILIES, MaxCopula
from jaxcop.functional.pair import PairCopula
from jaxcop.functional.stochastic import StochasticCopula
from jaxcop.model.fitted import FittedModel, draws_by_label
from jaxcop_kernels.numerics.arrays import AnyArray

Module = DccCopula | GasCopula | MaxCopula | PairCopula | StochasticCopula
Values = dict[str, AnyArray]
_STILL: Values = {"a": 0.0, "b": 0.0}


def _lacking(what: str) -> InputError:
    return InputError(f"jaxcop.functional has no module for {what}.")


def _groups(spec: Copula, names: Sequence[str]) -> tuple[int, ...]:
    return tuple(assign_groups(spec.groups, names)[1].tolist())


@singledispatch
def _module(spec: Copula, names: Sequence[str], values: Values) -> Module:
    raise _lacking(f"the {spec.model} copula")


@_module.register
def _gas(spec: GasFactor, names: Sequence[str], values: Values) -> GasCopula:
    if spec.sector_factors:
        raise _lacking("a GAS copula with sector factors")
    groups = _groups(spec, names)
    f_c = values["f_c"][list(groups)] if spec.block_equal else values["f_c"]
    return GasCopula(**_STILL | values | {"f_c": f_c}, groups=groups)


@_module.register
def _stochastic(spec: StochasticFactor, names: Sequence[str], values: Values) -> StochasticCopula:
    groups = _groups(spec, names)
    unlike = {
        "several latent factors": spec.latent_factors > 1,
        "covariates": bool(spec.covariates),
        "constant loadings": not spec.dynamic,
        "an anchor other than the first series": spec.anchors not in ([], [names[0]]),
        "the gh family": spec.family == "gh",
        'a skewness for each series (set copula.skewness="group")': (
            len(values.get("gamma", ())) > 1 + max(groups)
        ),
    }
    for what in filter(unlike.get, unlike):
        raise _lacking(f"a stochastic copula with {what}")
    return StochasticCopula(**values, groups=groups)


@_module.register
def _dcc(spec: Dcc, names: Sequence[str], values: Values) -> DccCopula:
    if spec.dynamics == "shrunk":
        raise _lacking('shrunk dynamics. Fit copula.dynamics="dcc"')
    upper = np.zeros((len(names), len(names)))
    upper[np.triu_indices(len(names), 1)] = values["rho"]
    numbers = _STILL | {name: values[name][0] for name in values.keys() - {"rho"}}
    dynamics = "dcc" if spec.dynamics == "constant" else spec.dynamics
    rho: AnyArray = upper + upper.T + np.eye(len(names))
    return DccCopula(rho, **numbers, dynamics=dynamics, window=spec.window)


@_module.register
def _maximum(spec: Max | Mixture, names: Sequence[str], values: Values) -> MaxCopula:
    if spec.family not in FAMILIES:
        raise _lacking(f"the {spec.family} family alone")
    groups = _groups(spec, names) if "gamma" in values else None
    return MaxCopula(**values, groups=groups, family=spec.family, mixture=isinstance(spec, Mixture))


@_module.register
def _pair(spec: Graphical, names: Sequence[str], values: Values) -> PairCopula:
    if len(names) > 2 or "rho" not in values:
        raise _lacking("a graphical copula, unless it is one pair")
    return PairCopula(**{name: one[0] for name, one in values.items()}, window=spec.window)


def _values(fit: FittedModel, draw: int | None) -> Values:
    """Each of the copula's parameters. Entries that were not sampled are at their estimates."""
    rows = fit.estimates[fit.estimates["parameter"].str.startswith("copula.")]
    values = rows["estimate"].to_numpy(copy=True)
    if draw is not None:
        draws = draws_by_label(fit)
        entries = zip(rows["parameter"], rows["label"], strict=True)
        sampled = {row: draws[entry] for row, entry in enumerate(entries) if entry in draws}
        if not sampled:
            raise InputError("This copula was not sampled, so it has no draws. Leave out draw.")
        if whole_number("draw", draw, 0) >= (count := next(iter(sampled.values())).size):
            raise InputError(f"draw must be under {count}, the number of draws, not {draw}.")
        values[list(sampled)] = [chains.flat[draw] for chains in sampled.values()]
    return {
        name.removeprefix("copula."): values[rows["parameter"] == name]
        for name in rows["parameter"].unique()
    }


def module_of(fit: FittedModel, draw: int | None) -> Module:
    """The copula at one posterior draw, or at the estimates."""
    return _module(fit.copula.spec, fit.copula.names, _values(fit, draw))
