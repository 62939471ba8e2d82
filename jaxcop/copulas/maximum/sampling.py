"""Drawing a max-copula's scores."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.maximum.parametrisation import MaxModel, Members, Values
from jaxcop_kernels.copulas.maximum import pairs, simulation
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT


def sample(
    key: Array, values: Values, members: Members, model: MaxModel, days: int
) -> Float[Array, "days series"]:
    """Normal scores of returns, which are those of the model's losses with their signs changed."""
    c, nu, _ = model.of_pairs(values, members, 0, 0)
    last, *keys = jax.random.split(key, 3)
    depths = []
    for family, own_key, (common, own) in zip(
        model.components.families, keys, model.loadings(values, members), strict=False
    ):
        if family in ("gumbel", "clayton"):
            archimedean = simulation.gumbel if family == "gumbel" else simulation.clayton
            depths.append(archimedean(own_key, days, common, values["alpha"], members.own))
            continue
        if not common.ndim:  # a t in the second place, whose alphas are correlations
            common, own = jnp.sqrt(common) + 0 * own, jnp.sqrt(jnp.maximum(own - common, 0))
        tails = nu if family == "t" else None
        depths.append(simulation.elliptical(own_key, days, common, own, members.group, tails))
    scores = pairs.score_at(simulation.combine(last, model.components, c, depths))
    return -jnp.clip(scores, -SCORE_LIMIT, SCORE_LIMIT)
