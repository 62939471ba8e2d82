"""The steps that maximise the composite likelihood: starts, climbs, and the choice of a peak."""

import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.copulas import bifactor
from jaxcop.copulas.maximum import likelihood
from jaxcop.copulas.maximum.parametrisation import Parametrisation
from jaxcop_kernels.numerics.arrays import segment_sum
from jaxcop_kernels.numerics.factorisations import in_turn
from jaxcop_samplers.execution import light
from jaxcop_samplers.optimise import lbfgs
from jaxcop_samplers.optimise.lbfgs import Limits, Solution

# The first starts' weights `c`. Later ones are random.
_WEIGHTS = np.array([0.5, 0.8, 0.2])
_JITTER = 0.05
# Every fit has the same random starts, so that the peak it finds does not depend on its seed.
_SEED = 0, zlib.crc32(b"starts")
# A component whose Kendall's tau (or for a t, correlation) is under this counts as independence.
_INDEPENDENT = 0.05
# At a boundary an angle has no slope, so a climb starts at least this share inside.
_MARGIN = 2e-3
_FLATTEST = 0.1


class Ascent(NamedTuple):
    """A climb that goes a call at a time, in coordinates along the columns of `axes`."""

    start: Float[Array, " size"]
    axes: Float[Array, "size size"]
    search: lbfgs.Search
    position: Float[Array, " size"]
    """Where the likelihood is wanted next; at the end, the peak."""


@light
def starts(
    scores: Float[Array, "days series"], space: Parametrisation, count: int
) -> Float[Array, "count size"]:
    """Loadings from the first principal component, with the weight `c` in the middle and then to
    either side. All but the first start are jittered.
    """
    sizes, axes = in_turn(jnp.linalg.eigh, bifactor.correlation(scores))
    by_series = axes[:, -1] * jnp.sqrt(jnp.maximum(sizes[-1] - 1, 0.01))
    total, members = (
        segment_sum(part, space.members.beta, space.units)
        for part in (by_series, 1 + 0 * by_series)
    )
    loading = (total / members * jnp.copysign(1, total[0])).clip(-0.9, 0.9)
    bounded = {"beta": loading, "gamma": 0.2, "nu": -0.125}
    if "alpha" in space.ends:
        tau = jnp.maximum(2 / np.pi * jnp.arcsin(loading.mean() ** 2), 0.1)
        bounded["alpha"] = tau + 0.1 * np.sign(np.arange(len(space.ends["alpha"].at)))
    rng = np.random.default_rng(_SEED)
    weights = np.r_[_WEIGHTS, rng.uniform(0.1, 0.9, count)][:count]
    positions = jax.vmap(lambda c: space.position(bounded | {"c": c}, 0.01))(weights)
    return positions.at[1:].add(_JITTER * rng.standard_normal(positions.shape)[1:])


def climb(
    offsets: Int[Array, " offsets"],
    start: Float[Array, " size"],
    panels: likelihood.Losses,
    axes: Float[Array, "size size"],
    limits: Limits,
    space: Parametrisation,
) -> Solution:
    """Minimise minus the likelihood from `start`, in coordinates along the columns of `axes`."""

    def objective(away: Array) -> tuple[Array, Array]:
        position = start + axes @ away
        value, gradient = likelihood.value_and_gradient(position, panels, offsets, space)
        return -value, -gradient @ axes

    end = lbfgs.minimise(objective, 0 * start, limits)
    return end._replace(position=start + axes @ end.position)


@light
def choose(
    peaks: Solution, space: Parametrisation, dependent: bool
) -> tuple[Int[Array, ""], Float[Array, " size"]]:
    """The number and position of the highest of the stacked `peaks`.

    With `dependent`, those whose second component is independence come last.
    """
    best = peaks.value.argmin()
    if dependent:
        alpha = space.values(peaks.position)["alpha"].max(1)
        depths = jnp.where(
            space.model.scale("alpha").bounded(alpha) > _INDEPENDENT, peaks.value, jnp.inf
        )
        best = jnp.where(jnp.isfinite(depths.min()), depths.argmin(), best)
    return best, peaks.position[best]


@light
def whitened(position: Float[Array, " size"], hessian: Float[Array, "size size"]) -> Ascent:
    """An ascent from near `position`, along axes that make the shares' `hessian` the identity."""
    start = jnp.arcsin(jnp.sqrt((jnp.sin(position) ** 2).clip(_MARGIN, 1 - _MARGIN)))
    slope = jnp.sin(2 * start)
    sizes, axes = in_turn(jnp.linalg.eigh, hessian * jnp.outer(slope, slope))
    axes /= jnp.sqrt(jnp.maximum(jnp.abs(sizes), _FLATTEST))
    return Ascent(start, axes, lbfgs.begin(0 * start), start)


@light
def ascend(
    ascent: Ascent, parts: Solution, weights: Float[Array, " parts"], limits: Limits
) -> Ascent:
    """The ascent, given its objective at its position for each part of the pairs."""
    search = lbfgs.advanced(ascent.search, limits, weights @ parts.value, weights @ parts.gradient)
    away = search.best.position + search.step
    return ascent._replace(search=search, position=ascent.start + ascent.axes @ away)
