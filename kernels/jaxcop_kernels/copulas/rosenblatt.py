"""One day of Rosenblatt's (1952) transform: each series' distribution given those before it.

A missing series conditions nothing, and gives NaN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcop_kernels.copulas.stochastic.model import Tails
from jaxcop_kernels.distributions import student_scores, tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.distributions.mixing_posterior import sinh_grid

_GOLDEN_RATIO = (1 + 5**0.5) / 2
# With random loadings, particles are resampled when their effective share falls below this.
_LEAST_SHARE = 0.125


class Conditionals(NamedTuple):
    """Each series' distribution function given the earlier series, and their log copula density."""

    cdf: Float[Array, "*rows series"]
    log_density_before: Float[Array, "*rows series"]


def _whitened(correlation: Array, scores: Array, nu: Array | None) -> tuple[Array, Array]:
    """Each series' normal score given the earlier ones, and its log copula density given them.

    Given k series, the next whitened variable is a t with nu + k degrees of freedom, whose squared
    scale is (nu + their sum of squares) / (nu + k).
    """
    seen = ~jnp.isnan(scores)
    x = jnp.where(seen, scores, 0)
    if nu is not None:
        x, depth = student_scores.quantile(nu, x)
    root = jnp.linalg.cholesky(jnp.where(jnp.outer(seen, seen), correlation, jnp.eye(len(x))))
    white = solve_triangular(root, x, lower=True)
    if nu is None:
        log_ratio = (x**2 - white**2) / 2
    else:
        freedom = nu + jnp.cumsum(seen) - seen
        squares = nu + jnp.cumsum(white**2) - white**2
        log_ratio = student_scores.log_density(freedom, jnp.log1p(white**2 / squares))
        log_ratio += jnp.log(freedom / squares) / 2 - student_scores.log_density(nu, depth)
        white = student_scores.to_score(freedom, white * jnp.sqrt(freedom / squares))
    return jnp.where(seen, white, jnp.nan), seen * (log_ratio - jnp.log(jnp.diag(root)))


def elliptical(
    correlation: Float[Array, "series series"], scores: Float[Array, " series"], nu: Array | None
) -> Float[Array, " series"]:
    """The transform's normal scores under a t copula, or with no `nu` a Gaussian one."""
    return _whitened(correlation, scores, nu)[0]


def elliptical_conditionals(
    correlation: Float[Array, "series series"], scores: Float[Array, " series"], nu: Array | None
) -> Conditionals:
    """Those of the same copula, for a mixture to weigh."""
    white, log_densities = _whitened(correlation, scores, nu)
    return Conditionals(ndtr(white), jnp.cumsum(log_densities) - log_densities)


class _Particles(NamedTuple):
    """Each has its group's log zeta, and the factors' normal law given the series so far."""

    log_weight: Array  # (particles,)
    log_mixing: Array  # (particles,)
    mean: Array  # (factors, particles)
    covariance: Array  # (factors, factors, particles)
    ancestor: Array  # (particles,)

    def resampled(self, uniform: Array) -> "_Particles":
        """Systematically, and with the same total weight."""
        count = len(self.log_weight)
        totals = jnp.cumsum(jax.nn.softmax(self.log_weight))
        index = jnp.searchsorted(totals, (jnp.arange(count) + uniform) / count).clip(max=count - 1)
        even = jnp.full_like(self.log_weight, logsumexp(self.log_weight) - np.log(count))
        return _Particles(even, *(part[..., index] for part in self[1:]))

    def with_mixing(self, law: Gig) -> "_Particles":
        """With a new group's log zeta on a rising grid, along which the old ones are shuffled by
        a lattice, so that pairs of old and new values cover the plane evenly.
        """
        count = len(self.log_weight)
        lattice = np.argsort(np.arange(count) * _GOLDEN_RATIO % 1)
        old = _Particles(*(part[..., lattice] for part in self))
        nodes, log_widths = sinh_grid(-1.7, 2.6, count)
        w = law.width * nodes
        prior = jax.nn.log_softmax(law.log_density(w) + log_widths) + np.log(count)
        return old._replace(log_weight=old.log_weight + prior, log_mixing=w)

    def with_fresh(self, factor: int) -> "_Particles":
        """With one factor standard normal again, as a new group's own is."""
        fresh = np.arange(len(self.mean)) == factor
        kept = self.covariance * np.outer(~fresh, ~fresh)[..., None]
        return self._replace(
            mean=self.mean * ~fresh[:, None], covariance=kept + np.diag(fresh)[..., None]
        )

    def given(self, x: Array, gamma: Array, loadings: Array) -> tuple["_Particles", Array]:
        """The particles after one series' quantile, by Kalman's update, and its probability."""
        root = jnp.exp(self.log_mixing / 2)
        cross = (self.covariance * loadings).sum(1)
        sd = jnp.sqrt((loadings * cross).sum(0) + jnp.maximum(1 - (loadings**2).sum(0), 1e-12))
        shock = (x / root - gamma * root - (loadings * self.mean).sum(0)) / sd
        gain = cross / sd
        after = self._replace(
            log_weight=self.log_weight - shock**2 / 2 - jnp.log(sd * root),
            mean=self.mean + gain * shock,
            covariance=self.covariance - gain[:, None] * gain,
        )
        return after, jax.nn.softmax(self.log_weight) @ ndtr(shock)


def device_bytes(factors: int, particles: int, series: int) -> int:
    """Roughly what one day of `factor` takes, with its loadings."""
    return 32 * factors * particles * (factors + series)


def factor(
    key: PRNGKeyArray,
    loadings: Float[Array, "factors paths series"],
    scores: Float[Array, " series"],
    tails: Tails | None,
    group: Int[Array, " series"],
    particles: int,
    own_factor: int | None = None,
    joint: bool = False,
) -> Conditionals:
    """Those of a factor copula x = gamma zeta + sqrt(zeta) y, whose series go group by group.

    `loadings` are correlations with the factors: one path if they are known, or else a draw for
    each of the `particles`. Those draws are `joint` across series, or else independent. Row
    `own_factor` is of a factor that each group has to itself.

    The factors are integrated exactly, and each zeta on a grid. So there is no Monte Carlo error
    with known loadings and at most one zeta.
    """
    factors, paths, _ = loadings.shape
    count = paths if tails is None else particles
    seen = ~jnp.isnan(scores)
    x = jnp.where(seen, scores, 0)
    margins = x**2 / 2
    gamma = jnp.zeros_like(x)
    if tails is not None:
        margins += tabulated.log_slope(tails.curve, x)
        x, gamma = tabulated.quantile(tails.curve, x), tails.curve.centre
    uniforms = jax.random.uniform(key, x.shape, x.dtype)

    def opened(old: _Particles, column: Array) -> _Particles:
        if own_factor is not None:
            old = old.with_fresh(own_factor)
        if tails is None:
            return old
        law = Gig(*(part[group[column]] for part in tails.law))
        return old.resampled(uniforms[column]).with_mixing(law)

    def renewed(old: _Particles, column: Array) -> _Particles:
        if paths == 1:
            return old
        effective = 1 / (jax.nn.softmax(old.log_weight) ** 2).sum()
        few = effective < _LEAST_SHARE * count
        return lax.cond(few, _Particles.resampled, lambda old, _: old, old, uniforms[column])

    def step(old: _Particles, at: tuple[Array, Array]) -> tuple[_Particles, Conditionals]:
        column, opens = at
        old = lax.cond(opens, opened, renewed, old, column)
        own = loadings[:, old.ancestor, column] if joint and paths > 1 else loadings[..., column]
        new, cdf = old.given(x[column], gamma[column], own)
        new = new._replace(log_weight=new.log_weight + margins[column])
        new = jax.tree.map(lambda *either: jnp.where(seen[column], *either), new, old)
        return new, Conditionals(jnp.where(seen[column], cdf, jnp.nan), logsumexp(old.log_weight))

    first = _Particles(
        jnp.full(count, -np.log(count), x.dtype),
        jnp.zeros(count, x.dtype),
        jnp.zeros((factors, count), x.dtype),
        jnp.eye(factors, dtype=x.dtype)[..., None].repeat(count, -1),
        jnp.arange(count),
    )
    order = jnp.argsort(group, stable=True)
    by_turn = lax.scan(step, first, (order, jnp.diff(group[order], prepend=-1) > 0))[1]
    return Conditionals(*(part[jnp.argsort(order)] for part in by_turn))
