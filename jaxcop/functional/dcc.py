"""The dynamic-correlation copula."""

from functools import partial
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxcop.copulas.dcc import targets
from jaxcop.copulas.dcc.structure import Equations
from jaxcop.core.errors import InputError, suggest, whole_number
from jaxcop.functional import arguments
from jaxcop.functional.arguments import Uniforms, parameter, shaped
from jaxcop.functional.distributions import sample_mixing
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.numerics.compilation import jit

_DYNAMICS = ("dcc", "adcc", "tse-tsui")
# Beyond this `rho` is no correlation matrix, but perhaps its Cholesky factor.
_MOST_ASYMMETRY = 1e-3


class DccCopula(eqx.Module):
    """A Gaussian or t copula with DCC (dynamic conditional correlation).

    `jaxcop.copulas.Dcc` has the equations. A missing value is integrated out of its day, and is 0
    in the news.

    Parameters
    ----------
    rho : float or array_like, shape (series, series)
        The long-run correlation matrix, or one correlation for two series.
    a, b : float
        The weights of the news and of the past matrix. Their sum should be under 1.
    nu : float, optional
        The degrees of freedom of a t copula, above 2. By default the copula is Gaussian.
    dynamics : {"dcc", "adcc", "tse-tsui"}, default "dcc"
        Engle's recursion, its asymmetric form, or Tse and Tsui's.
    g : float, optional
        The extra reaction to joint losses. `"adcc"` needs it, and the others refuse it.
    window : int, default 5
        The number of days whose correlation is the news in `"tse-tsui"`, from 2.

    Examples
    --------
    A joint fall raises the next day's correlation:

    >>> from jaxcop import functional as jf
    >>> copula = jf.DccCopula(rho=0.5, a=0.05, b=0.9)
    >>> u = np.array([[0.02, 0.02], [0.5, 0.5]])
    >>> print(np.asarray(copula.correlations(u))[:, 0, 1].round(2))
    [0.5  0.59]
    """

    rho: Float[Array, "series series"] = parameter()
    a: Array = parameter()
    b: Array = parameter()
    nu: Array | None = parameter(default=None)
    dynamics: Literal["dcc", "adcc", "tse-tsui"] = eqx.field(default="dcc", static=True)
    g: Array | None = parameter(default=None)
    window: int = eqx.field(default=5, static=True)

    def __check_init__(self) -> None:
        if self.dynamics not in _DYNAMICS:
            hint = suggest(self.dynamics, _DYNAMICS)
            raise InputError(f"{self.dynamics!r} is not a kind of dynamics. {hint}")
        whole_number("window", self.window, 2)
        if (self.g is None) == (self.dynamics == "adcc"):
            raise InputError('g and dynamics="adcc" go together: give both, or neither.')

    @property
    def _equations(self) -> Equations:
        window = self.window * (self.dynamics == "tse-tsui")
        return Equations(
            self.dynamics, window, "gaussian" if self.nu is None else "t", corrected=False
        )

    def _parts(self, dtype: jnp.dtype) -> tuple[dict[str, Array], dcc.Recursion]:
        given = {"a": self.a, "b": self.b, "g": self.g, "nu": self.nu}
        values = {
            name: shaped(name, value, (1,), dtype)
            for name, value in given.items()
            if value is not None
        }
        series = len(self.rho) if self.rho.ndim == 2 else 2
        rho = shaped("rho", self.rho, (series, series), dtype)
        target = jnp.where(jnp.eye(series, dtype=bool), 1, (rho + rho.T) / 2)
        target = jnp.where(jnp.abs(rho - rho.T).max() < _MOST_ASYMMETRY, target, jnp.nan)
        return values, self._equations.recursion(values, targets.implied(target))

    @jit
    def log_prob(self, u: Uniforms) -> Float[Array, ""]:
        """Compute the copula's log density of all the days.

        Parameters
        ----------
        u : array_like, shape (days, series)
            Uniforms, with NaN where missing.

        Returns
        -------
        jax.Array, shape ()
            The sum over the days, or `-inf` if a uniform lies outside 0 to 1.
        """
        values, recursion = self._parts(arguments.dtype_of(self, u))
        scores = arguments.as_scores(u, len(recursion.first), recursion.first.dtype)
        seen = (~jnp.isnan(scores)).astype(scores.dtype)
        x, margins = self._equations.quantiles(values, jnp.nan_to_num(scores))
        nu = values["nu"][0] if "nu" in values else None
        joint = dcc.log_density(recursion, self._equations.window, x, seen, nu)
        return arguments.within_support(u, joint.sum() + (seen * margins).sum())

    @jit
    def correlations(self, u: Uniforms) -> Float[Array, "days series series"]:
        """Compute each day's correlation matrix, given the days before it.

        Parameters
        ----------
        u : array_like, shape (days, series)
            Uniforms, with NaN where missing.

        Returns
        -------
        jax.Array, shape (days, series, series)
            The matrices, of which the first is `rho`.
        """
        values, recursion = self._parts(arguments.dtype_of(self, u))
        scores = arguments.as_scores(u, len(recursion.first), recursion.first.dtype)
        x = self._equations.quantiles(values, jnp.nan_to_num(scores))[0]
        return dcc.correlations(recursion, self._equations.window, x)

    @partial(jit, static_argnames="days")
    def sample(self, key: Array, days: int) -> Float[Array, "days series"]:
        """Draw a path of uniforms, from correlations that start at `rho`.

        Parameters
        ----------
        key : jax.Array
            A JAX random key.
        days : int
            The number of days. It must be static under `jit`.

        Returns
        -------
        jax.Array, shape (days, series)
            The uniforms.
        """
        dtype = arguments.dtype_of(self)
        values, recursion = self._parts(dtype)
        window = self._equations.window
        series = len(recursion.first)
        for_mixing, for_normal = jax.random.split(key)
        shocks = jax.random.normal(for_normal, (days, series), dtype)
        if (nu := values.get("nu")) is not None:
            shocks *= jnp.sqrt(sample_mixing(for_mixing, nu, (days, 1)) * (1 - 2 / nu))

        def one_day(
            carry: tuple[Array, Array], today: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            q, recent = carry
            shock, full = today
            x = jnp.linalg.cholesky(q) @ shock / jnp.sqrt(jnp.diag(q))
            recent = jnp.concatenate([recent[1:], x[None]])
            vectors, weights, _ = dcc.news(recursion, recent, window)
            news = vectors[-1], full * weights[-1], (1 - full) * recursion.weight
            return (dcc.step(recursion, q, news), recent), x

        first = recursion.first, jnp.zeros((max(window, 1), series), dtype)
        full = (jnp.arange(days) >= window - 1).astype(dtype)
        return ndtr(self._equations.scores(values, lax.scan(one_day, first, (shocks, full))[1]))
