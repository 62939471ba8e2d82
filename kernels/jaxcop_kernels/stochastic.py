"""The stochastic factor copula at one value of its parameters: filtering and simulation.

A series' quantile is x = gamma zeta + sqrt(zeta) y, with y as in `jaxcop_kernels.loadings`.

A plain particle filter over hundreds of loadings collapses to one particle. But given z and zeta the
series are independent, so the filter is nested: z and zeta are drawn by importance sampling, and each
series keeps a small cloud of its own. The estimate of the predictive density is unbiased given the cloud.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcop_kernels import heavy, particles, resampling, tabulated
from jaxcop_kernels.gig import Gig
from jaxcop_kernels.loadings import Design, Dynamics, StateSpace, factor_posterior, scale
from jaxcop_kernels.mixing_posterior import MixingPosterior
from jaxcop_kernels.small import Gaussian
from jaxcop_kernels.tabulated import SCORE_LIMIT, Curve

_PROPOSALS = 8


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
    law: Gig, a: Array, b: Array, m: Array, seen: Array, member: Array
) -> MixingPosterior:
    """log zeta given residuals a / sqrt(zeta) - b sqrt(zeta) - m, summed over each group's series."""
    parts = seen, seen * a * a, seen * a * m, seen * b * b, seen * b * m, seen * (a * b - m * m / 2)
    return MixingPosterior.of(law, *(part @ member for part in parts))


def _with_covariates(loadings: Array, steady: Array) -> Array:
    return jnp.concatenate(
        [loadings, jnp.broadcast_to(steady[:, None], (len(steady), *loadings.shape[1:]))]
    )


class _Approximation:
    """The series as Gaussian given z, with the cloud's mean and variance."""

    def __init__(
        self, loadings: Array, x: Array, seen: Array, tails: Tails | None, group: Array
    ) -> None:
        s = scale(loadings)
        self._rho, self._own, self._x, self._seen, self._tails, self._group = (
            loadings / s,
            (s**-2).mean(0),
            x,
            seen,
            tails,
            group,
        )

    def _scaled(self, factor: Array) -> tuple[Array, Array]:
        c = lax.rsqrt(self._own + jnp.tensordot(factor, self._rho, 1).var(0))
        return c * self._rho.mean(1), c

    def standardise(self, w: Array) -> Array:
        if self._tails is None:
            return self._x
        root = jnp.exp(w / 2)[self._group]
        return self._x / root - self._tails.curve.centre * root

    def factor(self, near: Array, w: Array) -> Gaussian:
        loadings, c = self._scaled(near)
        return factor_posterior(loadings, c * self.standardise(w), self._seen)

    def mixing(self, factor: Array, tails: Tails) -> tuple[Array, Array]:
        loadings, c = self._scaled(factor)
        member = jax.nn.one_hot(self._group, len(tails.law.chi), dtype=c.dtype)
        return mixing_given(
            tails.law, c * self._x, c * tails.curve.centre, factor @ loadings, self._seen, member
        ).mode(4)


def filter_day(
    key: Array,
    design: Design,
    parameters: Parameters,
    cloud: Array,
    scores: Array,
    covariates: Array,
    group: Array,
) -> tuple[Array, Array, Array]:
    """Tomorrow's cloud, one draw of today's scaled loadings, and the day's log copula density."""
    for_mixing, for_factor, for_choice, for_cloud = jax.random.split(key, 4)
    seen, x, dtype, tails = (
        (~jnp.isnan(scores)).astype(cloud.dtype),
        jnp.nan_to_num(scores),
        cloud.dtype,
        parameters.tails,
    )
    margins, steady = x**2 / 2, parameters.beta * covariates
    if tails is not None:
        x, margins = (
            tabulated.quantile(tails.curve, x),
            margins + tabulated.log_slope(tails.curve, x),
        )
    loadings = _with_covariates(design.loadings(cloud), steady)
    near, origin = _Approximation(loadings, x, seen, tails, group), jnp.zeros(len(loadings), dtype)

    def refine(_: int, guess: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor = near.factor(guess[0], guess[1]).sample(origin)
        return (factor, *(guess[1:] if tails is None else near.mixing(factor, tails)))

    flat = jnp.zeros(1 if tails is None else len(tails.law.chi), dtype)
    centre, mode, sd = lax.fori_loop(0, 4, refine, (origin, flat, flat))

    def propose(offset: Array, shocks: Array) -> tuple[Array, Array, Array]:
        w, log_ratio = mode + sd * offset, jnp.zeros((), dtype)
        if tails is not None:
            log_ratio = (
                tails.law.log_density(w) + jnp.log(sd) - heavy.log_density(offset)
            ).sum() - seen @ w[group] / 2
        posterior = near.factor(centre, w)
        factor, y = posterior.sample(shocks), near.standardise(w)
        if not design.integrates_factor:
            log_ratio += (shocks @ shocks - factor @ factor) / 2 - posterior.log_root_precision()
        weights, top = resampling.normalise(
            design.log_weight(cloud, design.days(y, factor, seen, steady))
        )
        return log_ratio + (top + jnp.log(weights.mean(0))).sum(), y, factor

    offsets = heavy.sample(for_mixing, (_PROPOSALS, len(mode)), dtype)
    log_weights, y, factor = jax.vmap(propose)(
        offsets, jax.random.normal(for_factor, (_PROPOSALS, len(origin)), dtype)
    )
    chosen = jax.random.categorical(for_choice, log_weights)
    day = design.days(y[chosen], factor[chosen], seen, steady)
    following, kept, _ = particles.filter_day(
        for_cloud, StateSpace(design, parameters.dynamics), cloud, day
    )
    today = _with_covariates(design.loadings(_any_particle(for_choice, kept, 1)), steady)[:, 0]
    return (
        following,
        today / scale(today),
        logsumexp(log_weights) - jnp.log(_PROPOSALS) + seen @ margins,
    )


def _any_particle(key: Array, cloud: Array, count: int) -> Array:
    index = jax.random.randint(
        jax.random.fold_in(key, 1), (1, count, cloud.shape[2]), 0, cloud.shape[1]
    )
    return jnp.take_along_axis(cloud, index, 1)


def observe(
    key: Array, loadings: Array, factor: Array, log_mixing: Array, tails: Tails | None, group: Array
) -> Array:
    """Simulate normal scores given the loadings, z and log zeta."""
    y = (
        (loadings * factor[..., None]).sum(0)
        + jax.random.normal(key, loadings.shape[1:], loadings.dtype)
    ) / scale(loadings)
    if tails is None:
        return jnp.clip(y, -SCORE_LIMIT, SCORE_LIMIT)
    root = jnp.exp(log_mixing / 2)[..., group]
    return tabulated.to_score(tails.curve, root * (tails.curve.centre * root + y))


def next_loadings(
    key: Array, design: Design, parameters: Parameters, cloud: Array, covariates: Array, paths: int
) -> Array:
    """The next day's (factors, paths, series) correlations with the factors."""
    found = _with_covariates(
        design.loadings(_any_particle(jax.random.fold_in(key, 1), cloud, paths)),
        parameters.beta * covariates,
    )
    return found / scale(found)


def simulate(
    key: Array,
    design: Design,
    parameters: Parameters,
    cloud: Array,
    covariates: Array,
    group: Array,
    paths: int,
    days: int,
) -> Array:
    """Future normal scores (days, paths, series), with the covariates held at the given values."""
    for_start, for_steps, for_factor, for_mixing, for_noise = jax.random.split(key, 5)
    model, start, tails = (
        StateSpace(design, parameters.dynamics),
        _any_particle(for_start, cloud, paths),
        parameters.tails,
    )

    def step(state: Array, shocks: Array) -> tuple[Array, Array]:
        return model.advance(shocks, state, None), _with_covariates(
            design.loadings(state), parameters.beta * covariates
        )

    loadings = lax.scan(
        step, start, jax.random.normal(for_steps, (days, *start.shape), start.dtype)
    )[1].swapaxes(0, 1)
    factor = jax.random.normal(for_factor, loadings.shape[:-1], start.dtype)
    uniforms = jax.random.uniform(
        for_mixing, (days, paths, 1 if tails is None else len(tails.law.chi)), start.dtype
    )
    return observe(
        for_noise,
        loadings,
        factor,
        uniforms if tails is None else tails.law.log_quantile(uniforms),
        tails,
        group,
    )
