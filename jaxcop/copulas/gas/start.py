"""A cheap estimate that starts the chains, with a guess at every posterior standard deviation.

Loadings and the factor come from a static Gaussian fit. Each group's (nu, gamma) is then the best
point of a coarse grid, with zeta integrated out. The grid matters on real data, where gamma can
have a minor mode of the opposite sign that would hold a chain for good.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.gas.posterior import Data
from jaxcop.copulas.gas.structure import expand
from jaxcop_kernels import gas, gas_predictive

_DYNAMICS = {"a": 0.04, "b": 0.96}
_NU_GRID = (5.0, 8.0, 13.0, 22.0, 40.0)
# Skewness is gridded as gamma sqrt(2 / nu), the size of the shift that zeta gives a whole group.
_SHIFT_GRID = (-0.6, -0.4, -0.25, -0.12, 0.0, 0.12, 0.25, 0.4, 0.6)
_LARGEST_LOADING = 0.97


class Guess(NamedTuple):
    """Values and rough standard deviations of the parameters, `factor` and `log_mixing`."""

    value: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]


def static_gaussian(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Loadings that sum to more than 0, and the factor's mean and variance on each day, by EM."""
    seen, x = ~np.isnan(scores), np.nan_to_num(scores)
    loading = x.T @ x[:, np.argmax(seen.sum(0))]
    for _ in range(20):
        loading = x.T @ (x @ loading)
        loading /= np.abs(loading).max() * 1.5 + 1e-300
    for _ in range(15):
        variance = 1 / (1 + seen @ (loading**2 / (1 - loading**2)))
        mean = variance * (x @ (loading / (1 - loading**2)))
        size = np.sqrt((mean**2 + variance) @ seen * (x**2).sum(0)) + 1e-300
        loading = np.clip(mean @ x / size, -_LARGEST_LOADING, _LARGEST_LOADING)
    sign = 1 if loading.sum() >= 0 else -1
    return sign * loading, sign * mean, variance


@jax.jit
def _try_shapes(data: Data, values: dict[str, Array], factor: Array) -> tuple[Array, Array, Array]:
    """Each group's log posterior at constant loadings, and the mode and sd of each log zeta."""
    parameters = expand(values, data.owner, data.panel.member.shape[1])
    x, margins = gas.transform(parameters, data.panel, data.table)
    total = gas_predictive.sums(x, parameters.f_c, data.panel.seen, data.panel.member)
    density = gas_predictive.mixing_posterior(total, factor[:, None], parameters.nu, parameters.gamma)
    mode, sd = density.mode()
    prior = sum(
        jnp.where(parameter.is_free, parameter.prior.log_prob(values[name]), 0)
        for name, parameter in data.parameters.items()
        if name in ("nu", "gamma")
    )
    return margins + prior + (density.log_density(mode) + jnp.log(sd)).sum(0), mode, sd


def _shapes(data: Data, values: dict[str, np.ndarray], factor: np.ndarray) -> Guess:
    parameters, tried = data.parameters, []
    shifts = _SHIFT_GRID if "gamma" in parameters else (0.0,)
    on_device = jax.device_put(data)
    for nu, shift in itertools.product(_NU_GRID, shifts):
        shape = {"nu": parameters["nu"].inside(np.array(nu))}
        if "gamma" in parameters:
            shape["gamma"] = parameters["gamma"].inside(shift * np.sqrt(shape["nu"] / 2))
        score, mode, sd = jax.device_get(_try_shapes(on_device, values | shape, factor))
        tried.append((np.nan_to_num(score, nan=-np.inf), shape | {"log_mixing": mode}, {"log_mixing": sd}))
    best = np.argmax([score for score, *_ in tried], 0)
    chosen: Any = jax.tree.map(lambda *options: np.choose(best, options), *[rest for _, *rest in tried])
    return Guess(*chosen)


def guess(data: Data, loading: np.ndarray, factor: np.ndarray, variance: np.ndarray) -> Guess:
    """The starting point, from the output of `static_gaussian`."""
    parameters, owner = data.parameters, np.asarray(data.owner)
    count, seen = np.asarray(data.panel.count_), np.asarray(data.panel.seen).sum(0)
    f_c = np.bincount(owner, 2 * np.arctanh(loading)) / np.bincount(owner)
    value = {name: parameters[name].inside(np.array(v)) for name, v in (_DYNAMICS | {"f_c": f_c}).items() if name in parameters}
    cells, days = count.sum(0), len(count)
    sd = {
        "f_c": 3.5 / np.sqrt(np.bincount(owner, seen)),
        "a": 0.7 / np.sqrt(cells),
        "b": 1.5 / np.sqrt(cells),
        "factor": np.sqrt(variance),
    }
    if data.table is None:
        return Guess(value | {"factor": factor, "log_mixing": 0 * count}, sd)
    shapes = _shapes(data, value, factor)
    nu = shapes.value["nu"]
    sd |= {"nu": 2 * nu / np.sqrt(days), "gamma": np.sqrt(nu / days) / 4}
    return Guess(value | shapes.value | {"factor": factor}, sd | shapes.sd)
