"""The stochastic factor copula at one value of its parameters: filtering and simulation.

A series' quantile is x = gamma zeta + sqrt(zeta) y, with y as in
`jaxcop_kernels.copulas.stochastic.loadings`.

A plain particle filter over hundreds of loadings collapses to one particle. But given z and zeta
the series are independent, so the filter is nested: z and zeta are drawn by importance sampling,
and each series is filtered on its own. The estimate of the predictive density is unbiased given
those filters.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcop_kernels.copulas.stochastic.common_draws import Laplace
from jaxcop_kernels.copulas.stochastic.filtered import Filtered
from jaxcop_kernels.copulas.stochastic.loadings import (
    Design,
    Dynamics,
    StateSpace,
    factor_posterior,
    scale,
)
from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.distributions.mixing_posterior import MixingPosterior
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT, Curve
from jaxcop_kernels.numerics.arrays import gather, log
from jaxcop_kernels.smc import resampling

_PROPOSALS = 8
_ROUGH_STEPS = 4


class Tails(NamedTuple):
    """Each group's mixing law, and each series' quantile curve, whose centre is its gamma."""

    law: Gig
    curve: Curve


class Parameters(NamedTuple):
    """`beta` is (covariates, series). The Gaussian family has no `tails`."""

    dynamics: Dynamics
    beta: Array
    tails: Tails | None


def mixing_given(
    law: Gig, a: Array, b: Array, m: Array, seen: Array, member: Float[Array, "series groups"]
) -> MixingPosterior:
    """log zeta given residuals a / sqrt(zeta) - b sqrt(zeta) - m, summed over each group's
    series.
    """
    parts = seen, seen * a * a, seen * a * m, seen * b * b, seen * b * m, seen * (a * b - m * m / 2)
    return MixingPosterior.of(law, *(part @ member for part in parts))


def _with_covariates(loadings: Array, steady: Array) -> Array:
    steady = jnp.broadcast_to(steady[:, None], (len(steady), *loadings.shape[1:]))
    return jnp.concatenate([loadings, steady])


class Day(NamedTuple):
    """A day's quantiles and mask by series, its covariates' loadings, and minus its margins' log
    density.
    """

    x: Array
    seen: Array
    steady: Array
    margins: Array

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        scores: Float[Array, " series"],
        covariates: Float[Array, "covariates series"],
    ) -> "Day":
        """From normal scores, which are NaN where missing."""
        seen = (~jnp.isnan(scores)).astype(parameters.dynamics.mu.dtype)
        x = jnp.nan_to_num(scores)
        margins = x**2 / 2
        if parameters.tails is not None:
            margins += tabulated.log_slope(parameters.tails.curve, x)
            x = tabulated.quantile(parameters.tails.curve, x)
        return cls(x, seen, parameters.beta * covariates, seen @ margins)


class Proposal(NamedTuple):
    """Draws of a day's y and z, along the first axis. Their mean weight is its copula density."""

    log_weight: Array
    y: Array
    factor: Array


def _standardised(tails: Tails | None, day: Day, w: Array, group: Array) -> Array:
    """y, given log zeta."""
    if tails is None:
        return day.x
    root = gather(jnp.exp(w / 2), group)
    return day.x / root - tails.curve.centre * root


def log_density(
    design: Design,
    tails: Tails | None,
    day: Day,
    state: Float[Array, "components systems"],
    factor: Float[Array, " factors"],
    w: Float[Array, " groups"],
    group: Int[Array, " series"],
) -> Float[Array, ""]:
    """The day's log copula density, given its (components, systems) states, z and log zeta."""
    today = design.days(_standardised(tails, day, w, group), factor, day.seen, day.steady)
    return day.margins + design.log_weight(state, today).sum() - day.seen @ gather(w, group) / 2


def _log_joint(
    design: Design,
    tails: Tails | None,
    filtered: Filtered,
    day: Day,
    group: Array,
    factor: Array,
    w: Array,
) -> Array:
    """The log density of the day, log zeta and z, with the states integrated out."""
    states, prior = filtered.nodes()
    today = design.days(_standardised(tails, day, w, group), factor, day.seen, day.steady)
    weights, top = resampling.normalise(design.log_weight(states, today))
    value = day.margins + (top + log((weights * prior[:, None]).sum(0))).sum()
    if tails is not None:
        value += tails.law.log_density(w).sum() - day.seen @ gather(w, group) / 2
    return value - factor @ factor / 2


def _rough_laplace(
    design: Design, tails: Tails | None, filtered: Filtered, day: Day, group: Array
) -> Laplace:
    """With each series Gaussian given z, at the mean of its scaled loadings."""
    states, prior = filtered.nodes()
    loadings = _with_covariates(design.loadings(states), day.steady)
    rho = (prior[:, None] * loadings / scale(loadings)).sum(1)  # (factors, series)
    c = lax.rsqrt(jnp.maximum(1 - (rho**2).sum(0), 1e-6))
    loadings = c * rho
    origin = jnp.zeros(len(rho), c.dtype)
    precision = np.eye(len(rho), dtype=c.dtype) + (day.seen * loadings) @ loadings.T
    factor = factor_posterior(loadings, c * day.x, day.seen).sample(origin)
    if tails is None:
        return Laplace(factor, precision, origin[:1], 1 + origin[:1], origin[:, None])
    member = jax.nn.one_hot(group, len(tails.law.chi), dtype=c.dtype)
    far = c * day.x
    skew = c * tails.curve.centre

    def step(_: int, law: Laplace) -> Laplace:
        fitted = law.factor @ loadings
        mode, sd = mixing_given(tails.law, far, skew, fitted, day.seen, member).mode(4)
        root = jnp.exp(mode / 2)[group]
        slope = -day.seen * (far / root + skew * root) / 2  # of c y, in log zeta
        # No less curvature than Gauss and Newton's, which keeps the precision of z definite.
        sd = lax.rsqrt(jnp.maximum(sd**-2, slope**2 @ member))
        cross = (loadings * slope) @ member * sd
        gradient = loadings @ (day.seen * (far / root - skew * root - fitted)) - law.factor
        given_z = Laplace(law.factor, precision - cross @ cross.T, mode, sd, cross)
        return given_z.moved(gradient, 0 * mode)

    flat = 0 * member[0]
    first = Laplace(factor, precision, flat, flat, origin[:, None] + flat)
    return lax.fori_loop(0, _ROUGH_STEPS, step, first)


def _laplace(
    design: Design, tails: Tails | None, filtered: Filtered, day: Day, group: Array
) -> Laplace:
    rough = _rough_laplace(design, tails, filtered, day, group)
    if design.integrates_factor:  # z is then a stand-in, which stays at 0
        rough = rough._replace(factor=0 * rough.factor, cross=0 * rough.cross)
    return rough.refined(partial(_log_joint, design, tails, filtered, day, group))


def _propose(
    key: Array,
    law: Laplace,
    design: Design,
    tails: Tails | None,
    filtered: Filtered,
    day: Day,
    group: Array,
) -> Proposal:
    def weigh(uniforms: Array) -> Proposal:
        factor, w, log_density = law.draw(uniforms, not design.integrates_factor, tails is not None)
        log_weight = _log_joint(design, tails, filtered, day, group, factor, w) - log_density
        return Proposal(log_weight, _standardised(tails, day, w, group), factor)

    return jax.vmap(weigh)(law.uniforms(key, _PROPOSALS))


def _take_in(
    key: Array, design: Design, dynamics: Dynamics, filtered: Filtered, day: Day, chosen: Proposal
) -> tuple[Filtered, Array]:
    """The next day's filter under one proposal, and one draw of today's scaled loadings."""
    seen = design.days(chosen.y, chosen.factor, day.seen, day.steady)
    following, state = filtered.after(key, StateSpace(design, dynamics), seen)
    today = _with_covariates(design.loadings(state), day.steady)[:, 0]
    return following, today / scale(today)


def filter_day(
    key: PRNGKeyArray,
    design: Design,
    parameters: Parameters,
    filtered: Filtered,
    scores: Float[Array, " series"],
    covariates: Float[Array, "covariates series"],
    group: Int[Array, " series"],
) -> tuple[Filtered, Float[Array, "factors series"], Float[Array, ""]]:
    """The next day's filter, one draw of today's scaled loadings, and the day's log copula
    density.
    """
    for_proposals, for_choice, for_states = jax.random.split(key, 3)
    day = Day.of(parameters, scores, covariates)
    given = design, parameters.tails, filtered, day, group
    proposals = _propose(for_proposals, _laplace(*given), *given)
    index = jax.random.categorical(for_choice, proposals.log_weight)
    chosen = jax.tree.map(lambda part: part[index], proposals)
    following, today = _take_in(for_states, design, parameters.dynamics, filtered, day, chosen)
    return following, today, logsumexp(proposals.log_weight) - jnp.log(_PROPOSALS)


def log_densities(
    key: PRNGKeyArray,
    design: Design,
    parameters: Parameters,
    copies: Filtered,
    days: tuple[Array, Array],
    group: Int[Array, " series"],
) -> Float[Array, " days"]:
    """Each day's log copula density, from a particle filter over histories of z and zeta.

    `copies` has a filter for each particle, and `days` is the scores and covariates. The next day's
    particles are resampled from every particle's proposals, which share one law.
    """
    count = len(copies[0])

    def step(copies: Filtered, today: tuple[Array, tuple[Array, Array]]) -> tuple[Filtered, Array]:
        keys = jax.random.split(today[0], 2 * count + 1)
        day = Day.of(parameters, *today[1])
        tails = parameters.tails
        law = _laplace(design, tails, copies.pooled(), day, group)

        def propose(key: Array, own: Filtered) -> Proposal:
            return _propose(key, law, design, tails, own, day, group)

        def take_in(key: Array, own: Filtered, chosen: Proposal) -> Filtered:
            return _take_in(key, design, parameters.dynamics, own, day, chosen)[0]

        proposals = jax.vmap(propose)(keys[:count], copies)
        proposals = jax.tree.map(lambda part: lax.collapse(part, 0, 2), proposals)
        weights, top = resampling.normalise(proposals.log_weight[:, None])
        offset = jax.random.uniform(keys[-1], (1, 1), top.dtype)
        index = resampling.choose(weights, (jnp.arange(count)[:, None] + offset) / count)[:, 0]
        parents = jax.tree.map(lambda part: part[index // _PROPOSALS], copies)
        chosen = jax.tree.map(lambda part: part[index], proposals)
        following = jax.vmap(take_in)(keys[count:-1], parents, chosen)
        return following, top[0] + jnp.log(weights.mean())

    return lax.scan(step, copies, (jax.random.split(key, len(days[0])), days))[1]


def observe(
    key: PRNGKeyArray,
    loadings: Float[Array, "factors *rows series"],
    factor: Float[Array, "factors *rows"],
    log_mixing: Float[Array, "... groups"],
    tails: Tails | None,
    group: Int[Array, " series"],
) -> Float[Array, "*rows series"]:
    """Simulate normal scores given the loadings, z and log zeta."""
    noise = jax.random.normal(key, loadings.shape[1:], loadings.dtype)
    y = ((loadings * factor[..., None]).sum(0) + noise) / scale(loadings)
    if tails is None:
        return jnp.clip(y, -SCORE_LIMIT, SCORE_LIMIT)
    root = jnp.exp(log_mixing / 2)[..., group]
    return tabulated.to_score(tails.curve, root * (tails.curve.centre * root + y))


def next_loadings(
    key: PRNGKeyArray,
    design: Design,
    parameters: Parameters,
    filtered: Filtered,
    covariates: Float[Array, "covariates series"],
    paths: int,
) -> Float[Array, "factors paths series"]:
    """The next day's (factors, paths, series) correlations with the factors."""
    states = filtered.sample(jax.random.fold_in(key, 1), paths)
    loadings = _with_covariates(design.loadings(states), parameters.beta * covariates)
    return loadings / scale(loadings)


def simulate(
    key: PRNGKeyArray,
    parameters: Parameters,
    filtered: Filtered,
    covariates: Float[Array, "*each_day covariates series"],
    group: Int[Array, " series"],
    design: Design,
    paths: int,
    days: int,
) -> Float[Array, "days paths series"]:
    """Future normal scores (days, paths, series), with each day's covariates or the same on all."""
    for_start, for_steps, for_factor, for_mixing, for_noise = jax.random.split(key, 5)
    model = StateSpace(design, parameters.dynamics)
    start = filtered.sample(for_start, paths)
    tails = parameters.tails

    def step(state: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        shocks, observed = day
        today = _with_covariates(design.loadings(state), parameters.beta * observed)
        return model.advance(shocks, state, None), today

    shocks = jax.random.normal(for_steps, (days, *start.shape), start.dtype)
    by_day = jnp.broadcast_to(covariates, (days, *covariates.shape[-2:]))
    loadings = lax.scan(step, start, (shocks, by_day))[1].swapaxes(0, 1)
    factor = jax.random.normal(for_factor, loadings.shape[:-1], start.dtype)
    groups = 1 if tails is None else len(tails.law.chi)
    uniforms = jax.random.uniform(for_mixing, (days, paths, groups), start.dtype)
    log_mixing = uniforms if tails is None else tails.law.log_quantile(uniforms)
    return observe(for_noise, loadings, factor, log_mixing, tails, group)
