"""The score-driven factor copula, given its latent variables."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop.functional import arguments, tails
from jaxcop.functional.arguments import Uniforms, group_numbers, parameter, shaped
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.numerics.compilation import jit

Factor = Float[ArrayLike, " days"]
Mixing = Float[ArrayLike, "days *groups"]


class GasCopula(eqx.Module):
    """One factor z, with loadings tanh(f / 2) whose states f follow the score.

    `f_c` and `groups` are by series; the rest are numbers, or by group. It is Gaussian without
    `nu`, Student t with `nu` (2 to 10,000), and skew-t with `gamma` too (`nu` from 4).
    """

    f_c: Float[Array, " series"] = parameter()
    a: Array = parameter()
    b: Array = parameter()
    nu: Array | None = parameter(default=None)
    gamma: Array | None = parameter(default=None)
    groups: tuple[int, ...] | None = group_numbers()

    def _parts(self, dtype: jnp.dtype) -> tuple[gas.Parameters, tails.Shapes]:
        shapes = tails.Shapes.of(self.nu, self.gamma, self.groups, self.f_c.size, dtype)
        a = shaped("a", self.a, shapes.nu.shape, dtype)
        b = shaped("b", self.b, shapes.nu.shape, dtype)
        f_c = shaped("f_c", self.f_c, (self.f_c.size,), dtype)
        return gas.Parameters(f_c, a, b, shapes.nu, shapes.gamma), shapes

    def _given(
        self, u: Uniforms, z: Factor, zeta: Mixing | None
    ) -> tuple[gas.Parameters, tails.Shapes, Array, Array, Array]:
        dtype = arguments.dtype_of(self, u, z, zeta)
        parameters, shapes = self._parts(dtype)
        scores = arguments.as_scores(u, self.f_c.size, dtype)
        factor = shaped("z", z, (len(scores),), dtype)
        return parameters, shapes, factor, shapes.log_mixing(zeta, len(scores)), scores

    @jit
    def log_prob(self, u: Uniforms, z: Factor, zeta: Mixing | None = None) -> Float[Array, ""]:
        """The log density of `u` given the factor and the mixing variables, without their own."""
        parameters, shapes, factor, log_mixing, scores = self._given(u, z, zeta)
        panel = likelihood.prepare(scores, shapes.group, len(shapes.nu), shapes.table)
        terms = likelihood.by_group(parameters, factor, log_mixing, panel, shapes.table)
        return arguments.within_support(u, terms.sum())

    @jit
    def loadings(
        self, u: Uniforms, z: Factor, zeta: Mixing | None = None
    ) -> Float[Array, "days series"]:
        """Each day's correlations with the factor."""
        parameters, shapes, factor, log_mixing, scores = self._given(u, z, zeta)
        states = gas.states(parameters, shapes.curve(), factor, log_mixing, scores, shapes.group)
        return jnp.tanh(states[:-1] / 2)

    @partial(jit, static_argnames="days")
    def sample(self, key: Array, days: int) -> tuple[Array, Array, Array]:
        """A path: the (days, series) u, the (days,) z and the (days, groups) zeta, which is 1
        without `nu`.
        """
        parameters, shapes = self._parts(arguments.dtype_of(self))
        for_factor, for_mixing, for_noise = jax.random.split(key, 3)
        z = jax.random.normal(for_factor, (days,), parameters.f_c.dtype)
        zeta = shapes.sample_mixing(for_mixing, days)
        start = parameters, shapes.curve(), parameters.f_c, shapes.group
        scores = gas.observe(for_noise, *start, z[:, None], jnp.log(zeta)[:, None])
        return ndtr(scores[:, 0]), z, zeta
