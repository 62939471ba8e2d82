"""The parameters of pooled margins, their limits, and the state before the first day."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree

from jaxcop.inference.parameters import SINGLE, Axis, Parameter, parameters_of
from jaxcop.margins.pooled.settings import SHARED, Pooled
from jaxcop_kernels.margins import pooled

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


def constraints(spec: Pooled, names: Sequence[str]) -> dict[str, Parameter]:
    """The checked limits, priors and fixed values of the parameters that the user names."""
    spec.require_shared_priors()
    series = Axis("series", names)
    axes = {name: SINGLE if name in SHARED else series for name in {**spec.fixed, **spec.priors}}
    anywhere = dict.fromkeys(axes, "Normal(0, 1)")
    return parameters_of(spec, axes, anywhere, lambda name: LIMITS.get(name, (-1.0, 1.0)))


def parameters(half_life: float, shared: PyTree, mu: PyTree, nu: PyTree) -> pooled.Parameters:
    """The kernel's parameters. `shared` is in the order of `SHARED`."""
    a_common, leverage, b_common, a, b = shared
    decay: PyTree = 0.5 ** (1 / half_life)
    return pooled.Parameters(a_common, leverage, b_common, a, b, mu, nu, decay)


def evident_means(returns: np.ndarray, mean_prior: float) -> np.ndarray:
    """Each series' sample mean if it refutes the prior sd of `mean_prior` daily sds, or else 0."""
    mean = np.nanmean(returns, 0)
    noise = 1 / (~np.isnan(returns)).sum(0)
    narrow, wide = (
        (mean / np.nanstd(returns, 0)) ** 2 / (noise + spread**2) + np.log(noise + spread**2)
        for spread in (mean_prior, WIDE_MEAN_PRIOR)
    )
    return np.where((narrow - wide) / 2 > np.log(_BEYOND_DOUBT), mean, 0)


def starting_levels(returns: np.ndarray, days: int) -> np.ndarray:
    """The log of each series' mean square over its first `days` observations."""
    seen = ~np.isnan(returns)
    squares = np.nan_to_num(returns) ** 2  # (days, series)
    early = seen & (np.cumsum(seen, 0) <= days)
    whole = squares.sum(0) / seen.sum(0)
    return np.log(np.maximum((early * squares).sum(0) / early.sum(0), _LEAST_START * whole))


def first_state(levels: np.ndarray) -> pooled.State:
    """The state before any series is listed."""
    parts: PyTree = np.zeros(1), np.zeros_like(levels), levels, np.zeros_like(levels)
    return pooled.State(*parts)
