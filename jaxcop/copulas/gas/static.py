"""The static Gaussian fit from which a GAS copula starts, and which settles its factors' signs."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop.copulas import bifactor
from jaxcop.copulas.gas import extra
from jaxcop.copulas.gas.posterior import LEVELS, Data
from jaxcop.inference.parameters import Parameter
from jaxcop_kernels.numerics.arrays import segment_sum
from jaxcop_kernels.numerics.factorisations import in_turn

_LARGEST_LOADING = 0.97
Series = Float[Array, " series"]
Days = Float[Array, " days"]


class StaticFit(NamedTuple):
    """Loadings on the market that sum to more than 0, and the market factor's moments by day."""

    loading: Series
    factor: Days
    variance: Days
    own: Series | None = None
    """The loadings lambda on the groups' factors."""
    w: Float[Array, "factors series"] | None = None


def one_factor(scores: Float[Array, "days series"]) -> StaticFit:
    """By power iterations and then EM."""
    seen = (~jnp.isnan(scores)).astype(scores.dtype)
    x = jnp.nan_to_num(scores)

    def power(_: int, loading: Series) -> Series:
        loading = x @ loading @ x
        return loading / (jnp.abs(loading).max() * 1.5 + 1e-300)

    def improve(_: int, fit: StaticFit) -> StaticFit:
        weight = fit.loading / (1 - fit.loading**2)
        variance = 1 / (1 + seen @ (fit.loading * weight))
        mean = variance * (x @ weight)
        size = jnp.sqrt((mean**2 + variance) @ seen * (x**2).sum(0)) + 1e-300
        return StaticFit(
            (mean @ x / size).clip(-_LARGEST_LOADING, _LARGEST_LOADING), mean, variance
        )

    fullest = (jnp.arange(x.shape[1]) == jnp.argmax(seen.sum(0))).astype(x.dtype)
    first = StaticFit(lax.fori_loop(0, 21, power, fullest), *jnp.zeros((2, len(x)), x.dtype))
    fit = lax.fori_loop(0, 15, improve, first)
    sign = jnp.copysign(1, fit.loading.sum())
    return StaticFit(sign * fit.loading, sign * fit.factor, fit.variance)


def with_sectors(
    scores: Float[Array, "days series"], member: Float[Array, "series groups"], extra_factors: int
) -> StaticFit:
    """With a factor for each group, and any extra ones."""
    matrix = bifactor.correlation(scores)
    loadings = bifactor.fit(matrix, member)
    if extra_factors:
        loadings = bifactor.with_extra(matrix, loadings, member, extra_factors)
    left = jnp.sqrt(1 - (loadings.shared**2).sum(1))
    shared = loadings.shared
    if extra_factors:
        # Turn the shared factors so that the first is the market, and the rest's `w` meet
        # `extra.anchors`.
        leading = in_turn(jnp.linalg.eigh, shared.T @ shared)[1][:, -1]
        market = (jnp.copysign(1, shared @ leading) / left @ shared)[:, None]
        shared @= in_turn(lambda column: jnp.linalg.qr(column, "complete")[0], market)
    shared *= jnp.copysign(1, shared.sum(0))
    own = loadings.own * (member @ jnp.copysign(1, loadings.own @ member))
    moments = bifactor.market_factor(bifactor.Loadings(shared, own), member, scores)
    w = extra.upright(shared[:, 1:].T / left) if extra_factors else None
    return StaticFit(shared[:, 0], *moments, own / left, w)


def _mean_states(loading: Series, owner: Int[Array, " series"], entries: int) -> Array:
    """Each entry's mean state, over the series that use it."""
    total = segment_sum(2 * jnp.arctanh(loading), owner, entries)
    return total / segment_sum(jnp.ones_like(loading), owner, entries)


def _identified(
    states: Parameter, guess: Float[Array, " entries"], among: Bool[Array, "factors entries"]
) -> tuple[Parameter, Float[Array, " factors"]]:
    """Settle each factor's sign, and say by which sign its first estimate must be turned.

    The likelihood is the same at (f, z) and (-f, -z). The paper keeps the first series' f_c
    positive, which cuts the posterior in two when that series hardly loads on the factor. Here it
    is the strongest series' instead. Fixed values or a prior that leans one way settle the sign
    themselves.
    """
    leaning = jnp.where(jnp.abs(states.middle) > states.spread / 3, states.middle, 0)
    known = jnp.where(among, jnp.where(states.is_free, leaning, states.fixed), 0)
    eligible = among & states.is_free & ~known.any(1, keepdims=True)
    strongest = jnp.argmax(jnp.where(eligible, guess, -jnp.inf), 1, keepdims=True)
    anchor = (eligible & (jnp.arange(len(guess)) == strongest)).any(0)
    low = jnp.where(anchor, jnp.maximum(states.low, 0), states.low)
    return replace(states, low=low), jnp.where(known @ guess < 0, -1.0, 1.0)


def settled(data: Data, fit: StaticFit) -> tuple[Data, dict[str, Array]]:
    """The data with every factor's sign settled, and the fit as states and a `factor` to match."""
    parameters = dict(data.parameters)
    entries = len(data.home)
    strength = segment_sum(fit.loading, data.owner, entries)
    parameters["f_c"], sign = _identified(parameters["f_c"], strength, jnp.ones((1, entries), bool))
    values = {"f_c": sign * _mean_states(fit.loading, data.owner, entries)}
    values["factor"] = sign * fit.factor
    if data.sectors is not None and fit.own is not None:
        home = LEVELS[1].homes(data)
        own = _mean_states(fit.own, data.sectors.owner, len(home))
        among = jnp.arange(data.panel.member.shape[1])[:, None] == home
        parameters["h_c"], signs = _identified(parameters["h_c"], own, among)
        values["h_c"] = signs[home] * own
    if fit.w is not None:
        data = data._replace(anchors=extra.anchors(fit.w, fit.loading))
        values["w"] = fit.w.ravel()
    return data._replace(parameters=parameters), values
