"""The factor copula whose loadings follow autoregressions."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop.functional import arguments
from jaxcop.functional.arguments import Uniforms, group_numbers, parameter, shaped
from jaxcop.functional.tails import Shapes
from jaxcop_kernels.copulas.stochastic import model as stochastic
from jaxcop_kernels.copulas.stochastic.filtered import Moments
from jaxcop_kernels.copulas.stochastic.loadings import (
    FIRST_VARIANCE,
    Dynamics,
    Separate,
    StateSpace,
    scale,
)
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.numerics.compilation import jit

States = Float[ArrayLike, "days series"]


class StochasticCopula(eqx.Module):
    """A one-factor copula whose loadings follow latent first-order autoregressions.

    A series' correlation with the factor `z` is `L / sqrt(1 + L^2)`, where `L` is its state. The
    first series' state is `log L`, which fixes the factor's sign. `jaxcop.copulas.StochasticFactor`
    has the equations.

    Parameters
    ----------
    mu : array_like, shape (series,)
        The states' means.
    phi, sigma2 : float or array_like, shape (series,)
        The states' persistence, and the variance of their daily steps.
    nu : float or array_like, shape (groups,), optional
        The degrees of freedom of a t copula, from 2 to 10,000, or from 4 with `gamma`. By default
        the copula is Gaussian.
    gamma : float or array_like, shape (groups,), optional
        The skewness, which makes the copula a skew-t. It needs `nu`.
    groups : sequence of int, optional
        Each series' group, numbered from 0. By default all the series form one.

    Examples
    --------
    >>> from jaxcop import functional as jf
    >>> copula = jf.StochasticCopula(mu=[0.0, 1.0], phi=0.98, sigma2=0.01)
    >>> states = np.array([[0.0, 1.0], [0.0, 2.0]])
    >>> print(np.asarray(copula.loadings(states)).round(2))
    [[0.71 0.71]
     [0.71 0.89]]
    """

    mu: Float[Array, " series"] = parameter()
    phi: Array = parameter()
    sigma2: Array = parameter()
    nu: Array | None = parameter(default=None)
    gamma: Array | None = parameter(default=None)
    groups: tuple[int, ...] | None = group_numbers()

    @property
    def _design(self) -> Separate:
        return Separate((0,), self.mu.size)

    def _dynamics(self, dtype: jnp.dtype) -> Dynamics:
        names = "mu", "phi", "sigma2"
        return Dynamics(
            *(shaped(one, getattr(self, one), (self.mu.size,), dtype)[None] for one in names)
        )

    def _parts(self, dtype: jnp.dtype) -> tuple[stochastic.Parameters, Shapes]:
        shapes = Shapes.of(self.nu, self.gamma, self.groups, self.mu.size, dtype)
        curve = shapes.curve()
        tails = curve and stochastic.Tails(Gig.inverse_gamma(shapes.nu), curve.take(shapes.group))
        no_covariates = jnp.zeros((0, self.mu.size), dtype)
        return stochastic.Parameters(self._dynamics(dtype), no_covariates, tails), shapes

    def _path(self, states: States) -> Array:
        days = len(jnp.asarray(states))
        return shaped("states", states, (days, self.mu.size), arguments.dtype_of(self, states))

    @jit
    def loadings(self, states: States) -> Float[Array, "days series"]:
        """Compute each day's correlations with the factor.

        Parameters
        ----------
        states : array_like, shape (days, series)
            Each series' state `L`, or `log L` for the first series.

        Returns
        -------
        jax.Array, shape (days, series)
            The correlations `L / sqrt(1 + L^2)`.
        """
        unscaled = self._design.loadings(self._path(states)[None])
        return (unscaled / scale(unscaled))[0]

    @jit
    def log_prior(self, states: States) -> Float[Array, ""]:
        """Compute the log density of the states under their autoregressions.

        On the first day they have the mean `mu`, and 100 times a step's variance.

        Parameters
        ----------
        states : array_like, shape (days, series)
            Each series' state `L`, or `log L` for the first series.

        Returns
        -------
        jax.Array, shape ()
            The sum over the days and the series.
        """
        path = self._path(states)
        dynamics = self._dynamics(path.dtype)
        first = norm.logpdf(path[0], dynamics.mu, jnp.sqrt(FIRST_VARIANCE * dynamics.sigma2))
        steps = norm.logpdf(
            path[1:], dynamics.mean_after(path[None, :-1]), jnp.sqrt(dynamics.sigma2)
        )
        return first.sum() + steps.sum()

    @jit
    def log_prob(
        self, u: Uniforms, states: States, z: ArrayLike, zeta: ArrayLike | None = None
    ) -> Float[Array, ""]:
        """Compute the log density of `u`, given the states, the factor and the mixing variables.

        The densities of those three are left out. `log_prior` gives that of the states.

        Parameters
        ----------
        u : array_like, shape (days, series)
            Uniforms, with NaN where missing.
        states : array_like, shape (days, series)
            Each series' state `L`, or `log L` for the first series.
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
        dtype = arguments.dtype_of(self, u, states, z, zeta)
        parameters, shapes = self._parts(dtype)
        scores = arguments.as_scores(u, self.mu.size, dtype)

        def one_day(scores: Array, state: Array, factor: Array, w: Array) -> Array:
            day = stochastic.Day.of(parameters, scores, parameters.beta)
            given = state[None], factor[None], w, shapes.group
            return stochastic.log_density(self._design, parameters.tails, day, *given)

        terms = jax.vmap(one_day)(
            scores,
            shaped("states", states, scores.shape, dtype),
            shaped("z", z, (len(scores),), dtype),
            shapes.log_mixing(zeta, len(scores)),
        )
        return arguments.within_support(u, terms.sum())

    @partial(jit, static_argnames="particles")
    def log_likelihood(self, key: Array, u: Uniforms, particles: int = 16) -> Float[Array, ""]:
        """Estimate the log density of `u` alone, with every latent variable integrated out.

        The estimate comes from a particle filter, so it is random. It is not for `grad`.

        Parameters
        ----------
        key : jax.Array
            A JAX random key.
        u : array_like, shape (days, series)
            Uniforms, with NaN where missing.
        particles : int, default 16
            The number of histories of the factor and the mixing variables that the filter samples.
            It must be static under `jit`.

        Returns
        -------
        jax.Array, shape ()
            The sum over the days, or `-inf` if a uniform lies outside 0 to 1.
        """
        dtype = arguments.dtype_of(self, u)
        parameters, shapes = self._parts(dtype)
        scores = arguments.as_scores(u, self.mu.size, dtype)
        mean = jnp.tile(parameters.dynamics.mu, (particles, 1, 1))
        root = jnp.sqrt(FIRST_VARIANCE * parameters.dynamics.sigma2) + 0 * mean[:, None]
        days = scores, jnp.zeros((len(scores), *parameters.beta.shape), dtype)
        first = Moments(mean, root, 0 * mean)
        terms = stochastic.log_densities(key, self._design, parameters, first, days, shapes.group)
        return arguments.within_support(u, terms.sum())

    @partial(jit, static_argnames="days")
    def sample(self, key: Array, days: int) -> tuple[Array, Array, Array, Array]:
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
        states : jax.Array, shape (days, series)
            The loadings' states.
        z : jax.Array, shape (days,)
            The factor.
        zeta : jax.Array, shape (days, groups)
            The mixing variables, which are 1 without `nu`.
        """
        dtype = arguments.dtype_of(self)
        parameters, shapes = self._parts(dtype)
        model = StateSpace(self._design, parameters.dynamics)
        for_states, for_factor, for_mixing, for_noise = jax.random.split(key, 4)
        shocks = jax.random.normal(for_states, (days + 1, 1, 1, self.mu.size), dtype)
        states = lax.scan(
            lambda state, today: (model.advance(today, state, None), state[0, 0]),
            model.initial(shocks[0]),
            shocks[1:],
        )[1]
        z = jax.random.normal(for_factor, (days,), dtype)
        zeta = shapes.sample_mixing(for_mixing, days)
        given = self._design.loadings(states[None]), z[None], jnp.log(zeta)
        scores = stochastic.observe(for_noise, *given, parameters.tails, shapes.group)
        return ndtr(scores), states, z, zeta
