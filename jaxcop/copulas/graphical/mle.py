"""Maximum likelihood for many pair copulas at once, each with its own arguments.

Arguments are (pairs, days) scores. On a CPU pairs run in blocks of one size, so one compilation
serves any number of them; an accelerator takes them all, padded to one of a few sizes. A parameter
lies a share sin^2 of the way between its ends, which reaches a boundary (such as a = 0) at a finite
point.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy import special

from jaxcop.copulas.graphical.structure import Limits, as_pairs
from jaxcop.inference import sandwich
from jaxcop.inference.estimates import NORMAL_975
from jaxcop_kernels.copulas.graphical import pairs
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import tuned_jit
from jaxcop_samplers.execution import capacity, lanes
from jaxcop_samplers.execution.threads import alongside, in_blocks
from jaxcop_samplers.optimise import quasi_newton

STARTS = ((0.015, 0.96), (0.04, 0.6))
"""(a, b). The likelihood can peak at both slow and fast decay."""
DRAWS = 64
_CPU_BLOCK = 8
# On an accelerator the pairs are padded to this, times a power of 4.
_FEWEST = 16
_TOLERANCE = 1e-4
_CALLS = 150
_WIDEST = 0.6
_STEP = 1e-6
_SPREAD_DRAWS = 1000


def _run(window: int, angles: Array, limits: Limits, left: Array, right: Array) -> pairs.Run:
    values = as_pairs(limits.values(jnp, jnp.sin(angles) ** 2))
    return pairs.run(values, pairs.start(values, window), left.T, right.T)


@partial(tuned_jit, static_argnums=0)
def _with_gradient(window: int, angles: Array, *rest: PyTree) -> tuple[Array, Array]:
    value, pull = jax.vjp(lambda at: -_run(window, at, *rest).log_density.sum(0), angles)
    return value, pull(jnp.ones_like(value))[0]


@partial(tuned_jit, static_argnums=0)
def _with_output(window: int, angles: Array, *rest: PyTree) -> tuple[Array, Array, Array]:
    found = _run(window, angles, *rest)
    return -found.log_density.sum(0), found.given.T, (1 / (1 - found.rho**2)).mean(0)


@partial(tuned_jit, static_argnums=0)
def _slopes(window: int, angles: Array, limits: Limits, left: Array, right: Array) -> tuple[Array]:
    """The log-likelihood's (pairs, days, 2) slopes in both arguments."""

    def total(left: Array, right: Array) -> Array:
        return _run(window, angles, limits, left, right).log_density.sum()

    return (jnp.stack(jax.grad(total, (0, 1))(left, right), -1),)


@partial(tuned_jit, static_argnums=0)
def _at_draws(window: int, angles: Array, *rest: PyTree) -> tuple[Array]:
    """Minus the (pairs, draws) log-likelihoods, in one call: a call a draw would cost more than its
    work.
    """
    found = lanes(lambda at: _run(window, at, *rest).log_density.sum(0), angles.swapaxes(0, 1))
    return (-found.T,)


def _angles(limits: Limits, values: np.ndarray, margin: float = 0.0) -> np.ndarray:
    return np.arcsin(np.sqrt(limits.shares(values).clip(margin, 1 - margin)))


class Optimum(NamedTuple):
    """Each pair's estimates, log-likelihood, scores of F(left | right), and whether the search
    settled.
    """

    values: np.ndarray
    log_likelihood: np.ndarray
    given: np.ndarray
    converged: np.ndarray
    gain: np.ndarray
    """The mean of 1 / (1 - r^2), by which the h-function magnifies an error in its argument."""
    rival: np.ndarray
    """Another start's optimum where the data cannot reject it, and otherwise `values`."""


class Batch:
    """Some pairs' likelihoods."""

    def __init__(self, window: int, limits: Limits, left: np.ndarray, right: np.ndarray) -> None:
        self._window = window
        self._limits = limits
        self._left = left
        self._right = np.broadcast_to(right, left.shape)
        self._all = np.arange(len(left))

    def _at(self, function: Callable[..., PyTree], angles: np.ndarray, which: np.ndarray) -> PyTree:
        def block(rows: np.ndarray) -> PyTree:
            chosen = which[rows] % len(self._left)
            sides = self._left[chosen], self._right[chosen]
            return function(self._window, angles[rows], self._limits.take(chosen), *sides)

        def wrapped(first: int, rows: np.ndarray) -> PyTree:
            return block((first + rows) % len(which))

        if not backend.accelerated():
            return in_blocks(block, len(which), _CPU_BLOCK)
        size = _FEWEST
        while size < len(self._left):
            size *= 4
        cells = self._left.shape[1] * (DRAWS if angles.ndim == 3 else 1)
        found = [
            part
            for first in range(0, len(which), size)
            for part in capacity.in_batches(
                partial(wrapped, first), size, cells * pairs.BYTES_A_CELL
            )
        ]
        return [np.concatenate(part)[: len(which)] for part in zip(*found, strict=True)]

    def _values(self, angles: np.ndarray) -> np.ndarray:
        return self._limits.values(np, np.sin(angles) ** 2)

    def maximise(self, starts: tuple[tuple[float, float], ...] = STARTS) -> Optimum:
        """The best optimum of each pair."""
        seen = ~np.isnan(self._left + self._right)
        x = np.where(seen, self._left, 0)
        y = np.where(seen, self._right, 0)
        rho = (x * y).sum(1) / np.sqrt((x**2).sum(1) * (y**2).sum(1) + 1e-12)
        size = self._limits.low.shape[-1]
        guesses = [np.stack(np.broadcast_arrays(*start, rho, 10.0)[:size], -1) for start in starts]
        first = _angles(self._limits, np.stack(guesses), 1e-4).reshape(-1, size)
        found = quasi_newton.minimise(partial(self._at, _with_gradient), first, _TOLERANCE, _CALLS)
        depths = np.nan_to_num(found.value, nan=np.inf).reshape(len(starts), -1)
        best, worst = (row * len(x) + self._all for row in (depths.argmin(0), depths.argmax(0)))
        rival = np.where(depths.max(0) < depths.min(0) + NORMAL_975**2 / 2, worst, best)
        value, given, gain = self._at(_with_output, found.position[best], self._all)
        values, others = (self._values(found.position[rows]) for rows in (best, rival))
        return Optimum(values, -value, given, found.converged[best], gain, others)

    def inverse_curvature(self, optimum: Optimum) -> np.ndarray:
        """The (pairs, parameter, parameter) covariance of the angles, at known arguments."""
        centre = _angles(self._limits, optimum.values)
        objective = partial(self._at, _with_gradient)
        return quasi_newton.inverse_curvature(
            objective, centre, self._all, objective(centre, self._all)[1]
        )

    def spread(self, optimum: Optimum, inverse: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Many (draw, pairs, parameter) values from each estimate's normal approximation.

        Earlier stages estimated the arguments' distributions. That error is counted as if they were
        ranks (Genest, Ghoudi and Rivest, 1995).
        """
        centre = _angles(self._limits, optimum.values)
        steps = _STEP * np.eye(centre.shape[1] + 1, centre.shape[1], -1)
        at, *beside = (self._at(_slopes, centre + step, self._all)[0] for step in steps)
        slopes = (np.stack(beside, 1) - at[:, None]) / _STEP
        away = []
        for own, slope, *sides in zip(inverse, slopes, self._left, self._right, strict=True):
            by_day = sandwich.rank_influence(slope, np.stack(sides, -1)) @ own
            away.append(sandwich.shifts(own + by_day.T @ by_day, _SPREAD_DRAWS, rng, _WIDEST))
        return self._values(centre + np.stack(away, 1))

    def draws(self, optimum: Optimum, inverse: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(DRAWS, pairs, parameter) values to forecast with, from the normal approximations.

        Ridges in (a, b) bend, so a draw whose likelihood is lower than the approximation says is
        pulled in until the two agree.
        """
        centre = _angles(self._limits, optimum.values)
        variances, axes = np.linalg.eigh(inverse)
        grid = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
        shocks = rng.permuted(np.broadcast_to(grid[:, None, None], (DRAWS, *centre.shape)), axis=0)
        away = np.einsum("pij,dpj->dpi", axes, shocks * np.sqrt(variances.clip(0, _WIDEST**2)))
        value = self._at(_at_draws, (centre + away).swapaxes(0, 1), self._all)[0].T
        expected = (shocks**2).sum(-1) / 2
        pull = np.sqrt(expected / np.maximum(value + optimum.log_likelihood, expected))
        return self._values(centre + pull[..., None] * away)


def compile_for(window: int, size: int, days: int, draws: bool = True) -> None:
    """Compile the likelihood of pairs with `size` parameters, each function once and side by
    side.
    """
    if backend.accelerated():  # its programs' sizes depend on the pairs
        return
    angles = np.full((_CPU_BLOCK, size), 0.5)
    side = np.zeros((_CPU_BLOCK, days))
    rest = Limits(angles, angles), side, side

    def values_alone() -> None:
        _with_output(window, angles, *rest)
        if draws:
            _at_draws(window, np.repeat(angles[:, None], DRAWS, 1), *rest)

    with alongside(values_alone):
        _with_gradient(window, angles, *rest)
        if draws:
            _slopes(window, angles, *rest)
