"""Extra factors for the GAS copula, which every series shares and loads on by constants.

What the market leaves is e = (w'u + r) / sqrt(1 + w'w), where u is standard normal and r has the
groups' factors of `gas_sectors`. Given the market factor and zeta, both kinds integrate out.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcop_kernels.copulas.gas import sectors as gas_sectors
from jaxcop_kernels.numerics.arrays import log
from jaxcop_kernels.numerics.factorisations import whitening

Loadings = Float[Array, "factors series"]


def widening(w: Loadings) -> Float[Array, " series"]:
    """sqrt(1 + w'w) by series."""
    return jnp.sqrt(1 + (w**2).sum(-2))


def gain(
    h: Float[Array, " series"],
    w: Loadings,
    e: Float[Array, "days series"],
    seen: Float[Array, "days series"],
    member: Float[Array, "series groups"],
    gaps: bool,
) -> Float[Array, ""]:
    """What the groups' factors and the extra ones add to the one-factor log density.

    Without `gaps` a day has every series or none, so all days share one posterior precision.
    """
    c, s = gas_sectors.hyperbolic(h)
    count = member.shape[1]
    scale = c * widening(w)
    own = member.T * s
    shared = c * w
    unit = jnp.eye(len(w), dtype=w.dtype)
    pattern = seen if gaps else jnp.ones_like(seen[:1])
    precision = 1 + pattern @ (own**2).T
    cross = jnp.einsum("pn,gn,kn->pgk", pattern, own, shared)
    rest = jnp.einsum("pn,kn,ln->pkl", pattern, shared, shared) + unit
    whiten = whitening(rest - cross.mT @ (cross / precision[..., None]))

    linear = (seen * e) @ (jnp.concatenate([own, shared]) * scale).T
    mean = linear[:, :count] / precision
    left = linear[:, count:] - (mean[..., None] * cross).sum(1)
    explained = (mean * linear[:, :count]).sum() + ((whiten * left[:, None]).sum(-1) ** 2).sum()
    volume = log(precision).sum(1) / 2 - log((whiten * unit).sum(2)).sum(1)
    by_series = seen.sum(0) * log(scale) - (scale**2 - 1) * (seen * e**2).sum(0) / 2
    return by_series.sum() + explained / 2 - (volume * (1 if gaps else seen[:, 0])).sum()
