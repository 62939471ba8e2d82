"""One day of a normal-mixture copula, given the scores of some series or of the market factor.

A series' variable is x = gamma zeta + sqrt(zeta) y, where y is normal and zeta is its group's
mixing variable. First come the y's and zetas of those that are given: exactly for one, and by
tempering for several. All else then follows by regression.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.scipy.stats import norm
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcop_kernels.copulas.stochastic.model import Tails
from jaxcop_kernels.distributions import tabulated, truncated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.distributions.mixing_posterior import MixingPosterior
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.factorisations import in_turn
from jaxcop_kernels.smc import tempering

MARKET = -1
"""The column that stands for the market factor, which is normal and has no mixing variable."""
_EDGES = 2.5 * np.sinh(np.linspace(-1.8, 2.8, 257))


class Mixture(NamedTuple):
    """`loadings` are correlations with independent factors, and may differ from path to path."""

    loadings: Float[AnyArray, "factors *paths series"]
    tails: Tails | None
    group: Int[AnyArray, " series"]
    market: Float[AnyArray, " factors"]
    """The market factor's unit weights on the factors."""

    def of_given(self, columns: Int[Array, " given"]) -> tuple[Array, Array]:
        """By path, or once: their (given, factors) loadings and (given, given) correlations."""
        by_path = self.loadings.reshape(len(self.market), -1, len(self.group))
        own = jnp.where(columns[:, None] == MARKET, self.market, by_path.T[columns].swapaxes(0, 1))
        return own, jnp.where(np.eye(len(columns), dtype=bool), 1, own @ own.mT)


def _mixing_given(uniform: Array, law: Gig, x: Array, gamma: Array) -> Array:
    """log zeta given the quantile x of one of its series, by inverting its CDF on a fine grid."""
    density = MixingPosterior.of(law, 1.0, x**2, 0 * x, gamma**2 + 0 * x, 0 * x, 0 * x)
    mode, sd = density.mode()
    edges = mode + sd * _EDGES[:, None].astype(x.dtype)
    mass = jax.nn.softmax(
        density.log_density((edges[1:] + edges[:-1]) / 2) + jnp.log(jnp.diff(edges, axis=0)), 0
    )
    return jax.vmap(jnp.interp, (0, 1, 1))(
        uniform, jnp.pad(jnp.cumsum(mass, 0), ((1, 0), (0, 0))), edges
    )


def _normal_part(x: Array, gamma: Array, w: Array) -> Array:
    """The y that gives x where log zeta is w."""
    return x * jnp.exp(-w / 2) - gamma * jnp.exp(w / 2)


def _free_mixing(key: PRNGKeyArray, law: Gig, paths: int) -> tuple[Array, Array]:
    """(paths, groups) uniforms, and log zeta at them."""
    uniforms = noise.uniform(key, 2, (paths, len(law.chi)), law.chi.dtype)
    return uniforms, law.log_quantile(uniforms)


def _completed(
    key: PRNGKeyArray,
    mixture: Mixture,
    columns: Int[Array, " given"],
    targets: Float[Array, "paths given"],
    w: Float[Array, "paths groups"] | None,
) -> Float[Array, "paths series"]:
    """All the scores, where the columns' y's are `targets` and log zeta is `w`.

    A free draw is moved along its regression on what is given, which is exact for normals.
    """
    loadings, tails, group, _ = mixture
    paths = len(targets)
    own, correlation = mixture.of_given(columns)
    chosen = 1.0 * (columns[:, None] == jnp.arange(len(group)))
    variance = jnp.maximum(1 - (loadings**2).sum(0), 0)
    factor = noise.normal(key, 0, (len(loadings), paths), targets.dtype).T
    rest = jnp.sqrt(variance) * noise.normal(key, 1, (paths, len(group)), targets.dtype)
    gaps = targets - (own * factor[:, None]).sum(-1) - rest @ chosen.T
    precision = in_turn(jnp.linalg.inv, correlation) if len(columns) > 1 else correlation
    pull = (precision * gaps[:, None]).sum(-1)
    factor += (pull[..., None] * own).sum(1)
    common = factor @ loadings if loadings.ndim == 2 else (factor.T[..., None] * loadings).sum(0)
    y = jnp.where(chosen.any(0), targets @ chosen, common + rest)
    if tails is None or w is None:
        return jnp.clip(y, -SCORE_LIMIT, SCORE_LIMIT)
    root = jnp.exp(w / 2)[:, group]
    return tabulated.to_score(tails.curve, root * (tails.curve.centre * root + y))


def given_one(
    key: PRNGKeyArray, mixture: Mixture, column: Array | None, given: Float[Array, " paths"]
) -> Float[Array, "paths series"]:
    """Scores in which `column`, or else the market factor, takes the values `given`."""
    w = None
    if (tails := mixture.tails) is not None:
        uniforms, w = _free_mixing(key, tails.law, len(given))
        if column is not None:
            x = tabulated.quantile(tails.curve.take(column), given)
            own, gamma = mixture.group[column], tails.curve.centre[column]
            drawn = _mixing_given(uniforms[:, own], Gig(*(p[own] for p in tails.law)), x, gamma)
            w = w.at[:, own].set(drawn)
            given = _normal_part(x, gamma, drawn)
    columns = jnp.array([MARKET if column is None else column])
    return _completed(key, mixture, columns, given[:, None], w)


def _one_by_one(
    roots: Float[Array, "#paths given given"],
    ends: Float[Array, "paths given"],
    sides: Float[Array, " given"] | None,
    normals: Array,
) -> tuple[Float[Array, "paths given"], Float[Array, " paths"]]:
    """Correlated y's at their `ends` or beyond them, each given those before, and the log of their
    density or chance (Geweke, Hajivassiliou and Keane's simulator). `roots` are Cholesky factors.
    """

    def one(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y, total = carry
        sd = roots[:, j, j]
        value = (ends[:, j] - y[:, j]) / sd
        if sides is None:
            term = norm.logpdf(value) - jnp.log(sd)
        else:
            value, term = truncated.tail(normals[:, j], value, sides[j])
        return y + roots[:, :, j] * value[:, None], total + term

    return lax.fori_loop(0, ends.shape[1], one, (jnp.zeros_like(ends), jnp.zeros_like(ends[:, 0])))


def given_several(
    key: PRNGKeyArray,
    mixture: Mixture,
    columns: Int[Array, " given"],
    scores: Float[Array, " given"],
    sides: Float[Array, " given"] | None,
    groups: Int[Array, " groups_given"],
    paths: int,
) -> tuple[Float[Array, "paths series"], Float[Array, ""]]:
    """Scores in which `columns` are at `scores`, or beyond them on their `sides` (-1 for below),
    and the log density or chance of that. `groups` are the distinct ones of those series.

    The sampler's normals give the groups' zetas, the places within the tails, and the path whose
    loadings are taken.
    """
    loadings, tails, group, _ = mixture
    roots = in_turn(jnp.linalg.cholesky, mixture.of_given(columns)[1])
    counts = (tails is not None) * len(groups), (sides is not None) * len(columns), len(roots) > 1
    is_series = columns != MARKET
    x, gamma, log_slope = scores, 0 * scores, 0 * scores
    if tails is not None:
        curve = tails.curve.take(columns)
        x = jnp.where(is_series, tabulated.quantile(curve, scores), scores)
        gamma = is_series * curve.centre
        log_slope = is_series * tabulated.log_slope(curve, scores)

    def drawn(normals: Array) -> tuple[Array, Array, Array, Array]:
        """The log weights, the y's, the groups' log zeta, and the loadings' paths."""
        for_mixing, for_tails, for_path = jnp.split(normals, np.cumsum(counts[:2]), 1)
        w, own_w, log_ratio = for_mixing, jnp.zeros((paths, 1), x.dtype), jnp.zeros((), x.dtype)
        if tails is not None:  # a sinh has heavier tails than log zeta, so the ratio is bounded
            law = Gig(*(part[groups] for part in tails.law))
            w = 2 * law.width * jnp.sinh(for_mixing / 2)
            slope = jnp.log(law.width * jnp.cosh(for_mixing / 2))
            log_ratio = (law.log_density(w) + slope - norm.logpdf(for_mixing)).sum(1)
            own_w = w @ (is_series & (groups[:, None] == group[columns])).astype(x.dtype)
        path = jnp.zeros(1, int)
        if len(roots) > 1:
            path = (special.ndtr(for_path[:, 0]) * len(roots)).astype(int).clip(0, len(roots) - 1)
        y, log_weight = _one_by_one(roots[path], _normal_part(x, gamma, own_w), sides, for_tails)
        if sides is None:
            log_weight += (log_slope - own_w / 2).sum(1)
        return log_weight + log_ratio, y, w, path

    own_key = jax.random.fold_in(key, 2)
    normals, log_chance = tempering.sample(
        own_key, lambda normals: drawn(normals)[0], paths, sum(counts), x.dtype
    )
    _, y, own_w, path = drawn(normals)
    w = None if tails is None else _free_mixing(key, tails.law, paths)[1].at[:, groups].set(own_w)
    if len(roots) > 1:
        mixture = mixture._replace(loadings=loadings[:, path])
    return _completed(key, mixture, columns, y, w), log_chance
