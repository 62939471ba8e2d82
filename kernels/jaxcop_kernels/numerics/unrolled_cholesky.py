"""Gaussians in a few dimensions, for many cells at once. The dimensions are the first axes.

The Cholesky factorisation is written out, so that it is elementwise and vectorises over the cells.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Gaussian(NamedTuple):
    """exp(linear' z - z' precision z / 2), as the factor L of the precision and L^-1 linear."""

    lower: list[list[Array]]
    whitened: list[Array]

    @classmethod
    def of(cls, precision: Array | list[list[Array]], linear: Array | list[Array]) -> "Gaussian":
        """Only the lower triangle of `precision` is read."""
        lower: list[list[Array]] = []
        whitened: list[Array] = []
        for i in range(len(linear)):
            row: list[Array] = []
            for j in range(i):
                row.append(
                    (precision[i][j] - sum(a * b for a, b in zip(row, lower[j], strict=False)))
                    / lower[j][j]
                )
            pivot = jnp.sqrt(precision[i][i] - sum(a * a for a in row))
            whitened.append(
                (linear[i] - sum(a * b for a, b in zip(row, whitened, strict=True))) / pivot
            )
            lower.append([*row, pivot])
        return cls(lower, whitened)

    def sample(self, shocks: Array) -> Array:
        """The draw that standard normal shocks give; zeros give the mean."""
        size = len(self.lower)
        later = dict[int, Array]()
        for i in reversed(range(size)):
            rest = sum(self.lower[j][i] * value for j, value in later.items())
            later[i] = (self.whitened[i] + shocks[i] - rest) / self.lower[i][i]
        return jnp.stack([later[i] for i in range(size)])

    def log_root_precision(self) -> Array:
        """Half the log determinant of the precision."""
        return jnp.log(jnp.stack([row[-1] for row in self.lower])).sum(0)

    def log_integral(self) -> Array:
        """The log of the integral over z, less log(2 pi) / 2 a dimension."""
        return (jnp.stack(self.whitened) ** 2).sum(0) / 2 - self.log_root_precision()
