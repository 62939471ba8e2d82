"""Factorising many matrices from several threads, and small ones inside a sampler's loop.

On a CPU, a batched factorisation hands matrices to XLA's other workers and waits for them. If they
are in one too, all wait for ever. So the CPU's form takes one matrix at a time, also under `vmap`.

On a GPU, a call to its solvers keeps the loop round it out of a CUDA graph. So the accelerator's
form of `solve_lower`, `whitening` and `log_determinant` is plain arithmetic.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jaxtyping import Float

from jaxcop_kernels.numerics import backend

R = TypeVar("R")


def in_turn(function: Callable[..., R], *matrices: Float[Array, "..."]) -> R:
    """`function` of matrices that share their leading axes. It has no reverse derivative."""
    if backend.accelerated():
        return function(*matrices)
    looped = sequential_vmap(lambda *single: function(*single))  # hides any static keywords
    for _ in matrices[0].shape[:-2]:
        looped = jax.vmap(looped)
    return looped(*matrices)


def spectral(
    matrix: Float[Array, "*batch size size"], function: Callable[[Array], Array]
) -> Float[Array, "*batch size size"]:
    """A symmetric matrix with `function` applied to its eigenvalues."""
    values, vectors = in_turn(jnp.linalg.eigh, matrix)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def solve_lower(
    lower: Float[Array, "size size"], vector: Float[Array, " size"]
) -> Float[Array, " size"]:
    """The x with lower x = vector, for a small lower triangular matrix.

    An accelerator inverts it by products, in diagonal blocks that double in size.
    """
    if not backend.accelerated():
        return jax.scipy.linalg.solve_triangular(lower, vector, lower=True)
    unit = jnp.eye(len(lower), dtype=lower.dtype)
    inverse = unit / (unit * lower).sum(1)
    for level in range((len(lower) - 1).bit_length()):
        block = np.arange(len(lower)) >> level
        joining = (block[:, None] == block + 1) & (block % 2 == 0)
        inverse -= inverse @ jnp.where(joining, lower, 0) @ inverse
    return inverse @ vector


def whitening(matrix: Float[Array, "*batch size size"]) -> Float[Array, "*batch size size"]:
    """The inverse of a small positive definite matrix's lower Cholesky factor.

    An accelerator eliminates a column at a time, from the matrix and the identity beside it.
    """
    size = matrix.shape[-1]
    unit = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    if not backend.accelerated():
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), unit, lower=True)
    rest = jnp.concatenate([matrix, unit], -1)
    rows = []
    for _ in range(size):
        row = rest[..., :1, :] * jax.lax.rsqrt(rest[..., :1, :1])
        rest = rest[..., 1:, 1:] - row[..., 1 : rest.shape[-2]].mT * row[..., 1:]
        rows.append(row[..., -size:])
    return jnp.concatenate(rows, -2)


def log_determinant(matrix: Float[Array, "size size"]) -> Float[Array, ""]:
    """The log of the size of a small matrix's determinant.

    An accelerator takes the columns' lengths in the modified Gram-Schmidt process.
    """
    if not backend.accelerated():
        return jnp.linalg.slogdet(matrix)[1]
    squares = []
    for _ in range(len(matrix)):
        column, rest = matrix[:, :1], matrix[:, 1:]
        squares.append((column**2).sum())
        matrix = rest - column * (column * rest).sum(0) / squares[-1]
    return jnp.log(jnp.stack(squares)).sum() / 2
