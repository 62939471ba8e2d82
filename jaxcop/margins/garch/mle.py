"""Maximum likelihood for all series at once, with Bollerslev and Wooldridge's standard errors."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import sizes
from jaxcop.margins.garch import limits as limited
from jaxcop.margins.garch.limits import Limits
from jaxcop.margins.garch.structure import Form
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.execution.threads import in_blocks
from jaxcop_samplers.optimise import quasi_newton

# The likelihood can peak at both slow and fast decay, so the search starts from each kind:
# (persistence, the part of it that reacts to shocks).
_STARTS = ((0.99, 0.03), (0.7, 0.15))
# On a CPU this many series fit the cache, and finished ones can be dropped block by block.
_CPU_BLOCK = 32


@partial(quick_jit, static_argnums=0)
def _evaluate(form: Form, vector: Array, packed: Array, count: Array) -> tuple[Array, Array, Array]:
    """Each series' log-likelihood and gradient, and each day's term; series come first."""
    seen = jnp.arange(packed.shape[1])[:, None] < count
    terms, pull = jax.vjp(lambda vector: form.log_likelihood(vector.T, packed.T, seen), vector)
    return terms.sum(0), pull(jnp.ones_like(terms))[0], terms


@partial(quick_jit, static_argnums=0)
def _constrain(form: Form, free: Array, limits: Limits | None) -> tuple[Array, Array]:
    def constrain(free: Array, own: Limits | None) -> Array:
        return limited.constrain(form, own, free, closed=True)

    jacobian = jax.vmap(jax.jacfwd(constrain), (0, -1))(free, limits)
    return jax.vmap(constrain, (0, -1))(free, limits), jacobian


def steps(form: Form, vector: np.ndarray) -> np.ndarray:
    """(parameter, series) steps for central differences: wide in the mean, where EGARCH's
    likelihood has kinks.
    """
    found = 1e-6 * np.maximum(np.abs(vector), 1)
    found[: 1 + form.ar + form.ma] = 5e-3
    return found


class Likelihood:
    """The likelihoods of a packed panel's series. One compiled function serves every purpose."""

    def __init__(
        self, form: Form, packed: np.ndarray, seen: np.ndarray, limits: Limits | None = None
    ) -> None:
        self._form = form
        self._limits = limits
        self._days = len(packed)
        self._packed = np.ascontiguousarray(sizes.padded(packed).T)
        self._count = seen.sum(0)
        self._problems = len(_STARTS) * len(self._count)
        self._block = min(self._problems, self._problems if backend.accelerated() else _CPU_BLOCK)
        self._compiled = False

    def _at(
        self, vectors: np.ndarray, series: np.ndarray, by_day: bool = False
    ) -> list[np.ndarray]:
        def block(rows: np.ndarray) -> tuple[np.ndarray, ...]:
            chosen = series[rows]
            value, gradient, terms = _evaluate(
                self._form, vectors[rows], self._packed[chosen], self._count[chosen]
            )
            return np.asarray(terms)[: self._days].T if by_day else np.asarray(value), np.asarray(
                gradient
            )

        if not self._compiled:
            self._compiled = bool(block(np.zeros(self._block, int)))  # once, not once a thread
        return in_blocks(block, len(series), self._block)

    def _constrained(self, free: np.ndarray, series: np.ndarray) -> list[np.ndarray]:
        padded = np.resize(free, (self._problems, free.shape[1]))
        own = self._limits and self._limits.take(np.resize(series, self._problems))
        return [part[: len(free)] for part in jax.device_get(_constrain(self._form, padded, own))]

    def _starts(self) -> np.ndarray:
        form = self._form
        plain = np.array([form.start(*start) for start in _STARTS])
        if self._limits is None:
            return np.repeat(plain, len(self._count), 0)
        vectors = np.asarray(_constrain(form, plain, None)[0])
        return np.concatenate([limited.start(form, self._limits, one) for one in vectors])

    def parameters(self, free: np.ndarray) -> np.ndarray:
        """The (parameter, series) values at points of the closed map."""
        return self._constrained(free, np.arange(len(free)))[0].T

    def maximise(self) -> quasi_newton.Solution:
        """The best optimum of each series, in the coordinates of the closed map."""
        series = np.arange(len(self._count))

        def objective(free: np.ndarray, problems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            vectors, jacobian = self._constrained(free, problems % len(series))
            value, gradient = self._at(vectors, problems % len(series))
            return -value, -np.einsum("bi,bij->bj", gradient, jacobian)

        found = quasi_newton.minimise(objective, self._starts())
        best = np.nan_to_num(found.value, nan=np.inf).reshape(len(_STARTS), -1).argmin(0)
        return quasi_newton.Solution(*(part[best * len(series) + series] for part in found))

    def values(self, vectors: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The log-likelihood of each of some series at its own row of `vectors`."""
        return self._at(np.ascontiguousarray(vectors), series)[0]

    def derivatives(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The packed days' (series, parameter, days) scores, and each series' Hessian.

        Both are along the moves that keep any fixed values.
        """
        series = np.arange(len(self._count))
        at = np.ascontiguousarray(vector.T)
        columns = []
        for unit, step in zip(
            np.eye(len(vector)), steps(self._form, vector)[:, :, None], strict=True
        ):
            up, down = (self._at(at + side * step * unit, series, by_day=True) for side in (1, -1))
            columns.append([(high - low) / (2 * step) for high, low in zip(up, down, strict=True)])
        scores, hessian = (np.nan_to_num(np.stack(part, 1)) for part in zip(*columns, strict=True))
        if self._limits:
            moves = limited.directions(self._form, self._limits)
            held = np.eye(len(vector)) * self._limits.fixed.T[:, None]
            scores = moves.swapaxes(1, 2) @ scores
            hessian = moves.swapaxes(1, 2) @ hessian @ moves - held
        return scores, hessian

    def influence(self, vector: np.ndarray) -> np.ndarray:
        """Each packed day's (series, parameter, days) effect on the estimate.

        Its outer products sum to the sandwich.
        """
        scores, hessian = self.derivatives(vector)
        size = np.sqrt(np.abs(np.einsum("sii->si", hessian))) + 1e-150
        scaling = size[:, :, None] * size[:, None, :]
        inverse = (
            np.linalg.pinv((hessian + hessian.swapaxes(1, 2)) / (2 * scaling), hermitian=True)
            / scaling
        )
        return -inverse @ scores
