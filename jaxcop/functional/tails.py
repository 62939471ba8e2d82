"""The shapes of a factor copula's groups, and their mixing variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxcop.core.errors import InputError
from jaxcop.functional import arguments
from jaxcop.functional.distributions import sample_mixing
from jaxcop.inference import tables
from jaxcop_kernels.distributions import tabulated


class Shapes(NamedTuple):
    """The Gaussian family has no table, and zeros for `nu` and `gamma`."""

    group: Int[Array, " series"]
    nu: Float[Array, " groups"]
    gamma: Float[Array, " groups"]
    table: tabulated.Table | None

    @classmethod
    def of(
        cls,
        nu: Array | None,
        gamma: Array | None,
        groups: tuple[int, ...] | None,
        series: int,
        dtype: jnp.dtype,
    ) -> "Shapes":
        """The shapes that a copula's fields give."""
        if nu is None and gamma is not None:
            raise InputError("gamma needs nu: the skewness comes from the mixing variable.")
        group, count = arguments.grouped(groups, series)
        return cls(
            jnp.asarray(group),
            arguments.shaped("nu", 0 if nu is None else nu, (count,), dtype),
            arguments.shaped("gamma", 0 if gamma is None else gamma, (count,), dtype),
            None if nu is None else tables.constant("t" if gamma is None else "skew-t"),
        )

    def curve(self) -> tabulated.Curve | None:
        """Each group's quantile curve."""
        return None if self.table is None else tabulated.curve(self.table, self.nu, self.gamma)

    def log_mixing(self, zeta: ArrayLike | None, days: int) -> Float[Array, "days groups"]:
        """log zeta, from what a caller gave."""
        shape = days, len(self.nu)
        if self.table is None:
            return jnp.zeros(shape, self.nu.dtype)
        if zeta is None:
            raise InputError(
                "With nu, the density needs the mixing variables zeta, by day and group."
            )
        given = jnp.asarray(zeta)
        by_group = given[:, None] if given.ndim == 1 else given
        return jnp.log(arguments.shaped("zeta", by_group, shape, self.nu.dtype))

    def sample_mixing(self, key: Array, days: int) -> Float[Array, "days groups"]:
        """Draws of zeta."""
        shape = days, len(self.nu)
        if self.table is None:
            return jnp.ones(shape, self.nu.dtype)
        return sample_mixing(key, self.nu, shape)
