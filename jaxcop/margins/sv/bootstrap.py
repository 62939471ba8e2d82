"""Draws of stochastic-volatility parameters by the multiplier bootstrap (see
`margins.uncertainty`), each with its own filtered log variance.

A particle filter's likelihood is too rough to differentiate, and too dear to run for every draw.
So both come from a Gaussian filter, of which only the changes from the estimate are used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxcop.core import sizes
from jaxcop.inference.component import Arrays
from jaxcop.margins import uncertainty
from jaxcop.margins.packing import pack, unpack
from jaxcop.margins.sv import start
from jaxcop.margins.sv.priors import LEAST_NU
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop_kernels.margins import sv
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.execution.threads import thread_map

_STEP = 1e-4
# The default priors' sds, roughly, in the coordinates of `_free` and for returns of unit size.
_SPREADS = {"level": 3.0, "persistence": 0.5, "sigma2": 2.0, "leverage": 0.9, "nu": 0.8}
# The filter has forgotten its start after so many observations.
_MEMORY = 512

_filter = quick_jit(sv.gaussian_filter)


class Draw(NamedTuple):
    """Parameters by name, and what they add to the mean of tomorrow's log variance and multiply
    its sd by.
    """

    values: Arrays
    shift: Float[np.ndarray, " series"]
    stretch: Float[np.ndarray, " series"]


def _free(name: str, value: np.ndarray, dist: str) -> np.ndarray:
    if name in ("persistence", "leverage"):
        return np.arctanh(value)
    if name in ("sigma2", "nu"):
        return np.log(value - (LEAST_NU[dist] if name == "nu" else 0))
    return value


def _moved(name: str, value: np.ndarray, step: PyTree, dist: str) -> np.ndarray:
    """A value after a step in the coordinate of `_free`."""
    free = _free(name, value, dist) + step
    if name in ("persistence", "leverage"):
        return np.tanh(free)
    if name in ("sigma2", "nu"):
        return np.exp(free) + (LEAST_NU[dist] if name == "nu" else 0)
    return free


class _Sample:
    """Some days of each series, with their gaps closed up."""

    def __init__(
        self, spec: StochasticVolatility, returns: np.ndarray, regressors: np.ndarray
    ) -> None:
        self._spec = spec
        count = np.count_nonzero(~np.isnan(returns), 0).max()
        self._returns, self._seen = (sizes.padded(part[:count]) for part in pack(returns))
        self._regressors = [
            sizes.padded(pack(np.where(np.isnan(returns), np.nan, one))[0][:count])
            for one in regressors
        ]

    def filtered(self, values: Arrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and sd of tomorrow's log variance, and each packed day's log density."""
        terms = zip(self._spec.coefficients, self._regressors, strict=True)
        residuals = self._returns - sum(values[name] * one for name, one in terms)
        leverage = values.get("leverage", 0 * values["level"])
        fields: PyTree = values["level"], values["persistence"], values["sigma2"] ** 0.5, leverage
        shapes: PyTree = values.get("nu"), values.get("gamma")
        model = sv.HeavyTailed(*fields, *shapes) if "nu" in values else sv.Volatility(*fields)
        mean, sd, log_density = jax.device_get(_filter(model, residuals, self._seen))
        return mean, sd, log_density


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
    sample = _Sample(spec, returns, regressors)
    base = sample.filtered(estimate)[2]
    scale = np.nanstd(returns, 0)
    sizes_of = np.sqrt(np.mean(regressors**2, 1))
    units = dict(zip(spec.coefficients, scale / np.where(sizes_of, sizes_of, 1), strict=True))
    units["gamma"] = scale
    slopes = []
    spreads = []
    for name, value in estimate.items():
        step = _STEP * units.get(name, 1)
        nudged = _moved(name, value, step, spec.dist)
        spread = _SPREADS.get(name, 1) * units.get(name, np.ones(len(names)))
        if name in spec.priors:
            own = given[name].spread * step / (nudged - value)
            spread = np.where(np.isfinite(own), own, spread)
        if name in given:
            spread = np.where(given[name].is_free, spread, 0)
        change = sample.filtered(estimate | {name: nudged})[2] - base
        slopes.append(unpack(change, returns) * spread / step)
        spreads.append(spread)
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
    recent = _Sample(spec, np.where(later <= _MEMORY, returns, np.nan), regressors)
    usual_mean, usual_sd, _ = recent.filtered(estimate)

    def one(draw: int) -> Draw:
        values = {name: each[draw] for name, each in drawn.items()}
        mean, sd, _ = recent.filtered(values)
        return Draw(values, mean - usual_mean, sd / usual_sd)

    return thread_map(one, range(len(weights)))
