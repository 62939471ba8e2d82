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
from jaxcop.copulas.dcc.structure import Form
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
    """A Gaussian copula, or with `nu` (above 2) a t, whose correlations revert to `rho`.

    `rho` is a correlation matrix, or one number for two series. News counts by `a` and the past by
    `b`. The `adcc` adds `g` for joint losses, and for `tse-tsui` the news is the correlation of
    the last `window` days. A missing value is integrated out of its day, and is 0 in the news.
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
    def _form(self) -> Form:
        window = self.window * (self.dynamics == "tse-tsui")
        return Form(self.dynamics, window, "gaussian" if self.nu is None else "t", corrected=False)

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
        return values, self._form.recursion(values, targets.implied(target))

    @jit
    def log_prob(self, u: Uniforms) -> Float[Array, ""]:
        """The log density of all the days."""
        values, recursion = self._parts(arguments.dtype_of(self, u))
        scores = arguments.as_scores(u, len(recursion.first), recursion.first.dtype)
        seen = (~jnp.isnan(scores)).astype(scores.dtype)
        x, margins = self._form.quantiles(values, jnp.nan_to_num(scores))
        nu = values["nu"][0] if "nu" in values else None
        joint = dcc.log_density(recursion, self._form.window, x, seen, nu)
        return arguments.within_support(u, joint.sum() + (seen * margins).sum())

    @jit
    def correlations(self, u: Uniforms) -> Float[Array, "days series series"]:
        """Each day's correlation matrix, given the days before it."""
        values, recursion = self._parts(arguments.dtype_of(self, u))
        scores = arguments.as_scores(u, len(recursion.first), recursion.first.dtype)
        x = self._form.quantiles(values, jnp.nan_to_num(scores))[0]
        return dcc.correlations(recursion, self._form.window, x)

    @partial(jit, static_argnames="days")
    def sample(self, key: Array, days: int) -> Float[Array, "days series"]:
        """A path of uniforms, from correlations that start at `rho`."""
        dtype = arguments.dtype_of(self)
        values, recursion = self._parts(dtype)
        window = self._form.window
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
        return ndtr(self._form.scores(values, lax.scan(one_day, first, (shocks, full))[1]))
