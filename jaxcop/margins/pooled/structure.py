"""The parameters of pooled margins, their limits, and the state before the first day."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxcop.core.errors import InputError
from jaxcop.inference.parameters import SINGLE, Axis, Parameter, parameters_of
from jaxcop.margins.pooled.settings import SHARED, Pooled
from jaxcop_kernels.margins import pooled
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

LIMITS = {
    "a_common": (0.0, 0.6),
    "leverage": (-0.6, 0.6),
    "b_common": (0.0, 0.999),
    "a": (0.0, 0.3),
    "b": (0.0, 0.999),
    "nu": (2.1, 200.0),
}
TYPICAL = {"a_common": 0.12, "leverage": 0.13, "b_common": 0.96, "a": 0.035, "b": 0.97, "nu": 7.0}
# A start is at least this share of the series' whole variance, in case its first days barely move.
_LEAST_START = 0.01
WIDE_MEAN_PRIOR = 10.0
"""The prior sd, in daily sds, of a mean that the data state beyond doubt, as a bill fund's."""
# The Bayes factor that the wide prior needs. In 1,000 days that is a t statistic of 5.7.
_BEYOND_DOUBT = 1e4
_BLOCK = 256


def rows(days: int) -> int:
    """The padded length of a panel. Few of them serve a backtest's growing windows."""
    return days + -days % _BLOCK


def constraints(spec: Pooled, names: Sequence[str]) -> dict[str, Parameter]:
    """The checked limits, priors and fixed values of the parameters that the user names."""
    spec.require_shared_priors()
    series = Axis("series", names)
    axes = {name: SINGLE if name in SHARED else series for name in {**spec.fixed, **spec.priors}}
    anywhere = dict.fromkeys(axes, "Normal(0, 1)")
    return parameters_of(spec, axes, anywhere, lambda name: LIMITS.get(name, (-1.0, 1.0)))


def parameters(half_life: float, shared: AnyArray, mu: AnyArray, nu: AnyArray) -> pooled.Parameters:
    """The kernel's parameters. `shared` is in the order of `SHARED`."""
    a_common, leverage, b_common, a, b = shared
    decay: AnyArray = 0.5 ** (1 / half_life)
    return pooled.Parameters(a_common, leverage, b_common, a, b, mu, nu, decay)


def evident_means(
    mean: Float[AnyArray, " series"], count: Float[AnyArray, " series"], mean_prior: float
) -> Float[AnyArray, " series"]:
    """Each sample mean, in daily sds, if it refutes the prior sd of `mean_prior`, or else 0."""
    xp = namespace(mean)
    narrow, wide = (
        mean**2 / (1 / count + spread**2) + xp.log(1 / count + spread**2)
        for spread in (mean_prior, WIDE_MEAN_PRIOR)
    )
    return xp.where((narrow - wide) / 2 > np.log(_BEYOND_DOUBT), mean, 0)


def starting_levels(
    shocks: Float[AnyArray, "days series"], days: int
) -> Float[AnyArray, " series"]:
    """The log of each series' mean square over its first `days` observations."""
    xp = namespace(shocks)
    seen = ~xp.isnan(shocks)
    so_far = xp.cumsum(seen, 0)
    squares = xp.where(seen, shocks, 0) ** 2
    early = xp.where(so_far <= days, squares, 0).sum(0) / xp.minimum(so_far[-1], days)
    return xp.log(xp.maximum(early, _LEAST_START * squares.sum(0) / so_far[-1]))


def first_state(levels: Float[AnyArray, " series"]) -> pooled.State:
    """The state before any series is listed."""
    xp = namespace(levels)
    return pooled.State(xp.zeros(1), xp.zeros_like(levels), levels, xp.zeros_like(levels))


def require_finite(
    filtered: Float[np.ndarray, "fields days series"], names: Sequence[str], day: int = 0
) -> None:
    """Refuse a filter that overflowed. Its first day is row `day` of the whole history."""
    if (lost := ~np.isfinite(filtered).all(0)).any():
        row, column = np.argwhere(lost)[0]
        raise InputError(
            f"The pooled volatility of {names[column]} broke down on row {day + row + 1}. "
            "Look for wrong prices there."
        )
