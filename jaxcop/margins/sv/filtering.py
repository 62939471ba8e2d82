"""The particle filter of a panel at fixed parameters, and its inverse."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop.margins import breaks, packing
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.margins import sv
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers import execution

T = TypeVar("T")
# Series are filtered this many at a time, which keeps their particles in the cache and the cores
# busy.
_BLOCK = 8
BYTES_A_PARTICLE = 240 * _BLOCK
"""Roughly what a block's filter takes on an accelerator."""
# New days are filtered at most this many a call, so that any number of them needs one compilation.
_DAYS_A_CALL = 256


class Model(NamedTuple):
    """What the filter needs of the parameters."""

    volatility: sv.Volatility
    tails: sv.Tails

    @staticmethod
    def of(values: Mapping[str, AnyArray]) -> "Model":
        """From the values of the model's own parameters, by name."""
        zero = namespace(values["level"]).zeros_like(values["level"])
        volatility = sv.Volatility(
            values["level"],
            values["persistence"],
            values["sigma2"] ** 0.5,
            values.get("leverage", zero),
        )
        tails = (values["nu"], values.get("gamma", zero)) if "nu" in values else None
        return Model(volatility, tails)


class Shocks(NamedTuple):
    """Returns less their means, and what the means of later days need."""

    residuals: Float[AnyArray, "days series"]
    """NaN on a day that is missing or stale."""
    informative: Bool[AnyArray, "days series"]
    """The days that move the filter: those with a residual that is not a break."""
    lags: Float[AnyArray, "ar series"]
    after_zero: Bool[AnyArray, " series"]


def stationary_cloud(
    values: Mapping[str, AnyArray], normals: Float[AnyArray, "particles series"]
) -> Float[AnyArray, "particles series"]:
    """The first day's log variances."""
    return values["level"] + (values["sigma2"] / (1 - values["persistence"] ** 2)) ** 0.5 * normals


def stale_days(
    returns: Float[AnyArray, "days series"], after_zero: Bool[AnyArray, " series"] | None = None
) -> tuple[Bool[AnyArray, "days series"], Bool[AnyArray, " series"]]:
    """The zero returns that follow a zero, and which series end on one."""
    before = np.ones(returns.shape[1]) if after_zero is None else 1.0 - after_zero
    previous, last = packing.lagged(returns, before[None])
    return (returns == 0) & (previous[0] == 0), last[0] == 0


def fresh(returns: Float[AnyArray, "days series"]) -> Float[AnyArray, "days series"]:
    """A whole history, with its stale days missing."""
    return namespace(returns).where(stale_days(returns)[0], np.nan, returns)


def conditional_mean(
    coefficients: Float[AnyArray, "regressors series"],
    lags: Iterable[AnyArray],
    covariates: Iterable[AnyArray],
) -> Float[AnyArray, "... series"]:
    """The regression on a constant, each lagged return and each covariate."""
    regressors = zip(coefficients[1:], [*lags, *covariates], strict=True)
    return sum((weight * row for weight, row in regressors), coefficients[0])


def shocks(
    coefficients: Float[AnyArray, "regressors series"],
    days: breaks.Scaled,
    covariates: Float[AnyArray, "days covariates series"],
    lags: Float[AnyArray, "ar series"],
    after_zero: Bool[AnyArray, " series"] | None = None,
) -> Shocks:
    """Those of some days, from the `lags` and `after_zero` that the days before them left."""
    xp = namespace(days.returns)
    stale, after_zero = stale_days(days.calm, after_zero)
    before, lags = packing.lagged(xp.where(stale, np.nan, days.calm), lags)
    mean = conditional_mean(coefficients, before, covariates.swapaxes(0, 1))
    residuals = xp.where(stale, np.nan, days.returns - mean)
    return Shocks(residuals, ~xp.isnan(residuals) & ~days.broke, lags, after_zero)


def firsts(series: int) -> Int[np.ndarray, " blocks"]:
    """The column at which each block starts."""
    return np.arange(0, series, _BLOCK)


def in_blocks(tree: T) -> T:
    """Arrays with the series last, cut into blocks that come first. The last block wraps round."""

    def cut(leaf: AnyArray) -> AnyArray:
        series = leaf.shape[-1]
        columns = (firsts(series)[:, None] + np.arange(min(_BLOCK, series))) % series
        return namespace(leaf).moveaxis(leaf[..., columns], -2, 0)

    return jax.tree.map(cut, tree)


def joined(blocks: AnyArray, series: int) -> np.ndarray:
    """The inverse of `in_blocks`, for one array."""
    return np.concatenate(blocks, -1)[..., :series]


def filter_block(
    first: Int[Array, ""],
    model: Model,
    cloud: Float[Array, "particles series"],
    residuals: Float[Array, "rows series"],
    informative: Bool[Array, "rows series"],
    key: Array,
    day: Int[Array, ""],
    days: Int[Array, ""],
) -> tuple[Float[Array, "particles series"], Float[Array, "3 rows series"]]:
    """The cloud after the first `days` rows, and each one's score, log density and mean of exp h.

    Random numbers depend on the block's `first` column and on the row of the whole history, which
    starts here at `day`. So they do not depend on how the days are cut into calls.
    """

    def one_day(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        h, by_day = carry
        own = jax.random.fold_in(jax.random.fold_in(key, day + row), first)
        following, *view = sv.filter_day(own, *model, h, jnp.nan_to_num(residuals[row]))
        return jnp.where(informative[row], following, h), by_day.at[:, row].set(jnp.stack(view))

    return lax.fori_loop(0, days, one_day, (cloud, jnp.zeros((3, *residuals.shape), cloud.dtype)))


def advanced(
    key: AnyArray, day: int, model: Model, cloud: Float[np.ndarray, "particles series"], new: Shocks
) -> tuple[Float[np.ndarray, "particles series"], Float[np.ndarray, "3 days series"]]:
    """`filter_block` of all the series, for any number of days."""
    days, series = new.residuals.shape
    model = in_blocks(model)
    clouds: AnyArray = in_blocks(cloud)
    parts = []
    for row in range(0, days, _DAYS_A_CALL):
        count = min(days - row, _DAYS_A_CALL)
        padding = (0, _DAYS_A_CALL - count), (0, 0)
        some = [np.pad(part[row : row + count], padding) for part in new[:2]]
        clouds, by_day = execution.mapped(
            filter_block,
            (firsts(series), model, clouds, *in_blocks(some)),
            key,
            np.array(day + row),
            np.array(count),
            bytes_each=BYTES_A_PARTICLE * len(cloud),
            tuned=True,
        )
        parts.append(joined(by_day, series)[:, :count])
    return joined(clouds, series), np.concatenate(parts, 1)


def _invert_block(first: Array, model: Model, cloud: Array, scores: Array, key: Array) -> Array:
    def one_day(h: Array, today: tuple[Array, Array]) -> tuple[Array, Array]:
        residual = sv.residual_at(today[0], model.tails, h, today[1])
        return sv.filter_day(today[0], *model, h, residual)[0], residual

    keys = jax.random.split(jax.random.fold_in(key, first), len(scores))
    return lax.scan(one_day, cloud, (keys, scores))[1]


def inverted(
    key: AnyArray,
    model: Model,
    cloud: Float[np.ndarray, "particles series"],
    scores: Float[np.ndarray, "days series"],
) -> Float[np.ndarray, "days series"]:
    """One path's residuals, to which the particle filter gives these scores."""
    series = scores.shape[1]
    blocks = firsts(series), *in_blocks((model, cloud, scores.clip(-SCORE_LIMIT, SCORE_LIMIT)))
    size = BYTES_A_PARTICLE * len(cloud)
    return joined(execution.mapped(_invert_block, blocks, key, bytes_each=size, tuned=True), series)
