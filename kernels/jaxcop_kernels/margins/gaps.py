"""Closing up each series' gaps, so that its recursion runs over its own observations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int


class Packed(NamedTuple):
    """Each series' observations from the first row on, followed by zeros."""

    values: Float[Array, "days series"]
    length: Int[Array, " series"]
    rows: Int[Array, "days series"]
    """The row that each day has moved to. A missing day has the next observation's."""

    @property
    def seen(self) -> Bool[Array, "days series"]:
        """The rows that hold an observation."""
        return jnp.arange(len(self.values))[:, None] < self.length

    def by_day(self, values: Float[Array, "days series"]) -> Float[Array, "days series"]:
        """Values of the packed rows, put back on their days."""
        return jnp.take_along_axis(values, self.rows, 0, mode="promise_in_bounds")


def closed(values: Float[Array, "days series"], seen: Bool[Array, "days series"]) -> Packed:
    """The values on the days that are `seen`."""
    days, series = values.shape
    so_far = jnp.cumsum(seen, 0, jnp.int32)
    rows = so_far - seen
    # Missing days fill the rows after the observations, so that no two days share a row.
    places = jnp.where(seen, rows, so_far[-1] + jnp.arange(days)[:, None] - rows)
    packed = jnp.zeros_like(values).at[places, jnp.arange(series)]
    return Packed(packed.set(jnp.where(seen, values, 0), unique_indices=True), so_far[-1], rows)
