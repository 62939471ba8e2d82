"""The data of a stochastic copula's posterior, and a chain's state with what follows from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.stochastic.structure import FactorModel
from jaxcop.inference.parameters import Parameter
from jaxcop_kernels.distributions import piecewise, tabulated
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.mcmc.metropolis import Walk


class Data(NamedTuple):
    """Scores (0 where missing), their mask, and (covariates, days, series) covariates."""

    scores: Array
    seen: Array
    count_: Array
    """How many of each group's series each day has."""
    moments: Float[AnyArray, "terms curves"]
    """Each Chebyshev polynomial of the score, summed over each curve's cells."""
    covariates: Array
    table: Table | None
    parameters: dict[str, Parameter]


def prepare(
    model: FactorModel,
    scores: Array,
    covariates: Array,
    table: Table | None,
    parameters: dict[str, Parameter],
) -> Data:
    """The data of (days, series) scores that have NaN where missing."""
    seen = (~jnp.isnan(scores)).astype(scores.dtype)
    scores = jnp.nan_to_num(scores)
    owner = jnp.array(model.owner)
    terms = table.range.terms[0] if table else tabulated.HYPERBOLIC_TERMS
    placed = piecewise.locate(
        scores, seen, owner, jax.nn.one_hot(owner, len(model.home), dtype=scores.dtype), terms
    )
    count = seen @ np.eye(1 + max(model.group), dtype=seen.dtype)[list(model.group)]
    return Data(scores, seen, count, placed.moments, covariates.swapaxes(0, 1), table, parameters)


class Margins(NamedTuple):
    """The quantiles under the present shapes, and each curve's summed log slope."""

    x: Array
    log_jacobian: Array


def margins(model: FactorModel, data: Data, values: dict[str, Array]) -> Margins:
    """The copula's margins at some shapes."""
    if model.family == "gaussian":
        return Margins(data.scores, data.moments[0])
    curves = model.curves(data.table, values)
    return Margins(
        tabulated.quantile(curves.take(jnp.array(model.owner)), data.scores),
        (curves.log_slope * data.moments).sum(0),
    )


class State(NamedTuple):
    """One chain. `path` is (days, components, systems); for constant loadings it has one day."""

    values: dict[str, Array]
    path: Array
    log_mixing: Array
    margins: Margins
    walks: dict[str, Walk]
    sweeps: Array
    mean: Array
    """The running mean of the scaled loadings since warm-up, over `recorded` sweeps."""
    recorded: Array


def skewness(model: FactorModel, values: dict[str, Array]) -> Array:
    """Each series' gamma."""
    if "gamma" not in values:
        return jnp.zeros(len(model.owner), values["mu"].dtype)
    return values["gamma"][np.array(model.owner)]


def steady_loadings(model: FactorModel, data: Data, values: dict[str, Array]) -> Array:
    """The (covariates, days, series) unscaled loadings on the covariates' factors."""
    return model.beta(values)[:, None] * data.covariates


def all_loadings(model: FactorModel, state: State, data: Data) -> Array:
    """The (factors, days, series) unscaled loadings, the covariates' last."""
    moving = model.design.loadings(state.path.swapaxes(0, 1))
    moving = jnp.broadcast_to(moving, (len(moving), *data.scores.shape))
    return jnp.concatenate([moving, steady_loadings(model, data, state.values)])


def standardised(model: FactorModel, state: State) -> Array:
    """The (days, series) y = (x - gamma zeta) / sqrt(zeta)."""
    if model.family == "gaussian":
        return state.margins.x
    inverse_root = jnp.exp(-state.log_mixing / 2)
    group = np.array(model.group)
    shift = skewness(model, state.values) * (1 / inverse_root)[:, group]
    return state.margins.x * inverse_root[:, group] - shift
