"""Penalised maximum likelihood for pooled margins, as if the series were independent given their
volatilities.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxcop.inference.parameters import Parameter
from jaxcop.margins.pooled import structure
from jaxcop.margins.pooled.settings import SHARED, Pooled
from jaxcop.margins.pooled.structure import LIMITS, TYPICAL, WIDE_MEAN_PRIOR
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.margins import pooled
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers.optimise import lbfgs

_TAIL_SPREAD = 0.4
"""The prior sd of each series' log(nu - 2) about their mean."""
_SHARED_SPREADS = np.array([0.1, 0.2, 0.05, 0.05, 0.1])
"""Weak normal priors about the typical values, which decide only where a panel says little."""
_MEAN_TAIL_SPREAD = 2.0
_TYPICAL_SHARED = np.array([TYPICAL[name] for name in SHARED])
# About the shared parameters' standard errors in 100,000 cells, so that the search is well scaled.
_SHARED_ERRORS = np.array([0.004, 0.004, 0.0015, 0.0015, 0.003])
# What stands in for no limit on a mean: so many sds either side of the first guess.
_MEAN_REACH = 10.0
_TOLERANCE = 1e-4
_LONGEST_TURN = 0.3


class Point(NamedTuple):
    """The `shared` parameters, and each series' mean in units of its sd, and its log(nu - 2)."""

    shared: Float[AnyArray, "*rows 5"]
    mean: Float[AnyArray, "*rows series"]
    tail: Float[AnyArray, "*rows series"]


class Sample(NamedTuple):
    """A panel, and what the model takes from it before the search."""

    returns: Float[AnyArray, "days series"]
    """0 where missing."""
    fitted: Bool[AnyArray, "days series"]
    """The days in the likelihood: those with a return that is not a break."""
    counts: Float[AnyArray, " series"]
    sd: Float[AnyArray, " series"]
    first_means: Float[AnyArray, " series"]
    mean_spreads: Float[AnyArray, " series"]
    """The prior sd of each mean. Like `first_means`, it is in units of `sd`."""
    levels: Float[AnyArray, " series"]
    """The log variances before the first day."""

    @staticmethod
    def of(returns: AnyArray, calm: AnyArray, mean_prior: float, first_days: int) -> "Sample":
        """That of margins fitted to `calm`, which lacks some of the (days, series) `returns`."""
        xp = namespace(calm)
        fitted = ~xp.isnan(calm)
        counts = fitted.sum(0, float)
        mean = xp.where(fitted, calm, 0).sum(0) / counts
        sd = xp.sqrt((xp.where(fitted, calm - mean, 0) ** 2).sum(0) / counts)
        means = structure.evident_means(mean / sd, counts, mean_prior)
        spreads = xp.where(means != 0, max(mean_prior, WIDE_MEAN_PRIOR), mean_prior) + 0 * sd
        levels = structure.starting_levels(calm - means * sd, first_days)
        known = xp.where(xp.isnan(returns), 0, returns)
        return Sample(known, fitted, counts, sd, means, spreads, levels)

    def rough_errors(self) -> Point:
        """About the estimates' standard errors."""
        return Point(
            _SHARED_ERRORS * (1e5 / self.counts.sum()) ** 0.5,
            (self.counts + self.mean_spreads**-2) ** -0.5,
            (self.counts / 100 + _TAIL_SPREAD**-2) ** -0.5,
        )


def user_priors(spec: Pooled, given: dict[str, Parameter]) -> dict[str, Parameter]:
    """Those of the constrained parameters that have a prior."""
    return {name: given[name] for name in spec.priors}


def log_prior(point: Point, sample: Sample, user: dict[str, Parameter]) -> Array:
    """The penalty. A user's prior replaces the usual one."""
    centre = point.tail.mean()
    overall = (centre - np.log(TYPICAL["nu"] - 2)) / _MEAN_TAIL_SPREAD
    usual = np.array([name not in user for name in SHARED])
    squares = (((point.shared - _TYPICAL_SHARED) * usual / _SHARED_SPREADS) ** 2).sum()
    if "mu" not in user:
        squares += ((point.mean / sample.mean_spreads) ** 2).sum()
    if "nu" not in user:
        squares += (((point.tail - centre) / _TAIL_SPREAD) ** 2).sum() + overall**2
    total = -squares / 2
    values = dict(zip(SHARED, point.shared, strict=True))
    values |= {"mu": point.mean * sample.sd, "nu": 2 + jnp.exp(point.tail)}
    for name, one in user.items():
        inside = jnp.where(one.is_free, values[name], (one.low + one.high) / 2)
        total += jnp.where(one.is_free, one.prior.log_prob(inside), 0).sum()
    return total


def prior_precisions(point: Point, sample: Sample, user: dict[str, Parameter]) -> Point:
    """The priors' matrices of precision. A user's prior counts as a normal of its width."""
    count = len(sample.sd)
    widths = {name: one.spread.max() for name, one in user.items()}
    shared = [widths.get(*pair) for pair in zip(SHARED, _SHARED_SPREADS, strict=True)]
    mean = widths["mu"] / sample.sd if "mu" in widths else sample.mean_spreads
    tail = (np.eye(count) - 1 / count) / _TAIL_SPREAD**2 + (count * _MEAN_TAIL_SPREAD) ** -2
    if "nu" in widths:
        tail = np.diag((np.exp(point.tail) / widths["nu"]) ** 2)
    return Point(np.diag(np.array(shared) ** -2), np.diag(mean**-2), tail)


def bounds(sample: Sample, given: dict[str, Parameter]) -> tuple[Point, Point]:
    """The least and the greatest values, which are equal for a fixed parameter."""
    xp = namespace(sample.sd)

    def end(side: int) -> Point:
        ends = {name: np.array([both[side]]) for name, both in LIMITS.items()}
        ends["mu"] = (sample.first_means + (-_MEAN_REACH, _MEAN_REACH)[side]) * sample.sd
        for name, one in given.items():
            inside = one.low + (one.high - one.low) * (1e-9, 1 - 1e-9)[side]
            ends[name] = xp.where(one.is_free, inside, one.fixed)
        tail = xp.broadcast_to(xp.log(ends["nu"] - 2), sample.sd.shape)
        return Point(xp.concatenate([ends[name] for name in SHARED]), ends["mu"] / sample.sd, tail)

    return end(0), end(1)


def filtered(
    point: Point, sample: Sample, half_life: float
) -> tuple[pooled.State, Float[Array, "days series"], Float[Array, "days series"]]:
    """The last state, and each cell's log variance and log density, even where it is not fitted."""
    mu, nu = point.mean * sample.sd, 2 + jnp.exp(point.tail)
    at = structure.parameters(half_life, point.shared, mu, nu)
    first = structure.first_state(sample.levels)
    state, (log_variance, _) = pooled.run_filter(at, first, sample.returns, sample.fitted)
    residuals = (sample.returns - mu) * jnp.exp(-log_variance / 2)
    return state, log_variance, innovations.t(residuals, nu) - log_variance / 2


def maximise(
    sample: Sample, given: dict[str, Parameter], user: dict[str, Parameter], half_life: float
) -> tuple[Point, Bool[Array, ""]]:
    """The estimate by L-BFGS from the typical values, and whether the search settled.

    Each parameter is the sine of an angle across its range, so a bound is reached at a finite
    point. The search moves the angles in units of about their standard errors.
    """
    tails = jnp.full_like(sample.sd, np.log(TYPICAL["nu"] - 2))
    typical, as_point = ravel_pytree(Point(_TYPICAL_SHARED, sample.first_means, tails))
    low, high, errors = map(jnp.concatenate, (*bounds(sample, given), sample.rough_errors()))
    middle, reach = (low + high) / 2, (high - low) / 2
    sines = jnp.where((typical > low) & (typical < high), (typical - middle) / reach, 0)
    units = jnp.minimum(errors / (reach * jnp.sqrt(1 - sines**2)), _LONGEST_TURN)

    def point_at(position: Array) -> Point:
        return as_point(middle + reach * jnp.sin(position * units))

    def cost(position: Array) -> Array:
        point = point_at(position)
        log_likelihood = filtered(point, sample, half_life)[2].sum(where=sample.fitted)
        return -log_likelihood - log_prior(point, sample, user)

    start = jnp.arcsin(sines) / units
    limits = lbfgs.Limits(_TOLERANCE, _LONGEST_TURN / units)
    best = lbfgs.minimise(jax.value_and_grad(cost), start, limits)
    return point_at(best.position), best.converged
