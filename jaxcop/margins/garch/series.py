"""A panel as the steps of a GARCH fit take it: a series a row, with its gaps closed up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcop.margins import breaks
from jaxcop_kernels.margins import gaps
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers.execution import light


class Series(NamedTuple):
    """One series, or a stack of them. It is estimated less its `centre` and over its `scale`, so
    no result depends on its units.
    """

    returns: Float[AnyArray, "*series days"]
    """By day, with NaN where missing."""
    fitted: Bool[AnyArray, "*series days"]
    """The days in the likelihood: those with a return that is not a break."""
    packed: Float[AnyArray, "*series days"]
    length: Int[AnyArray, "*series"]
    rows: Int[AnyArray, "*series days"]
    """With `packed` and `length`, the fitted days' `gaps.Packed`."""
    centre: Float[AnyArray, "*series"]
    scale: Float[AnyArray, "*series"]

    @staticmethod
    def of(
        returns: Float[Array, "days series"], calm: Float[Array, "days series"], centred: bool
    ) -> "Series":
        """The stack of series that are fitted to `calm`, which lacks some of the `returns`."""
        fitted = ~jnp.isnan(calm)
        sample = gaps.closed(calm, fitted)
        packed = sample.values.T
        mean = packed.sum(1) / sample.length
        squares = jnp.where(sample.seen.T, packed - mean[:, None], 0) ** 2
        scale = jnp.sqrt(squares.sum(1) / sample.length)
        centre = mean if centred else jnp.zeros_like(mean)
        return Series(returns.T, fitted.T, packed, sample.length, sample.rows.T, centre, scale)

    def standardised(
        self,
    ) -> tuple[Float[AnyArray, "*series days"], Bool[AnyArray, "*series days"]]:
        """The packed returns at unit size, and the rows that hold one."""
        xp = namespace(self.packed)
        seen = xp.arange(self.packed.shape[-1]) < self.length[..., None]
        standard = (self.packed - self.centre[..., None]) / self.scale[..., None]
        return xp.where(seen, standard, 0), seen

    def columns(self) -> gaps.Packed:
        """The packed returns as the kernels take them, with the series last."""
        packed, rows = (jnp.atleast_2d(part).T for part in (self.packed, self.rows))
        return gaps.Packed(packed, jnp.atleast_1d(self.length), rows)


@light
def prepared(returns: Float[Array, "days series"], centred: bool) -> tuple[breaks.Scaled, Series]:
    """The panel's breaks in volatility, and its series at their size before any."""
    days = breaks.scaled(returns)
    return days, Series.of(days.returns, days.calm, centred)
