"""The generalized inverse Gaussian law of a mixing variable zeta, with log zeta's mode at 0.

The inverse gamma of the t families is the case psi = 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop_kernels.distributions import mixing
from jaxcop_kernels.numerics.bessel import log_scaled_integral

_GRID = np.linspace(-3.0, 3.4, 1025)


class Gig(NamedTuple):
    """The density of zeta is proportional to zeta^(order - 1) exp(-(chi / zeta + psi zeta) / 2)."""

    order: Float[Array, "..."]
    chi: Float[Array, "..."]
    psi: Float[Array, "..."]
    constant: Float[Array, "..."]

    @classmethod
    def inverse_gamma(cls, nu: Float[Array, "..."]) -> "Gig":
        """The mixing law of the Student t and the skew-t."""
        return cls(-nu / 2, nu, jnp.zeros_like(nu), mixing.log_normaliser(nu))

    @classmethod
    def general(cls, order: Float[Array, "..."], concentration: Float[Array, "..."]) -> "Gig":
        """The law with sqrt(chi psi) = `concentration`.

        A copula does not depend on zeta's scale.
        """
        ratio = jnp.exp(jnp.arcsinh(order / concentration))
        chi = concentration / ratio
        psi = concentration * ratio
        return cls(order, chi, psi, -log_scaled_integral(order, psi / 2, chi / 2, 96))

    def log_density(self, w: Float[Array, "..."]) -> Float[Array, "..."]:
        """The log density of w = log zeta."""
        return (
            self.constant
            + self.order * w
            - (self.chi * jnp.expm1(-w) + self.psi * jnp.expm1(w)) / 2
        )

    @property
    def width(self) -> Array:
        """The standard deviation of log zeta that the curvature at its mode implies."""
        return jnp.sqrt(2 / (self.chi + self.psi))

    def log_quantile(self, u: Float[Array, "*draws laws"]) -> Float[Array, "*draws laws"]:
        """log zeta at probabilities `u` (..., laws), to about 1e-4 in probability."""

        def one(law: Gig, u: Array) -> Array:
            w = jnp.clip(2.5 * law.width * np.sinh(_GRID).astype(u.dtype), -30, 60)
            mass = jnp.exp(law.log_density((w[1:] + w[:-1]) / 2)) * jnp.diff(w)
            return jnp.interp(u, jnp.concatenate([0 * mass[:1], jnp.cumsum(mass) / mass.sum()]), w)

        return jax.vmap(one, (0, -1), -1)(self, u)
