"""The GAS one-factor copula of Nguyen, Ausin and Galeano (2017): states and simulation.

A series' quantile is x = gamma zeta + sqrt(zeta) y, and y follows `gas_recursion`. Series in a
group share zeta, nu and gamma. The Gaussian family is the case with no curve, where x = y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcop_kernels import mixing, tabulated
from jaxcop_kernels.gas_recursion import Recursion
from jaxcop_kernels.tabulated import SCORE_LIMIT, Curve


class Parameters(NamedTuple):
    """The Gaussian family ignores `nu` and `gamma`."""

    f_c: Float[Array, " series"]
    a: Float[Array, " groups"]
    b: Float[Array, " groups"]
    nu: Float[Array, " groups"]
    gamma: Float[Array, " groups"]

    def recursion(self, group: Array) -> Recursion:
        """The coefficients by series."""
        return Recursion(self.f_c, self.a[group], self.b[group])


def standardise(x: Array, gamma: Array, log_mixing: Array, group: Array) -> Array:
    """y = (x - gamma zeta) / sqrt(zeta), with series and groups along the last axes."""
    inverse_root = jnp.exp(-log_mixing / 2)
    return x * inverse_root[..., group] - (gamma / inverse_root)[..., group]


def states(
    parameters: Parameters,
    curve: Curve | None,
    factor: Array,
    log_mixing: Array,
    scores: Array,
    group: Array,
) -> Array:
    """The (days + 1, series) states f of scores with NaN where missing; the last is tomorrow's."""
    y = jnp.nan_to_num(scores)
    if curve is not None:
        y = standardise(
            tabulated.quantile(curve.take(group), y), parameters.gamma, log_mixing, group
        )
    last, path = parameters.recursion(group).run(
        parameters.f_c, y, factor, (~jnp.isnan(scores)).astype(y.dtype)
    )
    return jnp.concatenate([path, last[None]])


def observe(
    key: Array,
    parameters: Parameters,
    curve: Curve | None,
    state: Array,
    group: Array,
    factor: Float[Array, "days paths"],
    log_mixing: Float[Array, "days paths groups"],
) -> Float[Array, "days paths series"]:
    """Simulate normal scores from `state` on, given the latent variables."""
    recursion, shape = parameters.recursion(group), (*factor.shape, len(group))

    def step(state: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        grown = jnp.exp(state / 2)
        y = ((grown**2 - 1) * day[0] + 2 * grown * day[1]) / (grown**2 + 1)
        return recursion.step(state, y, day[0], 1.0), y

    noise = jax.random.normal(key, shape, state.dtype)
    y = lax.scan(step, jnp.broadcast_to(state, shape[1:]), (factor[..., None], noise))[1]
    if curve is None:
        return jnp.clip(y, -SCORE_LIMIT, SCORE_LIMIT)
    root = jnp.exp(log_mixing / 2)[..., group]
    return tabulated.to_score(curve, root * (parameters.gamma[group] * root + y), group)


def simulate(
    key: Array,
    parameters: Parameters,
    curve: Curve | None,
    state: Array,
    group: Array,
    paths: int,
    days: int,
) -> Float[Array, "days paths series"]:
    """Simulate normal scores from `state` on."""
    for_factor, for_mixing, for_noise = jax.random.split(key, 3)
    factor = jax.random.normal(for_factor, (days, paths), state.dtype)
    shape = days, paths, len(parameters.nu)
    zeta = (
        jnp.ones(shape, state.dtype)
        if curve is None
        else mixing.sample(for_mixing, parameters.nu, shape)
    )
    return observe(for_noise, parameters, curve, state, group, factor, jnp.log(zeta))
