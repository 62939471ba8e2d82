"""Draws of stochastic-volatility parameters by the multiplier bootstrap (see
`margins.uncertainty`), each with its own filtered log variance.

A particle filter's likelihood is too rough to differentiate, and too dear to run for every draw.
So both come from a Gaussian filter, of which only the changes from the estimate are used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.core import sizes
from jaxcop.inference.component import Arrays, rows
from jaxcop.margins import uncertainty
from jaxcop.margins.packing import pack, unpack
from jaxcop.margins.sv import filtering, priors, start
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop_kernels.margins import sv
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers import execution

_STEP = 1e-4
# The default priors' sds, roughly, in the sampler's coordinates and for returns of unit size.
_SPREADS = {"level": 3.0, "persistence": 0.5, "sigma2": 1.0, "leverage": 0.9, "nu": 0.8}
# The filter has forgotten its start after so many observations.
_MEMORY = 512
_BYTES_A_CELL = 40


class Draw(NamedTuple):
    """Parameters by name, and what they add to the mean of tomorrow's log variance and multiply
    its sd by.
    """

    values: Arrays
    shift: Float[np.ndarray, " series"]
    stretch: Float[np.ndarray, " series"]


def _moved(name: str, value: np.ndarray, step: np.ndarray | float, dist: str) -> np.ndarray:
    return priors.constrained(name, priors.unconstrained(name, value, dist) + step, dist)


def _filter(
    values: dict[str, Array],
    returns: Float[Array, "days series"],
    seen: Bool[Array, "days series"],
    regressors: dict[str, Array],
) -> tuple[AnyArray, ...]:
    residuals = returns - sum(values[name] * one for name, one in regressors.items())
    model = filtering.Model.of(values).volatility
    if "nu" in values:
        model = sv.HeavyTailed(**model.by_name(), nu=values["nu"], gamma=values.get("gamma"))
    return sv.gaussian_filter(model, residuals, seen)


def _filtered(
    spec: StochasticVolatility, sets: Arrays, returns: np.ndarray, regressors: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Under each of the (sets, series) values: the mean and sd of tomorrow's log variance, and each
    packed day's log density.
    """
    count = np.count_nonzero(~np.isnan(returns), 0).max()
    packed, seen = (sizes.padded(part[:count]) for part in pack(returns))
    by_name = {
        name: sizes.padded(pack(np.where(np.isnan(returns), np.nan, one))[0][:count])
        for name, one in zip(spec.coefficients, regressors, strict=True)
    }
    size = _BYTES_A_CELL * packed.size
    return execution.mapped(_filter, (sets,), packed, seen, by_name, bytes_each=size)


def _parameters(
    spec: StochasticVolatility,
    names: Sequence[str],
    estimate: Arrays,
    returns: np.ndarray,
    regressors: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> Arrays:
    """(draws, series) values by name. A prior counts as one more observation of its parameter."""
    given = start.constraints(spec, names)
    scale = np.nanstd(returns, 0)
    sizes_of = np.sqrt(np.mean(regressors**2, 1))
    units = dict(zip(spec.coefficients, scale / np.where(sizes_of, sizes_of, 1), strict=True))
    units["gamma"] = scale
    # The first set is the estimate, and each later one has a step in one parameter.
    sets = {name: np.tile(value, (1 + len(estimate), 1)) for name, value in estimate.items()}
    spreads = []
    in_spreads = []
    for row, (name, value) in enumerate(estimate.items(), 1):
        step = _STEP * units.get(name, 1)
        sets[name][row] = nudged = _moved(name, value, step, spec.dist)
        spread = _SPREADS.get(name, 1) * units.get(name, np.ones(len(names)))
        if name in spec.priors:
            own = given[name].spread * step / (nudged - value)
            spread = np.where(np.isfinite(own), own, spread)
        if name in given:
            spread = np.where(given[name].is_free, spread, 0)
        spreads.append(spread)
        in_spreads.append(spread / step)
    base, *moved = _filtered(spec, sets, returns, regressors)[2]
    slopes = [
        unpack(one - base, returns) * unit for one, unit in zip(moved, in_spreads, strict=True)
    ]
    scores = np.stack(slopes, -1)  # (days, series, parameters), in units of the priors' sds
    seen = np.nan_to_num(scores)
    curvature = np.einsum("tsi,tsj->sij", seen, seen) + np.eye(len(estimate))
    pull = uncertainty.reweighted(weights, scores)
    pull += rng.standard_normal(pull.shape)
    steps = np.einsum("sij,dsj->ids", np.linalg.inv(curvature), pull)
    drawn = {}
    for (name, value), step, spread in zip(estimate.items(), steps, spreads, strict=True):
        drawn[name] = _moved(name, value, step * spread, spec.dist)
        if one := given.get(name):
            drawn[name] = np.where(one.is_free, drawn[name].clip(one.low, one.high), value)
    return drawn


def draws(
    spec: StochasticVolatility,
    names: Sequence[str],
    estimate: Arrays,
    returns: Float[np.ndarray, "days series"],
    regressors: Float[np.ndarray, "regressors days series"],
    weights: Float[np.ndarray, "draws trained"],
    rng: np.random.Generator,
) -> list[Draw]:
    """A draw for each row of weights, which are those of the days that were fitted."""
    trained = weights.shape[1]
    drawn = _parameters(
        spec, names, estimate, returns[:trained], regressors[:, :trained], weights, rng
    )
    later = np.cumsum(~np.isnan(returns)[::-1], 0)[::-1]
    sets = {name: np.vstack([value, drawn[name]]) for name, value in estimate.items()}
    mean, sd, _ = _filtered(spec, sets, np.where(later <= _MEMORY, returns, np.nan), regressors)
    return [
        Draw(rows(sets, row), mean[row] - mean[0], sd[row] / sd[0]) for row in range(1, len(mean))
    ]
