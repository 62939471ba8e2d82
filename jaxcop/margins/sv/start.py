"""The sampler's data and first states, with a user's priors and fixed values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.inference.parameters import Axis, Parameter, Prior, for_each, parameters_of
from jaxcop.margins.packing import pack
from jaxcop.margins.sv import noncentring
from jaxcop.margins.sv.priors import LEAST_NU, MOST_SIGMA, UserPriors, unconstrained
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop.margins.sv.state import DYNAMICS, Data, State
from jaxcop_kernels.numerics import lagged
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers.execution import light
from jaxcop_samplers.mcmc.metropolis import Walk, new_walk

# The walks' first steps, times the root of the number of days.
_WIDTHS = {
    "centred": (4, 4, 0.7, 1),
    "stretch": (1.5,),
    "nu": (8,),
    "partial": (8, 6, 4, 3, 8, 1, 0.5),
}
# A first path follows the mean square over so many days either side.
_LOCAL_DAYS = 10
_FAR = 1e6
_UNDER_ONE = 1 - 1e-6


@dataclass(frozen=True)
class Layout:
    """A model's parameters, as far as compiled code depends on them."""

    dist: str
    ar: int
    coefficients: tuple[str, ...]
    parameters: tuple[str, ...]

    @classmethod
    def of(cls, spec: StochasticVolatility) -> "Layout":
        """That of a margin's settings."""
        return cls(spec.dist, spec.ar, tuple(spec.coefficients), tuple(spec.parameters))

    @property
    def slopes(self) -> tuple[str, ...]:
        """The parameters of the regression."""
        return (*self.coefficients, "gamma") if self.dist == "skew-t" else self.coefficients


class Units(NamedTuple):
    """What takes the parameters for series and covariates of unit size back to their own."""

    scale: Float[AnyArray, " series"]
    slopes: Float[AnyArray, "slopes series"]


class Constraint(NamedTuple):
    """What a user says of one parameter, in the units of the returns."""

    free: Bool[AnyArray, " series"]
    first: Float[AnyArray, " series"]
    """The fixed value, or a point well inside the prior, or else NaN."""
    middle: Float[AnyArray, " series"]
    spread: Float[AnyArray, " series"]
    """With `middle`, the prior's rough centre and sd; infinite if there is none."""
    prior: Prior | None = None

    @staticmethod
    def at(values: np.ndarray) -> "Constraint":
        """That of a parameter that is fixed for every series."""
        return Constraint(np.zeros(len(values), bool), values, values, np.zeros_like(values))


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


def for_steps(spec: StochasticVolatility, names: Sequence[str]) -> dict[str, Constraint]:
    """`constraints`, as compiled functions take them."""
    by_name = {}
    for name, one in constraints(spec, names).items():
        inside, prior = np.full(len(names), np.nan), None
        if name in spec.priors:
            inside = np.clip(one.middle, one.low, one.high)
            prior = for_each(spec.priors[name], len(names))
        first = np.where(one.is_free, inside, one.fixed)
        by_name[name] = Constraint(one.is_free, first, one.middle, one.spread, prior)
    return by_name


def scaled(
    returns: Float[Array, "rows series"],
    covariates: Float[Array, "rows covariates series"],
    days: Array | int,
    layout: Layout,
) -> tuple[Data, Units]:
    """The first `days` rows at unit size, with each series' gaps closed up."""
    scale = jnp.nanstd(returns, 0)
    sizes = jnp.sqrt((covariates**2).sum(0) / days) + 1e-300
    y, seen = pack(returns / scale)
    lags = lagged.lags(y, jnp.zeros((layout.ar, len(scale))))
    others = jnp.where(jnp.isnan(returns)[:, None], jnp.nan, covariates / sizes)
    regressors = jnp.concatenate([jnp.ones_like(y)[None], lags, jax.vmap(pack, 1)(others)[0]])
    units = jnp.vstack([scale, jnp.ones((layout.ar, len(scale))), scale / sizes, scale])
    return Data(y, regressors, seen), Units(scale, units[: len(layout.slopes)])


def in_units(
    draws: Mapping[str, AnyArray], units: Units, given: Mapping[str, Constraint], layout: Layout
) -> dict[str, AnyArray]:
    """The sampler's (..., series) values by parameter, in the returns' units and with the fixed
    ones exact. The map is affine, so it serves their means too.
    """
    xp = namespace(units.scale)
    values = {name: one.astype(units.scale.dtype) for name, one in draws.items()}
    coefficients = values["coefficients"] * units.slopes[: len(layout.coefficients)]
    values |= dict(zip(layout.coefficients, xp.moveaxis(coefficients, -2, 0), strict=True))
    values["level"] = values["level"] + 2 * xp.log(units.scale)
    values["gamma"] = values["gamma"] * units.scale
    for name, one in given.items():
        values[name] = xp.where(one.free, values[name], one.first)
    return {name: values[name] for name in layout.parameters}


def _user_priors(given: Mapping[str, Constraint], units: Units, layout: Layout) -> UserPriors:
    centre = jnp.zeros(units.slopes.shape)
    sd = jnp.ones(units.slopes.shape)
    for row, name in enumerate(layout.slopes):
        if one := given.get(name):
            unit = units.slopes[row]
            centre = centre.at[row].set(jnp.where(one.free, one.middle, one.first) / unit)
            spread = jnp.where(jnp.isinf(one.spread), 1, one.spread / unit)
            sd = sd.at[row].set(jnp.where(one.free, spread, 0))
    chosen = {name: one.prior for name, one in given.items() if one.prior is not None}
    by_row = {row: chosen.pop(name) for row, name in enumerate(layout.slopes) if name in chosen}
    free = {name: given[name].free for name in chosen}
    return UserPriors(chosen, 2 * jnp.log(units.scale), by_row, units.slopes, centre, sd, free)


def _constrained(
    state: State, given: Mapping[str, Constraint], units: Units, layout: Layout
) -> State:
    """A first state that starts inside the constraints, and whose walks keep the fixed values."""

    def placed(name: str, usual: Array, unit: Array | float = 1) -> Array:
        if name not in given:
            return usual
        value = unconstrained(name, given[name].first, layout.dist) / unit
        if name == "level":
            value -= 2 * jnp.log(units.scale)
        return jnp.where(jnp.isnan(value), usual, value)

    def held_still(walk: Walk, names: Sequence[str]) -> Walk:
        every = np.ones(len(units.scale), bool)
        moving = jnp.stack([given[name].free if name in given else every for name in names], -1)
        return walk._replace(factor=jnp.where(moving[..., None], walk.factor, 0))

    moved = {"stretch": ("sigma2",), "nu": ("nu",), "centred": DYNAMICS}
    moved["partial"] = noncentring.parameters(layout.dist)
    rows = zip(layout.coefficients, state.coefficients, units.slopes, strict=False)
    return state._replace(
        coefficients=jnp.stack([placed(*row) for row in rows]),
        gamma=placed("gamma", state.gamma, units.scale),
        free=jnp.stack([placed(*one) for one in zip(DYNAMICS, state.free.T, strict=True)], -1),
        log_nu=placed("nu", state.log_nu),
        walks={name: held_still(walk, moved[name]) for name, walk in state.walks.items()},
    )


def first_state(key: Array, data: Data, dist: str) -> State:
    """One chain's, scattered about each series' local variance."""
    days, series = data.y.shape
    width = 2 * _LOCAL_DAYS + 1
    squares = jnp.pad(jnp.where(data.seen, data.y**2, 1), ((_LOCAL_DAYS,) * 2, (0, 0)), "symmetric")
    local = jax.lax.reduce_window(squares, 0.0, jax.lax.add, (width, 1), (1, 1), "VALID") / width
    smooth = jnp.log(local.clip(0.01))
    root = jnp.sqrt(data.seen.sum(0))[:, None]
    widths = _WIDTHS | {"partial": _WIDTHS["partial"][: len(noncentring.parameters(dist))]}
    walks = {name: new_walk(np.array(own) / root) for name, own in widths.items()}
    if dist == "skew-t":  # mu makes up for a step in gamma, so that the mean stays
        factor = walks["partial"].factor
        walks["partial"] = walks["partial"]._replace(
            factor=factor.at[:, -1, -2].set(-factor[:, -2, -2])
        )
    normals = jax.random.normal(key, (5 + days, series))
    free = np.array([-0.5, 2, -1.5, 0]) + 0.25 * normals[:4].T
    return State(
        coefficients=jnp.zeros((len(data.regressors), series)),
        gamma=jnp.zeros(series),
        free=free,
        log_nu=2 + 0.4 * normals[4],
        h=smooth + jnp.exp(free[:, 2]) * normals[5:] / 2,
        log_mixing=jnp.zeros_like(smooth),
        walks=walks,
        sweeps=jnp.zeros(()),
        typical=smooth,
    )


@light
def chains(
    key: Array,
    data: Data,
    units: Units,
    given: Mapping[str, Constraint],
    layout: Layout,
    count: int,
) -> tuple[State, Data]:
    """So many chains' stacked first states, and the data with what the user gave."""

    def one(key: Array) -> State:
        state = first_state(key, data, layout.dist)
        return _constrained(state, given, units, layout) if given else state

    user = _user_priors(given, units, layout) if given else None
    return jax.vmap(one)(jax.random.split(key, count)), data._replace(user=user)
