"""Factorising many matrices from several threads.

On a CPU, a batched factorisation hands matrices to XLA's other workers and waits for them. If they
are in one too, all wait for ever. So the CPU's form takes one matrix at a time, also under `vmap`.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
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
