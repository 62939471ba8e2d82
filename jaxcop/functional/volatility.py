"""The variance recursions of the GARCH family."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcop.core.errors import InputError
from jaxcop.functional.arguments import dtype_of, parameter, shaped
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics.compilation import jit


class Garch(eqx.Module):
    """h' = omega + alpha shock^2 + beta h.

    A coefficient is a number or has an entry for each series. For more lags, give (lags, series).
    """

    omega: Array = parameter()
    alpha: Array = parameter()
    beta: Array = parameter()

    exponential: ClassVar[bool] = False

    def _parameters(self, series: int, dtype: jnp.dtype) -> garch.Parameters:
        def lags(name: str) -> Array:
            rows = jnp.atleast_2d(getattr(self, name))
            return jnp.stack([shaped(name, row, (series,), dtype) for row in rows])

        omega = shaped("omega", self.omega, (series,), dtype)
        none = jnp.zeros((0, series), dtype)
        alpha = lags("alpha")
        leverage = none
        if isinstance(self, Gjr):  # the kernels take as many lags of one as of the other
            leverage = lags("leverage")
            most = max(len(alpha), len(leverage))
            alpha, leverage = (
                jnp.pad(one, ((0, most - len(one)), (0, 0))) for one in (alpha, leverage)
            )
        return garch.Parameters(0 * omega, none, omega, alpha, leverage, lags("beta"))

    @jit
    def variances(self, shocks: Float[ArrayLike, "days *series"]) -> Float[Array, "days *series"]:
        """Each day's variance, given the shocks before it.

        The recursion starts from the mean squared shock. A NaN shock moves nothing, and a series
        with no shock at all has NaN variances.
        """
        given = jnp.asarray(shocks, dtype_of(self, shocks))
        if given.ndim not in (1, 2):
            raise InputError(f"shocks has the shape {given.shape}, and needs (days, series).")
        panel = given.reshape(len(given), -1)
        seen = ~jnp.isnan(panel)
        panel = jnp.where(seen, panel, 0)
        parameters = self._parameters(panel.shape[1], panel.dtype)
        empty = ~seen.any(0)  # its start would be 0 / 0, and spoil the others' gradients
        first = garch.start(parameters, panel + empty, seen | empty, self.exponential)[0]
        sigma = garch.run_filter(parameters, first, panel, seen, self.exponential)[1][1]
        return jnp.where(empty, jnp.nan, sigma**2).reshape(given.shape)


class Gjr(Garch):
    """Like `Garch`, with `leverage` added to `alpha` after a negative shock."""

    leverage: Array = parameter()


class Egarch(Gjr):
    """log h' = omega + alpha (|z| - sqrt(2 / pi)) + leverage z + beta log h, with z = shock /
    sqrt(h).
    """

    exponential: ClassVar[bool] = True
