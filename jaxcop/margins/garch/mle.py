"""One series' maximum likelihood estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.margins.garch import limits as limited
from jaxcop.margins.garch.limits import Limits
from jaxcop.margins.garch.series import Series
from jaxcop.margins.garch.structure import Structure
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers import execution
from jaxcop_samplers.optimise import bfgs

# The likelihood can peak at both slow and fast decay, so the search starts from each kind:
# (persistence, the part of it that reacts to shocks).
STARTS = ((0.99, 0.03), (0.7, 0.15))
# Roughly what a gradient that is parallel in time takes for a day, and for each entry of its lags'
# matrix.
_BYTES_A_DAY = 400
_BYTES_AN_ENTRY = 100
_SERIES_AT_ONCE = 16


class Optimum(NamedTuple):
    """An estimate, in the coordinates of the closed map and as a vector for unit-size returns."""

    position: Float[AnyArray, "*series parameters"]
    standard: Float[AnyArray, "*series parameters"]
    finite: Bool[AnyArray, "*series"]
    converged: Bool[AnyArray, "*series"]


def bytes_each(structure: Structure, days: int) -> int:
    """What one series' likelihood and gradient need on an accelerator."""
    return days * (
        _BYTES_A_DAY + _BYTES_AN_ENTRY * max(structure.p, structure.q, structure.ma) ** 2
    )


def cpu_rows(structure: Structure) -> int:
    """How many series a core takes at once.

    XLA compiles a loop with a small body as one function, and then a series is quickest alone. A
    larger body is dispatched piece by piece each day, a cost that series can share.
    """
    small = structure.ma <= 1 and (
        max(structure.p, structure.q) <= 1 if structure.exponential else structure.q <= 2
    )
    return 1 if small else _SERIES_AT_ONCE


def log_likelihood(
    structure: Structure, standard: Float[Array, " parameters"], series: Series
) -> Array:
    """That of one series at unit size."""
    packed, seen = series.standardised()
    return structure.log_likelihood(standard[:, None], packed[:, None], seen[:, None]).sum()


@execution.short_sums
def maximise(series: Series, limits: Limits | None, structure: Structure) -> Optimum:
    """The better of the optima that BFGS reaches from each start."""
    limits = limited.at_scale(limits, series.scale)

    def cost(position: Array) -> Array:
        return -log_likelihood(
            structure, limited.constrain(structure, limits, position, closed=True), series
        )

    def search(start: Array) -> bfgs.Solution:
        if limits:
            start = limited.start(structure, limits, structure.constrain(start, closed=True))
        return bfgs.minimise(jax.value_and_grad(cost), start)

    ends = execution.lanes(search, np.array([structure.start(*start) for start in STARTS]))
    best = jnp.where(jnp.isnan(ends.value), jnp.inf, ends.value).argmin()
    position = ends.position[best]
    standard = limited.constrain(structure, limits, position, closed=True)
    return Optimum(position, standard, jnp.isfinite(ends.value[best]), ends.converged[best])
