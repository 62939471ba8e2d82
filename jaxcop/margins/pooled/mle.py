"""Penalised maximum likelihood for pooled margins, as if the series were independent given their
volatilities.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy import optimize

from jaxcop.inference import sandwich
from jaxcop.inference.parameters import Parameter
from jaxcop.margins.pooled import structure
from jaxcop.margins.pooled.settings import SHARED, Pooled
from jaxcop.margins.pooled.structure import LIMITS, TYPICAL, WIDE_MEAN_PRIOR
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.margins import pooled
from jaxcop_kernels.numerics.compilation import quick_jit

TAIL_SPREAD = 0.4
"""The prior sd of each series' log(nu - 2) about their mean."""
# Weak normal priors about the typical values, which decide only where a small panel says little.
_SHARED_SPREADS = np.array([0.1, 0.2, 0.05, 0.05, 0.1])
# About the shared parameters' standard errors in 100,000 cells, so that the search is well scaled.
_SHARED_STEPS = np.array([0.004, 0.004, 0.0015, 0.0015, 0.003])
_MEAN_TAIL_SPREAD = 2.0
_STEP = 1e-3
_MOST_ITERATIONS = 300
# Days are padded to a multiple of this, so that panels of about one length share a compilation.
_BLOCK = 256


class Point(NamedTuple):
    """The `shared` parameters, and each series' mean in units of its sd, and its log(nu - 2)."""

    shared: PyTree
    mean: PyTree
    tail: PyTree


class Optimum(NamedTuple):
    """The estimate, its standard errors, and whether the search settled."""

    point: Point
    errors: Point
    settled: bool


class _Data(NamedTuple):
    returns: PyTree  # (days, series)
    seen: PyTree  # (days, series)
    sd: PyTree  # (series,)
    mean_spreads: PyTree  # (series,)
    start: pooled.State
    priors: dict[str, Parameter]
    """The user's."""


def _log_prior(point: Point, data: _Data) -> Array:
    centre = point.tail.mean()
    typical = np.array([TYPICAL[name] for name in SHARED])
    overall = (centre - np.log(TYPICAL["nu"] - 2)) / _MEAN_TAIL_SPREAD
    squares = dict(zip(SHARED, ((point.shared - typical) / _SHARED_SPREADS) ** 2, strict=True))
    squares["mu"] = ((point.mean / data.mean_spreads) ** 2).sum()
    squares["nu"] = (((point.tail - centre) / TAIL_SPREAD) ** 2).sum() + overall**2
    values = dict(zip(SHARED, point.shared, strict=True))
    values |= {"mu": point.mean * data.sd, "nu": 2 + jnp.exp(point.tail)}
    for name, one in data.priors.items():
        inside = jnp.where(one.is_free, values[name], (one.low + one.high) / 2)
        squares[name] = -2 * (one.is_free * one.prior.log_prob(inside)).sum()
    return -jnp.stack(list(squares.values())).sum() / 2


@partial(quick_jit, static_argnums=0)
def _evaluate(half_life: float, point: Point, data: _Data) -> tuple[tuple[Array, Array], Point]:
    """Minus the penalised log-likelihood, each cell's log density, and the former's gradient."""

    def cost(point: Point) -> tuple[Array, Array]:
        nu = 2 + jnp.exp(point.tail)
        at = structure.parameters(half_life, point.shared, point.mean * data.sd, nu)
        log_variance, z = pooled.run_filter(at, data.start, data.returns, data.seen)[1]
        cells = data.seen * (innovations.t(z, nu) - log_variance / 2)
        return -cells.sum() - _log_prior(point, data), cells

    return jax.value_and_grad(cost, has_aux=True)(point)


class Likelihood:
    """That of (days, series) returns, whose log variances start at `levels`."""

    def __init__(
        self, spec: Pooled, returns: np.ndarray, levels: np.ndarray, given: dict[str, Parameter]
    ) -> None:
        padded = np.pad(returns, ((0, -len(returns) % _BLOCK), (0, 0)), constant_values=np.nan)
        seen = ~np.isnan(padded)
        counts = seen.sum(0)
        self.sd = np.nanstd(returns, 0)
        self._days = len(returns)
        self._half_life = spec.half_life
        evident = structure.evident_means(returns, spec.mean_prior)
        self._first_means = evident / self.sd
        spreads = np.where(evident, max(spec.mean_prior, WIDE_MEAN_PRIOR), spec.mean_prior)
        self._given = given
        priors = {name: given[name] for name in spec.priors}
        start = structure.first_state(levels)
        self._data = jax.device_put(
            _Data(np.nan_to_num(padded), seen, self.sd, spreads, start, priors)
        )
        self._steps = Point(
            _SHARED_STEPS * np.sqrt(1e5 / counts.sum()),
            (counts + spreads**-2) ** -0.5,
            (counts / 100 + TAIL_SPREAD**-2) ** -0.5,
        )

    def _point(self, vector: np.ndarray) -> Point:
        return Point(*np.split(vector, [len(SHARED), len(SHARED) + len(self.sd)]))

    def _at(self, point: Point) -> tuple[float, np.ndarray, Point]:
        (cost, cells), gradient = jax.device_get(_evaluate(self._half_life, point, self._data))
        return float(cost), cells, gradient

    def _bounds(self, side: int) -> np.ndarray:
        ends = {name: np.array([both[side]]) for name, both in LIMITS.items()}
        ends["mu"] = np.array([(-np.inf, np.inf)[side]])
        for name, one in self._given.items():
            inside = one.low + (one.high - one.low) * (1e-9, 1 - 1e-9)[side]
            ends[name] = np.where(one.is_free, inside, one.fixed)
        tail = np.broadcast_to(np.log(ends["nu"] - 2), self.sd.shape)
        return np.concatenate([*(ends[name] for name in SHARED), ends["mu"] / self.sd, tail])

    def maximise(self) -> Optimum:
        """Search from the typical values, by L-BFGS-B."""
        steps = np.concatenate(self._steps)
        tails = np.full(len(self.sd), np.log(TYPICAL["nu"] - 2))
        start = np.r_[[TYPICAL[name] for name in SHARED], self._first_means, tails]
        low, high = self._bounds(0), self._bounds(1)
        with np.errstate(invalid="ignore"):  # a mean with no limits has no middle
            start = np.where((start > low) & (start < high), start, (low + high) / 2)
        first = self._at(self._point(start))[0]

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            cost, _, gradient = self._at(self._point(scaled * steps))
            slope = np.concatenate(gradient) * steps
            if not (np.isfinite(cost) and np.isfinite(slope).all()):  # the recursion blew up
                return abs(first), np.zeros_like(slope)
            return cost - first, slope

        found = optimize.minimize(
            objective,
            start / steps,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low / steps, high / steps),
            options={"maxiter": _MOST_ITERATIONS, "ftol": 1e-9, "gtol": 5e-3},
        )
        point = self._point(found.x * steps)
        return Optimum(point, self._errors(point, self._point(low < high)), bool(found.success))

    def bounds(self) -> tuple[Point, Point]:
        """The least and the greatest values, which are equal for a fixed parameter."""
        return self._point(self._bounds(0)), self._point(self._bounds(1))

    def scores(self, point: Point) -> tuple[Point, np.ndarray]:
        """Each day's slopes of the log-likelihood, and the shared parameters' penalised curvature.

        A series' own slopes are NaN on the days that it lacks.
        """
        _, cells, gradient = self._at(point)
        by_day = []
        hessian = []
        for step, unit in zip(_STEP * self._steps.shared, np.eye(len(SHARED)), strict=True):
            _, moved, slope = self._at(point._replace(shared=point.shared + step * unit))
            by_day.append((moved - cells).sum(1) / step)
            hessian.append((slope.shared - gradient.shared) / step)
        own = []
        for name in ("mean", "tail"):
            moved = self._at(point._replace(**{name: getattr(point, name) + _STEP}))[1]
            own.append(np.where(self._data.seen, (moved - cells) / _STEP, np.nan))
        slopes = (part[: self._days] for part in (np.transpose(by_day), *own))
        return Point(*slopes), np.array(hessian)

    def prior_precisions(self, point: Point) -> Point:
        """The priors' matrices of precision. A user's prior counts as a normal of its width."""
        count = len(self.sd)
        users = {name: self._given[name].spread.max() for name in self._data.priors}
        shared = [users.get(*pair) for pair in zip(SHARED, _SHARED_SPREADS, strict=True)]
        mean = users["mu"] / self.sd if "mu" in users else np.asarray(self._data.mean_spreads)
        tail = (np.eye(count) - 1 / count) / TAIL_SPREAD**2 + (count * _MEAN_TAIL_SPREAD) ** -2
        if "nu" in users:
            tail = np.diag((np.exp(point.tail) / users["nu"]) ** 2)
        return Point(np.diag(np.array(shared) ** -2), np.diag(mean**-2), tail)

    def _errors(self, point: Point, free: Point) -> Point:
        """For the shared parameters a sandwich over days, which allows for the series' dependence.

        For a series' own, the curvature of its likelihood and its prior.
        """
        by_day, hessian = self.scores(point)
        # A prior counts as one more observation of its parameter.
        evidence = np.r_[by_day.shared, np.diag(1 / _SHARED_SPREADS)]
        curvature = hessian * np.outer(free.shared, free.shared)
        covariance = sandwich.covariance(curvature, evidence * free.shared)
        own = []
        for name, spread in (("mean", np.asarray(self._data.mean_spreads)), ("tail", TAIL_SPREAD)):
            information = np.nansum(getattr(by_day, name) ** 2, 0) + spread**-2
            own.append(getattr(free, name) * information**-0.5)
        return Point(free.shared * np.sqrt(np.diag(covariance)), *own)
