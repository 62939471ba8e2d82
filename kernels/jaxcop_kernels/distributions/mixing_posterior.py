"""The posterior of w = log zeta, given normal residuals of the form a / sqrt(zeta) - b sqrt(zeta) -
m.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.numerics.arrays import log


def sinh_grid(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature nodes in standard deviations, and the logs of their weights.

    Spaced as a sinh, they reach far into the tails and forgive a poor guess at the width.
    """
    tau, step = np.linspace(low, high, count, retstep=True)
    return 2.5 * np.sinh(tau), np.log(2.5 * np.cosh(tau) * step)


_GRID = sinh_grid(-1.7, 2.6, 26)


class MixingPosterior(NamedTuple):
    """The joint log density: constant - order w - far e^-w + near e^(-w/2) - skew e^w - cross
    e^(w/2).
    """

    constant: Array
    order: Array
    far: Array
    near: Array
    skew: Array
    cross: Array

    @classmethod
    def of(
        cls,
        law: Gig,
        count: Array | float,
        aa: Float[Array, "..."],
        am: Float[Array, "..."],
        bb: Float[Array, "..."],
        bm: Float[Array, "..."],
        rest: Float[Array, "..."],
    ) -> "MixingPosterior":
        """From the prior and sums over the `count` residuals that share a zeta; `rest` sums a b -
        m^2 / 2.

        Each residual's density includes the factor 1 / sqrt(zeta), and omits (2 pi)^(-1/2).
        """
        constant = law.constant + (law.chi + law.psi) / 2 + rest
        return cls(constant, count / 2 - law.order, (aa + law.chi) / 2, am, (bb + law.psi) / 2, bm)

    def flattened(self) -> "MixingPosterior":
        """The same along one long axis, which a CPU's vectors can fill."""
        return MixingPosterior(*(part.ravel() for part in jnp.broadcast_arrays(*self)))

    def log_density(self, w: Float[Array, "..."]) -> Float[Array, "..."]:
        """The value at w."""
        root = jnp.exp(w / 2)
        inverse = 1 / root
        falling = self.near - self.far * inverse
        rising = self.cross + self.skew * root
        return self.constant - self.order * w + falling * inverse - rising * root

    def mode(self, steps: int = 7) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The mode by Newton's method, and the standard deviation that the curvature there
        implies.
        """
        plain = jnp.sqrt(self.order**2 + 4 * self.far * self.skew)  # the curvature if m = 0

        def newton(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            root = jnp.exp(carry[0] / 2)
            inverse = 1 / root
            far = self.far * inverse**2
            near = self.near * inverse
            skew = self.skew * root**2
            cross = self.cross * root
            slope = far - near / 2 - skew - cross / 2 - self.order
            bend = jnp.maximum(far - near / 4 + skew + cross / 4, plain / 4)
            return carry[0] + jnp.clip(slope / bend, -1, 1), bend

        size = jnp.abs(self.order) + plain
        start = (
            log(
                jnp.where(self.order > 0, 2 * self.far, size)
                / jnp.where(self.order > 0, size, 2 * self.skew)
            )
            + 0 * self.near
        )
        w, bend = lax.fori_loop(0, steps, newton, (start, jnp.ones_like(start)))
        return w, jnp.sqrt(1 / bend)

    def quadrature(self) -> tuple[Float[Array, "nodes ..."], Float[Array, "nodes ..."]]:
        """Nodes and the logs of their terms, along a new first axis."""
        w, sd = lax.stop_gradient(self).mode()
        nodes, log_weights = (
            jnp.expand_dims(part.astype(w.dtype), range(1, w.ndim + 1)) for part in _GRID
        )
        at = w + sd * nodes
        return at, self.log_density(at) + log_weights + jnp.log(sd)

    def log_integral(self) -> Float[Array, "..."]:
        """The log of the sum of `quadrature`'s terms. A few of them set the scale."""
        terms = self.quadrature()[1]
        peak = lax.stop_gradient(reduce(jnp.maximum, terms[::5]))
        return peak + log(jnp.exp(terms - peak).sum(0))

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        """A node of `quadrature`, drawn by its term."""
        nodes, terms = self.quadrature()
        return jnp.take_along_axis(nodes, jax.random.categorical(key, terms, axis=0)[None], 0)[0]
