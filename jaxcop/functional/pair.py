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
    """A Gaussian copula of two series, or with `nu` (from 2) a t, by Tse and Tsui's recursion.

    Its correlation reverts to `rho`, persists by `b`, and reacts by `a` to the correlation of the
    last `window` days. A day that lacks either value adds nothing.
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
        """The log density of all the days."""
        return arguments.within_support(u, self._run(u).log_density.sum())

    @jit
    def correlations(self, u: Uniforms) -> Float[Array, " days"]:
        """Each day's correlation, given the days before it."""
        return self._run(u).rho[:, 0]

    @jit
    def conditional_cdf(self, u: Uniforms) -> Float[Array, " days"]:
        """The h-function: each day's CDF of the first series, given the second."""
        return ndtr(self._run(u).given[:, 0])

    @partial(jit, static_argnames="days")
    def sample(self, key: Array, days: int) -> Float[Array, "days 2"]:
        """A path of uniforms, from a correlation that starts at `rho`."""
        values = self._values(arguments.dtype_of(self))
        given, right = jax.random.normal(key, (2, days, 1), values.rho.dtype)
        left = lax.scan(
            lambda state, today: pairs.invert(values, state, *today)[::-1],
            pairs.start(values, self.window),
            (given, right),
        )[1]
        return ndtr(jnp.concatenate([left, right], 1))
