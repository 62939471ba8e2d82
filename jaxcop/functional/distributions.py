"""The t and the skew-t, as NumPyro distributions."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxcop_kernels.distributions import skew_t, student_t
from jaxcop_kernels.numerics.arrays import floats


def sample_mixing(key: Array, nu: Array, shape: tuple[int, ...]) -> Array:
    """Inverse gamma (nu / 2, nu / 2) draws, which are differentiable in nu."""
    return nu / 2 / jax.random.gamma(key, nu / 2, shape, nu.dtype)


class SkewT(Distribution):
    """The generalized hyperbolic skew Student t: gamma zeta + sqrt(zeta) times a standard normal.

    zeta is inverse gamma (nu / 2, nu / 2). The density, the CDF, its inverse and the draws are all
    differentiable in `nu` and `gamma`, for `nu` from 1 to 10,000 and `gamma` up to 20 in size.
    """

    arg_constraints: ClassVar = {"nu": constraints.positive, "gamma": constraints.real}
    support = constraints.real
    reparametrized_params: ClassVar = ["nu", "gamma"]

    def __init__(
        self, nu: ArrayLike, gamma: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.nu = nu
        self.gamma = gamma
        shape = jnp.broadcast_shapes(jnp.shape(nu), jnp.shape(gamma))
        super().__init__(shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws."""
        nu, gamma = floats(self.nu, self.gamma)
        for_mixing, for_normal = jax.random.split(key)
        zeta = sample_mixing(for_mixing, nu, (*sample_shape, *self.batch_shape))
        return gamma * zeta + jnp.sqrt(zeta) * jax.random.normal(for_normal, zeta.shape, nu.dtype)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density."""
        return skew_t.log_density(value, self.nu, self.gamma)

    def cdf(self, value: ArrayLike) -> Array:
        """P(X <= value)."""
        return skew_t.cdf(value, self.nu, self.gamma)

    def icdf(self, q: ArrayLike) -> Array:
        """The inverse of `cdf`."""
        return skew_t.quantile(q, self.nu, self.gamma)

    @property
    def mean(self) -> Array:
        """The mean, or NaN where there is none."""
        nu, gamma = floats(self.nu, self.gamma)
        central = jnp.where((gamma == 0) & (nu > 1), 0 * nu, jnp.nan)
        return jnp.where(nu > 2, gamma * nu / (nu - 2), central)

    @property
    def variance(self) -> Array:
        """The variance, which is infinite unless `nu` is above 4, or above 2 with no skewness."""
        nu, gamma = floats(self.nu, self.gamma)
        central = jnp.where((gamma == 0) & (nu > 2), nu / (nu - 2), jnp.inf)
        return jnp.where(nu > 4, skew_t.moments(nu, gamma)[1] ** 2, central)


class StudentT(SkewT):
    """The standard Student t. Its CDF and the inverse are differentiable in `nu`."""

    def __init__(self, nu: ArrayLike, *, validate_args: bool | None = None) -> None:
        super().__init__(nu, 0.0, validate_args=validate_args)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density."""
        return student_t.log_density(value, self.nu)
