"""The dynamic pair copula that the graphical copula is built from."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxcop.core.errors import whole_number
from jaxcop.functional import arguments
from jaxcop.functional.arguments import Uniforms, parameter, shaped
from jaxcop_kernels.copulas.graphical import pairs
from jaxcop_kernels.numerics.compilation import jit


class PairCopula(eqx.Module):
    """A Gaussian or t copula of two series, whose correlation follows Tse and Tsui's recursion.

    `jaxcop.copulas.Graphical` is built from such pairs, and has the equation. A day that lacks
    either value adds nothing to the density.

    Parameters
    ----------
    rho : float
        The long-run correlation, which is also the first day's.
    a, b : float, default 0
        The reaction to the correlation of the last `window` days, and the persistence. The defaults
        give a static copula.
    nu : float, optional
        The degrees of freedom of a t copula, from 2. By default the copula is Gaussian.
    window : int, default 2
        The number of days whose correlation is the news, from 2.

    Examples
    --------
    The log density of one day, and its slope in the correlation:

    >>> import jax
    >>> from jaxcop import functional as jf
    >>> u = np.array([[0.5, 0.5]])
    >>> value, slope = jax.value_and_grad(lambda rho: jf.PairCopula(rho).log_prob(u))(0.6)
    >>> print(f"{value:.2f} {slope:.2f}")
    0.22 0.94
    """

    rho: Array = parameter()
    a: Array = parameter(default=0.0)
    b: Array = parameter(default=0.0)
    nu: Array | None = parameter(default=None)
    window: int = eqx.field(default=2, static=True)

    def __check_init__(self) -> None:
        whole_number("window", self.window, 2)

    def _values(self, dtype: jnp.dtype) -> pairs.Pairs:
        a, b, rho = (shaped(name, getattr(self, name), (1,), dtype) for name in ("a", "b", "rho"))
        return pairs.Pairs(
            a, b, rho, None if self.nu is None else shaped("nu", self.nu, (1,), dtype)
        )

    def _run(self, u: Uniforms) -> pairs.Run:
        values = self._values(arguments.dtype_of(self, u))
        scores = arguments.as_scores(u, 2, values.rho.dtype)
        return pairs.run(values, pairs.start(values, self.window), scores[:, :1], scores[:, 1:])

    @jit
    def log_prob(self, u: Uniforms) -> Float[Array, ""]:
        """Compute the copula's log density of all the days.

        Parameters
        ----------
        u : array_like, shape (days, 2)
            Uniforms, with NaN where missing.

        Returns
        -------
        jax.Array, shape ()
            The sum over the days, or `-inf` if a uniform lies outside 0 to 1.
        """
        return arguments.within_support(u, self._run(u).log_density.sum())

    @jit
    def correlations(self, u: Uniforms) -> Float[Array, " days"]:
        """Compute each day's correlation, given the days before it.

        Parameters
        ----------
        u : array_like, shape (days, 2)
            Uniforms, with NaN where missing.

        Returns
        -------
        jax.Array, shape (days,)
            The correlations, of which the first is `rho`.
        """
        return self._run(u).rho[:, 0]

    @jit
    def conditional_cdf(self, u: Uniforms) -> Float[Array, " days"]:
        """Compute the h-function: the first series' distribution function, given the second.

        Parameters
        ----------
        u : array_like, shape (days, 2)
            Uniforms, with NaN where missing.

        Returns
        -------
        jax.Array, shape (days,)
            Each day's conditional probability of a first uniform at or below the one seen. It is
            NaN where either value is missing.
        """
        return ndtr(self._run(u).given[:, 0])

    @partial(jit, static_argnames="days")
    def sample(self, key: Array, days: int) -> Float[Array, "days 2"]:
        """Draw a path of uniforms, from a correlation that starts at `rho`.

        Parameters
        ----------
        key : jax.Array
            A JAX random key.
        days : int
            The number of days. It must be static under `jit`.

        Returns
        -------
        jax.Array, shape (days, 2)
            The uniforms.
        """
        values = self._values(arguments.dtype_of(self))
        given, right = jax.random.normal(key, (2, days, 1), values.rho.dtype)
        left = lax.scan(
            lambda state, today: pairs.invert(values, state, *today)[::-1],
            pairs.start(values, self.window),
            (given, right),
        )[1]
        return ndtr(jnp.concatenate([left, right], 1))
