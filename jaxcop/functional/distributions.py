"""The t and the skew-t, as NumPyro distributions."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions as dist  # not by its dotted name: see `inference.priors`

from jaxcop_kernels.distributions import skew_t
from jaxcop_kernels.numerics.arrays import floats


def sample_mixing(key: Array, nu: Array, shape: tuple[int, ...]) -> Array:
    """Inverse gamma (nu / 2, nu / 2) draws, which are differentiable in nu."""
    return nu / 2 / jax.random.gamma(key, nu / 2, shape, nu.dtype)


class SkewT(dist.Distribution):
    r"""The generalised hyperbolic skew Student t, as a NumPyro distribution.

    The density, the distribution function, its inverse and the draws are all differentiable in `nu`
    and `gamma`.

    Parameters
    ----------
    nu : array_like
        The degrees of freedom, from 1 to 10,000.
    gamma : array_like
        The skewness, up to 20 in size. A negative value makes the left tail the heavier.
    validate_args : bool, optional
        Whether NumPyro checks the parameters and values. The default is NumPyro's own setting.

    Notes
    -----
    With a standard normal :math:`Z` and an independent inverse gamma :math:`(\nu / 2, \nu / 2)`
    variable :math:`\zeta`, this is the distribution of

    .. math::

        X = \gamma \zeta + \sqrt{\zeta} \, Z

    It is not standardised: for :math:`\nu > 2` its mean is :math:`\gamma \nu / (\nu - 2)`.

    References
    ----------
    Aas, K. and Haff, I. H. (2006). The generalized hyperbolic skew Student's t-distribution.
    *Journal of Financial Econometrics*.

    Examples
    --------
    >>> from jaxcop import functional as jf
    >>> round(float(jf.SkewT(nu=6.0, gamma=-0.5).mean), 2)
    -0.75
    """

    arg_constraints: ClassVar = {"nu": dist.constraints.positive, "gamma": dist.constraints.real}
    support = dist.constraints.real
    reparametrized_params: ClassVar = ["nu", "gamma"]

    def __init__(
        self, nu: ArrayLike, gamma: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.nu = nu
        self.gamma = gamma
        shape = jnp.broadcast_shapes(jnp.shape(nu), jnp.shape(gamma))
        super().__init__(shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw from the distribution.

        Parameters
        ----------
        key : jax.Array
            A JAX random key.
        sample_shape : tuple of int, default ()
            The shape of the independent draws for each set of parameters.

        Returns
        -------
        jax.Array
            The draws, with `sample_shape` followed by the parameters' broadcast shape.
        """
        nu, gamma = floats(self.nu, self.gamma)
        for_mixing, for_normal = jax.random.split(key)
        zeta = sample_mixing(for_mixing, nu, (*sample_shape, *self.batch_shape))
        return gamma * zeta + jnp.sqrt(zeta) * jax.random.normal(for_normal, zeta.shape, nu.dtype)

    @dist.util.validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """Compute the log density.

        Parameters
        ----------
        value : array_like
            The points, which are broadcast against the parameters.

        Returns
        -------
        jax.Array
            The log density at each point.
        """
        return skew_t.log_density(value, self.nu, self.gamma)

    def cdf(self, value: ArrayLike) -> Array:
        """Compute the cumulative distribution function.

        Parameters
        ----------
        value : array_like
            The points, which are broadcast against the parameters.

        Returns
        -------
        jax.Array
            The probability of a draw at or below each point.
        """
        return skew_t.cdf(value, self.nu, self.gamma)

    def icdf(self, q: ArrayLike) -> Array:
        """Compute quantiles, the inverse of `cdf`.

        Parameters
        ----------
        q : array_like
            Probabilities from 0 to 1, which are broadcast against the parameters.

        Returns
        -------
        jax.Array
            The quantile of each probability.
        """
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
    """The standard Student t, as a NumPyro distribution.

    Its distribution function and the inverse are differentiable in `nu`. Its scale is 1, so its
    variance is `nu / (nu - 2)`.

    Parameters
    ----------
    nu : array_like
        The degrees of freedom, from 1 to 10,000.
    validate_args : bool, optional
        Whether NumPyro checks the parameters and values. The default is NumPyro's own setting.

    Examples
    --------
    >>> from jaxcop import functional as jf
    >>> round(float(jf.StudentT(nu=5.0).log_prob(0.0)), 3)
    -0.969
    """

    def __init__(self, nu: ArrayLike, *, validate_args: bool | None = None) -> None:
        super().__init__(nu, 0.0, validate_args=validate_args)

    @dist.util.validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """Compute the log density.

        Parameters
        ----------
        value : array_like
            The points, which are broadcast against the parameters.

        Returns
        -------
        jax.Array
            The log density at each point.
        """
        return skew_t.symmetric_log_density(value, self.nu)
