"""Which filter a stochastic copula has, where it starts, and one draw's pass over new days."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop.copulas.stochastic.structure import FactorModel
from jaxcop.inference.parameters import Parameter
from jaxcop_kernels.copulas.stochastic import model as stochastic
from jaxcop_kernels.copulas.stochastic.filtered import Cloud, Filtered, Moments
from jaxcop_kernels.copulas.stochastic.loadings import FIRST_VARIANCE, Blocks
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.execution import light

BLOCK_CLOUD = 256
"""A block's state is sharply observed, so it has this many particles, and not moments."""


def with_fixed(
    values: Mapping[str, AnyArray], parameters: Mapping[str, Parameter]
) -> dict[str, Array]:
    """(..., entries) values in full precision, with the fixed entries exact."""
    return {
        name: jnp.where(one.is_free, values[name], one.fixed) for name, one in parameters.items()
    }


def start(
    model: FactorModel,
    values: Mapping[str, AnyArray],
    last: Float[AnyArray, "draws components systems"] | None,
    normal: Callable[[tuple[int, ...]], AnyArray],
) -> Filtered:
    """Each draw's filter, on the day after the states were `last`, or on the first day.

    `normal` gives standard normals of a shape. The arrays may be NumPy's or JAX's.
    """
    draws = len(values["mu"])
    mu, phi, sigma2 = (
        values.get(name, 0 * values["mu"]).reshape(draws, model.components, -1)
        for name in ("mu", "phi", "sigma2")
    )
    mean = mu if last is None else mu + phi * (last - mu)
    sd = (FIRST_VARIANCE * sigma2 if last is None else sigma2) ** 0.5
    if model.dynamic and not isinstance(model.design, Blocks):
        return Moments(mean, sd[:, None] * np.eye(model.components)[:, :, None], 0 * mean)
    shape = draws, model.components, BLOCK_CLOUD if model.dynamic else 1, mu.shape[-1]
    return Cloud(mean[:, :, None] + sd[:, :, None] * normal(shape))


@light
def after_sample(
    key: Array,
    draws: dict[str, Float[Array, "chains kept entries"]],
    last: Float[Array, "chains kept components systems"],
    parameters: dict[str, Parameter],
    model: FactorModel,
) -> Filtered:
    """`start` on the day after the sample, for the chains' kept draws end to end."""
    values, last = jax.tree.map(
        lambda part: lax.collapse(part, 0, 2), (with_fixed(draws, parameters), last)
    )
    return start(model, values, last, partial(noise.normal, key, 0, dtype=float))


class NewDays(NamedTuple):
    """`count` days from row `first` on, padded so that any number of them share a program."""

    scores: Float[AnyArray, "rows series"]
    covariates: Float[AnyArray, "rows covariates series"]
    first: Int[AnyArray, ""]
    count_: Int[AnyArray, ""]


class Passed(NamedTuple):
    """What a filter gives for each of the `NewDays`."""

    loadings: Float[AnyArray, "rows factors series"]
    """One draw of the day's scaled loadings."""
    log_density: Float[AnyArray, " rows"]
    before: Filtered | None
    """Where it was asked for: the filter before the day."""


def advance(
    stream: Int[Array, ""],
    parameters: stochastic.Parameters,
    filtered: Filtered,
    key: Array,
    days: NewDays,
    model: FactorModel,
    by_day: bool,
) -> tuple[Filtered, Passed]:
    """One draw's filter after the days. A day's random numbers depend on its row and `stream`."""

    def one_day(row: Array, carry: tuple[Filtered, Passed]) -> tuple[Filtered, Passed]:
        own = jax.random.fold_in(jax.random.fold_in(key, days.first + row), stream)
        today = days.scores[row], days.covariates[row], jnp.array(model.group)
        following, loadings, log_density = stochastic.filter_day(
            own, model.design, parameters, carry[0], *today
        )
        passed = Passed(loadings, log_density, carry[0] if by_day else None)
        return following, jax.tree.map(lambda part, new: part.at[row].set(new), carry[1], passed)

    rows, covariates, series = days.covariates.shape
    loadings = np.zeros((model.design.factors + covariates, series))
    like = Passed(loadings, np.zeros(()), filtered if by_day else None)
    blank = jax.tree.map(lambda part: jnp.zeros((rows, *part.shape)), like)
    return lax.fori_loop(0, days.count_, one_day, (filtered, blank))
