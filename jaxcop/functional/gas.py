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
    """The GAS (generalised autoregressive score) factor copula, given its latent variables.

    There is one factor `z`, with loadings `tanh(f / 2)` whose states `f` follow the score.
    `jaxcop.copulas.GasFactor` has the equations.

    Parameters
    ----------
    f_c : array_like, shape (series,)
        Each series' long-run state, at which it also starts.
    a, b : float or array_like, shape (groups,)
        The states' reaction to the score, and their persistence.
    nu : float or array_like, shape (groups,), optional
        The degrees of freedom of a t copula, from 2 to 10,000, or from 4 with `gamma`. By default
        the copula is Gaussian.
    gamma : float or array_like, shape (groups,), optional
        The skewness, which makes the copula a skew-t. It needs `nu`.
    groups : sequence of int, optional
        Each series' group, numbered from 0. By default all the series form one.

    Examples
    --------
    The first series falls with the factor, so its loading rises. The second moves against it:

    >>> from jaxcop import functional as jf
    >>> copula = jf.GasCopula(f_c=[1.0, 1.0], a=0.1, b=0.95)
    >>> u, z = np.array([[0.05, 0.9], [0.5, 0.5]]), np.array([-1.5, 0.0])
    >>> print(np.asarray(copula.loadings(u, z)).round(2))
    [[0.46 0.46]
     [0.49 0.36]]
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
        """Compute the log density of `u`, given the factor and the mixing variables.

        The densities of `z` and `zeta` themselves are left out, so add them for a posterior.

        Parameters
        ----------
        u : array_like, shape (days, series)
            Uniforms, with NaN where missing.
        z : array_like, shape (days,)
            The factor, which is standard normal in the model.
        zeta : array_like, shape (days, groups), optional
            The positive mixing variables, which a copula with `nu` needs. With one group the shape
            may be (days,).

        Returns
        -------
        jax.Array, shape ()
            The sum over the days, or `-inf` if a uniform lies outside 0 to 1.
        """
        parameters, shapes, factor, log_mixing, scores = self._given(u, z, zeta)
        panel = likelihood.prepare(scores, shapes.group, len(shapes.nu), shapes.table)
        terms = likelihood.by_group(parameters, factor, log_mixing, panel, shapes.table)
        return arguments.within_support(u, terms.sum())

    @jit
    def loadings(
        self, u: Uniforms, z: Factor, zeta: Mixing | None = None
    ) -> Float[Array, "days series"]:
        """Compute each day's correlations with the factor, given the days before it.

        Parameters
        ----------
        u : array_like, shape (days, series)
            Uniforms, with NaN where missing.
        z : array_like, shape (days,)
            The factor, which is standard normal in the model.
        zeta : array_like, shape (days, groups), optional
            The positive mixing variables, which a copula with `nu` needs. With one group the shape
            may be (days,).

        Returns
        -------
        jax.Array, shape (days, series)
            The loadings, which start at `tanh(f_c / 2)`.
        """
        parameters, shapes, factor, log_mixing, scores = self._given(u, z, zeta)
        states = gas.states(parameters, shapes.curve(), factor, log_mixing, scores, shapes.group)
        return jnp.tanh(states[:-1] / 2)

    @partial(jit, static_argnames="days")
    def sample(self, key: Array, days: int) -> tuple[Array, Array, Array]:
        """Draw a path of uniforms, with the latent variables behind it.

        Parameters
        ----------
        key : jax.Array
            A JAX random key.
        days : int
            The number of days. It must be static under `jit`.

        Returns
        -------
        u : jax.Array, shape (days, series)
            The uniforms.
        z : jax.Array, shape (days,)
            The factor.
        zeta : jax.Array, shape (days, groups)
            The mixing variables, which are 1 without `nu`.
        """
        parameters, shapes = self._parts(arguments.dtype_of(self))
        for_factor, for_mixing, for_noise = jax.random.split(key, 3)
        z = jax.random.normal(for_factor, (days,), parameters.f_c.dtype)
        zeta = shapes.sample_mixing(for_mixing, days)
        start = parameters, shapes.curve(), parameters.f_c, shapes.group
        scores = gas.observe(for_noise, *start, z[:, None], jnp.log(zeta)[:, None])
        return ndtr(scores[:, 0]), z, zeta
