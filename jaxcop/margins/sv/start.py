"""The sampler's data and first states, with a user's priors and fixed values."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, PyTree
from scipy import ndimage

from jaxcop.inference import priors
from jaxcop.inference.parameters import Axis, Parameter, for_each, parameters_of
from jaxcop.margins.packing import pack
from jaxcop.margins.sv import towing
from jaxcop.margins.sv.priors import LEAST_NU, MOST_SIGMA, Told
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop.margins.sv.state import DYNAMICS, Data, State
from jaxcop_samplers.execution.draws import stacked
from jaxcop_samplers.mcmc.metropolis import Walk, new_walk

# The walks' first steps, times the root of the number of days.
_WIDTHS = {
    "centred": (4, 4, 0.7, 1),
    "stretch": (1.5,),
    "nu": (8,),
    "carried": (8, 6, 4, 3, 8, 1, 0.5),
}
_FAR = 1e6
_UNDER_ONE = 1 - 1e-6


class Scaled(NamedTuple):
    """Series and covariates at unit size, and what takes the regression back to their units."""

    data: Data
    scale: Float[np.ndarray, " series"]
    units: Float[np.ndarray, "slopes series"]
    """Of the mean's coefficients, and then of any gamma."""


def slopes(spec: StochasticVolatility) -> list[str]:
    """The parameters of the regression."""
    return [*spec.coefficients, *["gamma"] * (spec.dist == "skew-t")]


def scaled(spec: StochasticVolatility, returns: np.ndarray, covariates: np.ndarray) -> Scaled:
    """The data of (days, series) returns, with each series' gaps closed up."""
    scale = np.nanstd(returns, 0)
    sizes = np.sqrt((covariates**2).mean(0)) + 1e-300
    y, seen = pack(returns / scale)
    lags = [np.pad(y, ((lag + 1, 0), (0, 0)))[: len(y)] for lag in range(spec.ar)]
    others = [
        pack(np.where(np.isnan(returns), np.nan, x / size))[0]
        for x, size in zip(covariates.swapaxes(0, 1), sizes, strict=True)
    ]
    parts: PyTree = y, np.stack([np.ones_like(y), *lags, *others]), seen
    units = np.vstack([scale, np.ones((spec.ar, len(scale))), scale / sizes, scale])
    return Scaled(Data(*parts), scale, units[: len(slopes(spec))])


def constraints(spec: StochasticVolatility, names: Sequence[str]) -> dict[str, Parameter]:
    """The checked limits and fixed values of the parameters that the user names."""
    spec.require_shared_priors()
    limits = {
        "persistence": (-_UNDER_ONE, _UNDER_ONE),
        "sigma2": (1e-12, _UNDER_ONE * MOST_SIGMA**2),
        "leverage": (-_UNDER_ONE, _UNDER_ONE),
        "nu": (LEAST_NU.get(spec.dist, 0) + 1e-6, _FAR),
    }
    axes = dict.fromkeys({**spec.fixed, **spec.priors}, Axis("series", names))
    anywhere = dict.fromkeys(axes, "Normal(0, 1)")
    return parameters_of(spec, axes, anywhere, lambda name: limits.get(name, (-_FAR, _FAR)))


def _told(spec: StochasticVolatility, given: dict[str, Parameter], at: Scaled) -> Told:
    centre = np.zeros(at.units.shape)
    sd = np.ones(at.units.shape)
    for row, name in enumerate(slopes(spec)):
        if one := given.get(name):
            centre[row] = np.where(one.is_free, one.middle, one.fixed) / at.units[row]
            sd[row] = one.is_free * np.where(np.isinf(one.spread), 1, one.spread / at.units[row])
    chosen = {name: for_each(prior, len(at.scale)) for name, prior in spec.priors.items()}
    by_row = {row: chosen.pop(name) for row, name in enumerate(slopes(spec)) if name in chosen}
    free = {name: given[name].is_free for name in chosen}
    return Told(chosen, 2 * np.log(at.scale), by_row, at.units, centre, sd, free)


def _first_values(spec: StochasticVolatility, name: str, one: Parameter) -> np.ndarray:
    """The fixed values, and for the other series a point well inside the prior, or else NaN."""
    middle = np.nan
    if name in spec.priors:
        middle = priors.centre_and_spread(priors.resolve(spec.priors[name]))[0]
    return np.where(one.is_free, np.clip(middle, *np.array([one.low, one.high])), one.fixed)


def constrained(
    spec: StochasticVolatility, given: dict[str, Parameter], at: Scaled, first: State
) -> tuple[Data, State]:
    """The data with what the user told, and chains that start inside it and keep to it."""
    if not given:
        return at.data, first
    unconstrained: dict[str, Callable[[PyTree], PyTree]] = {
        "level": lambda level: level - 2 * np.log(at.scale),
        "persistence": np.arctanh,
        "sigma2": lambda sigma2: np.log(sigma2) / 2,
        "leverage": np.arctanh,
        "nu": lambda nu: np.log(nu - LEAST_NU[spec.dist]),
    }

    def placed(name: str, usual: PyTree, unit: PyTree = 1) -> PyTree:
        if name not in given:
            return usual
        value = unconstrained.get(name, np.asarray)(_first_values(spec, name, given[name])) / unit
        return np.where(np.isnan(value), usual, value)

    def moving(*names: str) -> np.ndarray:
        every = np.ones(len(at.scale), bool)
        return np.stack([given[name].is_free if name in given else every for name in names], -1)

    rows = zip(spec.coefficients, first.coefficients.swapaxes(0, 1), at.units, strict=False)
    free = zip(DYNAMICS, np.moveaxis(np.asarray(first.free), -1, 0), strict=True)
    steps = {"stretch": moving("sigma2"), "nu": moving("nu"), "centred": moving(*DYNAMICS)}
    steps["carried"] = moving(*towing.parameters(spec.dist))
    walks = {
        name: Walk(walk.factor * steps[name][..., None], walk.invalid)
        for name, walk in first.walks.items()
    }
    state = first._replace(
        coefficients=cast(PyTree, np.stack([placed(*row) for row in rows], 1)),
        gamma=placed("gamma", first.gamma, at.scale),
        free=cast(PyTree, np.stack([placed(*column) for column in free], -1)),
        log_nu=placed("nu", first.log_nu),
        walks=walks,
    )
    return at.data._replace(told=_told(spec, given, at)), state


def first_states(data: Data, dist: str, chains: int, rng: np.random.Generator) -> State:
    """Chains that start apart, about each series' local variance."""
    days, series = data.y.shape
    count = np.asarray(data.seen).sum(0)[:, None]
    smooth = np.log(
        ndimage.uniform_filter1d(np.where(data.seen, np.asarray(data.y) ** 2, 1), 21, axis=0).clip(
            0.01
        )
    )
    widths = _WIDTHS | {"carried": _WIDTHS["carried"][: len(towing.parameters(dist))]}
    walks = {name: new_walk(np.array(width) / np.sqrt(count)) for name, width in widths.items()}
    if dist == "skew-t":  # mu makes up for a step in gamma, so that the mean stays
        factor = walks["carried"].factor
        factor[:, -1, -2] = -factor[:, -2, -2]

    def one() -> State:
        free = np.array([-0.5, 2, -1.5, 0]) + 0.25 * rng.standard_normal((series, 4))
        h = smooth + np.exp(free[:, 2]) * rng.standard_normal((days, series)) / 2
        parts: PyTree = (
            np.zeros((len(data.regressors), series)),
            np.zeros(series),
            free,
            rng.normal(2, 0.4, series),
            h,
            0 * h,
            walks,
            np.zeros(()),
            smooth,
        )
        return State(*parts)

    return stacked(one() for _ in range(chains))
