"""Chebyshev series on [-1, 1]. Coefficients run along the first axis."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

_STRIDE = 6


def nodes(count: int) -> np.ndarray:
    """The roots of T_count, from 1 down to -1."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def fit(values: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    """The coefficients of the series that takes `values` at `nodes` along `axis`."""
    count = values.shape[axis]
    matrix = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes(count), count - 1))
    return jnp.moveaxis(jnp.tensordot(matrix.astype(values.dtype), values, (1, axis)), 0, axis)


def basis(x: Float[Array, "..."], count: int) -> Float[Array, "... _"]:
    """T_0(x) to T_{count-1}(x) along a new last axis, for a small count."""
    terms = [jnp.ones_like(x), x]
    while len(terms) < count:
        terms.append(2 * x * terms[-1] - terms[-2])
    return jnp.stack(terms[:count], -1)


def _clenshaw(terms: Sequence[Array] | Array, x: Array) -> Array:
    ahead = terms[-1]
    beyond = jnp.zeros_like(terms[-1])
    for k in range(len(terms) - 2, 0, -1):
        ahead, beyond = 2 * x * ahead + (terms[k] - beyond), ahead
    return x * ahead + (terms[0] - beyond)


@functools.cache
def _to_products(count: int) -> np.ndarray:
    """The change of basis from T_n to T_j T_(_STRIDE k), from T_j T_m = (T_m+j + T_|m-j|) / 2."""
    products = np.zeros((count, count))
    for n in range(count):
        products[n, n] += 0.5
        products[abs(n - 2 * (n % _STRIDE)), n] += 0.5
    return np.linalg.inv(products)


def evaluate(
    coefficients: Float[Array, "terms ..."],
    x: Float[Array, "..."],
    index: Int[Array, " columns"] | None = None,
) -> Float[Array, "..."]:
    """The series at x, as one elementwise expression. With `index`, column j has series index[j].

    Clenshaw's recurrence makes each term wait for the last. A long series is therefore rewritten as
    a short one in T_6(x), whose coefficients are independent sums of T_0(x) to T_5(x).
    """
    count = len(coefficients)
    if count <= _STRIDE:
        return _clenshaw(coefficients if index is None else coefficients[..., index], x)
    change = _to_products(count).astype(coefficients.dtype)
    regrouped = jnp.tensordot(change, coefficients, 1, precision="highest")
    if index is not None:
        regrouped = regrouped[..., index]
    low = [x, 2 * x * x - 1]
    while len(low) < _STRIDE:
        low.append(2 * x * low[-1] - low[-2])
    sums = [
        sum((term * weight for term, weight in zip(low, list(block)[1:], strict=False)), block[0])
        for block in (regrouped[start : start + _STRIDE] for start in range(0, count, _STRIDE))
    ]
    return _clenshaw(sums, low[-1])


def derivative(coefficients: Float[Array, "terms ..."]) -> Float[Array, "_ ..."]:
    """The coefficients of the series' derivative."""
    matrix = np.polynomial.chebyshev.chebder(np.eye(len(coefficients)))
    return jnp.tensordot(matrix.astype(coefficients.dtype), coefficients, 1, precision="highest")
