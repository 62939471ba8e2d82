"""Maximum likelihood for all series at once, with Bollerslev and Wooldridge's standard errors."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.margins.garch.form import Form
from jaxcop_kernels.compilation import tuned_jit
from jaxcop_samplers import quasi_newton

# The likelihood can peak at both slow and fast decay, so the search starts from each kind:
# (persistence, the part of it that reacts to shocks).
_STARTS = ((0.99, 0.03), (0.7, 0.15))


@partial(tuned_jit, static_argnums=0)
def _objective(form: Form, free: Array, packed: Array, seen: Array) -> tuple[Array, Array]:
    def loss(free: Array) -> tuple[Array, Array]:
        each = -form.log_likelihood(form.constrain(free.T, closed=True), packed, seen).sum(0)
        return each.sum(), each

    gradient, values = jax.grad(loss, has_aux=True)(free)
    return values, gradient


@partial(tuned_jit, static_argnums=0)
def _along(form: Form, vector: Array, direction: Array, packed: Array, seen: Array) -> tuple[Array, Array]:
    """Each day's score in one parameter, and that parameter's column of each Hessian."""

    def total(vector: Array) -> tuple[Array, Array]:
        terms = form.log_likelihood(vector, packed, seen)
        return terms.sum(), terms

    return jax.jvp(jax.grad(total, has_aux=True), (vector,), (direction,))[1][::-1]


def maximise(form: Form, packed: np.ndarray, seen: np.ndarray) -> quasi_newton.Solution:
    """The best optimum of each series, in the coordinates of the closed map."""
    data = jnp.asarray(packed), jnp.asarray(seen)

    def objective(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(_objective(form, free, *data))

    starts = (np.tile(form.start(*start), (packed.shape[1], 1)) for start in _STARTS)
    found = [quasi_newton.minimise(objective, start) for start in starts]
    best = np.argmin([np.nan_to_num(solution.value, nan=np.inf) for solution in found], axis=0)
    series = np.arange(len(best))
    return quasi_newton.Solution(*(np.stack(part)[best, series] for part in zip(*found, strict=True)))


def covariance(form: Form, vector: np.ndarray, packed: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The (series, parameter, parameter) sandwich covariance at the optimum."""
    data = jnp.asarray(packed), jnp.asarray(seen)
    units = np.eye(len(vector))[:, :, None] * np.ones(vector.shape[1])
    results = [jax.device_get(_along(form, vector, unit, *data)) for unit in units]
    scores, hessian = (np.nan_to_num(np.stack(part)).transpose(2, 0, 1) for part in zip(*results, strict=True))
    size = np.sqrt(np.abs(np.einsum("sii->si", hessian))) + 1e-150
    scaling = size[:, :, None] * size[:, None, :]
    influence = np.linalg.pinv(hessian / scaling, hermitian=True) / scaling @ scores
    return influence @ influence.swapaxes(1, 2)
