"""Rosenblatt's transform under a mixture, or under one component alone."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from jaxcop.copulas.maximum.parametrisation import MaxModel, Members, Values
from jaxcop_kernels.copulas.maximum.conditionals import archimedean
from jaxcop_kernels.copulas.rosenblatt import Conditionals, elliptical_conditionals


def one_day(
    scores: Float[Array, " series"], values: Values, members: Members, model: MaxModel, largest: int
) -> Float[Array, " series"]:
    """The transform's normal scores of returns, which take their turns group by group.

    Each component is weighted by its density of the earlier series. No group has more than
    `largest` series.
    """
    order = jnp.argsort(members.group, stable=True)
    losses = -scores[order]
    c, nu, strengths = model.of_pairs(values, members, *jnp.meshgrid(order, order))
    each: list[Conditionals] = []
    for family, matrix in zip(model.components.families, strengths, strict=True):
        if family in ("gumbel", "clayton"):
            between, within = model.loadings(values, members)[-1]
            groups = within[order], members.group[order], largest
            each.append(archimedean(family, losses, between, *groups))
        else:
            correlation = jnp.fill_diagonal(matrix, 1, inplace=False)
            each.append(elliptical_conditionals(correlation, losses, nu if family == "t" else None))
    cdf, log_density = (jnp.stack(parts) for parts in zip(*each, strict=True))
    prior = jnp.log(jnp.stack([c, 1 - c]))[: len(each), None]
    mixed = (jax.nn.softmax(prior + log_density, 0) * cdf).sum(0)
    return -ndtri(jnp.minimum(mixed, 1))[jnp.argsort(order)]
