"""One day of a normal-mixture copula, given one series' score or the market factor."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from jaxcop_kernels.copulas.stochastic.model import Tails
from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.distributions.mixing_posterior import MixingPosterior
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics import noise

_EDGES = 2.5 * np.sinh(np.linspace(-1.8, 2.8, 257))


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


def simulate(
    key: PRNGKeyArray,
    loadings: Float[Array, "factors *#paths series"],
    tails: Tails | None,
    group: Int[Array, " series"],
    column: Array | None,
    given: Float[Array, " scenarios"],
    market: Array | None = None,
) -> Float[Array, "scenarios series"]:
    """(paths, series) scores in which `column`, or else the factors' sum with the unit weights
    `market`, takes the values `given`.

    `loadings` are correlations with independent factors: (factors, series), or (factors, paths,
    series). A free draw is moved along its regression on what is given, which is exact for normals.
    """
    paths = len(given)
    series = loadings.shape[-1]
    dtype = given.dtype
    factor = noise.normal(key, 0, (len(loadings), paths), dtype)
    target = given
    common = factor.T @ loadings if loadings.ndim == 2 else (factor[..., None] * loadings).sum(0)
    y = common + jnp.sqrt(jnp.maximum(1 - (loadings**2).sum(0), 0)) * noise.normal(
        key, 1, (paths, series), dtype
    )
    if tails is not None:
        gamma = tails.curve.centre
        uniforms = noise.uniform(key, 2, (paths, len(tails.law.chi)), dtype)
        w = tails.law.log_quantile(uniforms)
        if column is not None:
            x = tabulated.quantile(tails.curve.take(column), given)
            own = group[column]
            w = w.at[:, own].set(
                _mixing_given(
                    uniforms[:, own], Gig(*(part[own] for part in tails.law)), x, gamma[column]
                )
            )
            target = x * jnp.exp(-w[:, own] / 2) - gamma[column] * jnp.exp(w[:, own] / 2)
    if market is not None:
        y += jnp.tensordot(market, loadings, 1) * (target - market @ factor)[:, None]
    elif column is not None:
        slope = jnp.where(
            jnp.arange(series) == column, 1, (loadings * loadings[..., column, None]).sum(0)
        )
        y += slope * (target - y[:, column])[:, None]
    if tails is None:
        return jnp.clip(y, -SCORE_LIMIT, SCORE_LIMIT)
    root = jnp.exp(w / 2)[:, group]
    return tabulated.to_score(tails.curve, root * (gamma * root + y))
