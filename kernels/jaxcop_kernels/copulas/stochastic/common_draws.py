"""Importance sampling of what a day's series share in the stochastic factor copula: z and log zeta.

The proposal is a Laplace approximation with heavy tails. Its mode is found roughly, with each
series taken as Gaussian given z, and then by Newton's method on the exact density.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jaxtyping import Float, PRNGKeyArray

from jaxcop_kernels.distributions import t_proposal
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import either
from jaxcop_kernels.numerics.unrolled_cholesky import Gaussian

# A Newton step is at most this many standard deviations.
_LONGEST_STEP = 3.0
# The steps end with one shorter than this. Most days need two, and a crash may need ten.
_SETTLED = 0.25
_MOST_STEPS = 20


class Laplace(NamedTuple):
    """A normal law: z has mean `factor` and this `precision`.

    Given z the groups' log zeta are independent, with deviations `sd`. Their means are `mode` at
    `factor`, and move by `cross` (factors, groups) deviations for each unit of z.
    """

    factor: Float[Array, " factors"]
    precision: Float[Array, "factors factors"]
    mode: Float[Array, " groups"]
    sd: Float[Array, " groups"]
    cross: Float[Array, "factors groups"]

    def moved(
        self, in_factor: Float[Array, " factors"], in_mixing: Float[Array, " groups"]
    ) -> "Laplace":
        """After a Newton step along a gradient in z and log zeta."""
        pull = jnp.nan_to_num(self.sd * in_mixing)
        step = Gaussian.of(self.precision, jnp.nan_to_num(in_factor) + self.cross @ pull)
        size = jnp.sqrt(sum(part**2 for part in step.whitened))
        away = step.sample(0 * self.factor) * (_LONGEST_STEP / jnp.maximum(size, _LONGEST_STEP))
        shift = pull.clip(-_LONGEST_STEP, _LONGEST_STEP) + away @ self.cross
        return self._replace(factor=self.factor + away, mode=self.mode + self.sd * shift)

    def refined(self, log_density: Callable[[Array, Array], Array]) -> "Laplace":
        """Fitted to the log density of z and log zeta.

        Where that is not concave, this law's curvature serves.
        """
        count = len(self.factor)
        unit = np.eye(count + 1, dtype=self.factor.dtype)
        # The Hessian is diagonal in log zeta, so one direction gives all of that part.
        directions = unit[:, :count], unit[:, count:] + 0 * self.mode

        def newton(search: "_Search") -> "_Search":
            law = search.law
            slope = jax.grad(log_density, (0, 1))
            gradient, along = jax.linearize(slope, law.factor, law.mode)
            in_factor, in_mixing = jax.vmap(along)(*directions)
            sd = lax.rsqrt(jnp.fmax(-in_mixing[count], self.sd**-2 / 16))
            cross = in_mixing[:count] * sd
            precision = -in_factor[:count] - cross @ cross.T
            spare = Gaussian.of(precision - unit[:count, :count] / 2, law.factor)
            concave = jnp.isfinite(spare.log_root_precision())
            exact = law._replace(precision=precision, sd=sd, cross=cross)
            rough = self._replace(factor=law.factor, mode=law.mode)
            chosen = either(concave, exact, rough)
            moved = chosen.moved(*gradient)
            away = moved.factor - law.factor
            across = (moved.mode - law.mode) / chosen.sd - away @ chosen.cross
            square = away @ chosen.precision @ away + (across**2).max()
            return _Search(moved, search.steps + 1, square < _SETTLED**2)

        first = _Search(self, jnp.zeros((), jnp.int32), jnp.zeros((), bool))
        return lax.while_loop(lambda at: ~at.settled & (at.steps < _MOST_STEPS), newton, first).law

    def draw(
        self, uniforms: Float[Array, " columns"], has_factor: bool, has_mixing: bool
    ) -> tuple[Array, Array, Array]:
        """z, log zeta, and the log density of those that the model has, less log(2 pi) / 2 a
        factor.
        """
        groups = len(self.mode)
        away = 0 * self.factor
        log_density = jnp.zeros((), away.dtype)
        if has_factor:
            shocks, log_density = _shocks(uniforms[groups:], has_mixing)
            spread = Gaussian.of(self.precision, away)
            away = spread.sample(shocks)
            log_density += spread.log_root_precision()
        offset = t_proposal.quantile(uniforms[:groups])
        if has_mixing:
            log_density += (t_proposal.log_density(offset) - jnp.log(self.sd)).sum()
        return self.factor + away, self.mode + self.sd * (away @ self.cross + offset), log_density

    def uniforms(self, key: PRNGKeyArray, count: int) -> Array:
        """Rows for `draw`, as a Latin hypercube: each column has one in each of `count` equal
        intervals.
        """
        shape = count, len(self.mode) + len(self.factor)
        order = noise.uniform(key, 0, shape, self.factor.dtype)
        rank = (order[:, None] > order).sum(1)
        within = noise.uniform(key, 1, shape, self.factor.dtype)
        return jnp.minimum((rank + within) / count, 1 - 2**-24)


class _Search(NamedTuple):
    law: Laplace
    steps: Array
    settled: Array


def _shocks(uniforms: Array, heavy_tailed: bool) -> tuple[Array, Array]:
    """Normal shocks are exact for constant loadings and no zeta."""
    if heavy_tailed:
        shocks = t_proposal.quantile(uniforms)
        return shocks, (t_proposal.log_density(shocks) + math.log(2 * math.pi) / 2).sum()
    shocks = ndtri(uniforms)
    return shocks, -shocks @ shocks / 2
