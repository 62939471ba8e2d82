"""The GAS one-factor copula of Nguyen, Ausin and Galeano (2017): states and simulation.

A series' quantile is x = gamma zeta + sqrt(zeta) y, and y follows `gas_recursion`. Series in a
group share zeta, nu and gamma. The Gaussian family is the case with no curve, where x = y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxcop_kernels.copulas.gas import extra as gas_extra
from jaxcop_kernels.copulas.gas import sectors as gas_sectors
from jaxcop_kernels.copulas.gas.recursion import Recursion
from jaxcop_kernels.distributions import mixing, student_scores, tabulated
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT, Curve
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import log, materialised, namespace, spread


class Parameters(NamedTuple):
    """The Gaussian family ignores `nu` and `gamma`."""

    f_c: Float[Array, " series"]
    a: Float[Array, " groups"]
    b: Float[Array, " groups"]
    nu: Float[Array, " groups"]
    gamma: Float[Array, " groups"]
    sectors: Recursion | None = None
    """The coefficients of `gas_sectors` by series, where groups have factors.

    A state then has f and h stacked.
    """
    w: gas_extra.Loadings | None = None
    """The loadings on any extra factors."""

    def recursion(self, group: Int[Array, " series"]) -> Recursion:
        """The coefficients by series."""
        return Recursion(self.f_c, self.a[group], self.b[group])

    def first_state(self) -> Array:
        """Every recursion at its long-run value."""
        return (
            self.f_c
            if self.sectors is None
            else namespace(self.f_c).stack([self.f_c, self.sectors.f_c], -2)
        )


def standardise(
    x: Float[Array, "*#rows series"],
    gamma: Float[Array, " groups"],
    log_mixing: Float[Array, "*#rows groups"],
    group: Int[Array, " series"],
) -> Float[Array, "*#rows series"]:
    """y = (x - gamma zeta) / sqrt(zeta), with series and groups along the last axes."""
    inverse_root = jnp.exp(-log_mixing / 2)
    return x * inverse_root[..., group] - (gamma / inverse_root)[..., group]


def states(
    parameters: Parameters,
    curve: Curve | None,
    factor: Float[Array, " days"],
    log_mixing: Float[Array, "days groups"],
    scores: Float[Array, "days series"],
    group: Int[Array, " series"],
    sector: Array | None = None,
) -> Float[Array, "days+1 *levels series"]:
    """The (days + 1, ...) states of scores with NaN where missing; the last is tomorrow's.

    `sector` holds the groups' factors, which only moving loadings need.
    """
    y = jnp.nan_to_num(scores)
    seen = (~jnp.isnan(scores)).astype(scores.dtype)
    if curve is not None:
        y = standardise(
            tabulated.quantile(curve.take(group), y), parameters.gamma, log_mixing, group
        )
    last, path = parameters.recursion(group).run(parameters.f_c, y, factor, seen)
    market = jnp.concatenate([path, last[None]])
    second = parameters.sectors
    if second is None:
        return market
    if sector is None:
        return jnp.stack([market, second.f_c + 0 * market], 1)
    last, path = second.run(
        second.f_c, gas_sectors.residual(path, y, factor[:, None]), sector[:, group], seen
    )
    return jnp.stack([market, jnp.concatenate([path, last[None]])], 1)


def _load(recursion: Recursion, start: Array, factor: Array, rest: Array) -> Array:
    """Each day's rho factor + sqrt(1 - rho^2) rest, with rho moving as they are drawn."""

    def step(state: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        grown = jnp.exp(state / 2)
        y = ((grown**2 - 1) * day[0] + 2 * grown * day[1]) / (grown**2 + 1)
        return recursion.step(state, y, day[0], 1.0), y

    if len(rest) == 1:  # so that the loadings are worked out once, and not once a path
        return step(start, (factor, rest))[1]
    return lax.scan(step, jnp.broadcast_to(start, rest.shape[1:]), (factor, rest))[1]


def observe(
    key: PRNGKeyArray,
    parameters: Parameters,
    curve: Curve | None,
    state: Float[Array, "*levels series"],
    group: Int[Array, " series"],
    factor: Float[Array, "days paths"],
    log_mixing: Float[Array, "days paths groups"],
    sector: PyTree = None,
    symmetric: bool = False,
) -> Float[Array, "days paths series"]:
    """Simulate normal scores from `state` on, given the latent variables.

    `symmetric` promises that gamma is 0.
    """
    rest = noise.jax_normal(key, (*factor.shape, len(group)), state.dtype)
    if parameters.sectors is not None:
        sector = (
            noise.normal(jax.random.fold_in(key, 1), 0, log_mixing.shape, state.dtype)
            if sector is None
            else sector
        )
        rest = _load(parameters.sectors, state[1], sector[..., group], rest)
        state = state[0]
    if (w := parameters.w) is not None:
        shared = noise.normal(jax.random.fold_in(key, 2), 0, (*factor.shape, len(w)), state.dtype)
        rest = (shared @ w + rest) / gas_extra.widening(w)
    y = _load(parameters.recursion(group), state, factor[..., None], rest)
    if curve is None:
        return jnp.clip(y, -SCORE_LIMIT, SCORE_LIMIT)
    root = spread(jnp.exp(log_mixing / 2), group)
    if symmetric:
        return student_scores.to_score_by_group(parameters.nu, materialised(root * y), group)
    return tabulated.to_score(curve, root * (parameters.gamma[group] * root + y), group)


def simulate(
    key: PRNGKeyArray,
    parameters: Parameters,
    curve: Curve | None,
    state: Float[Array, "*levels series"],
    group: Int[Array, " series"],
    paths: int,
    days: int,
    symmetric: bool = False,
) -> Float[Array, "days paths series"]:
    """Simulate normal scores from `state` on."""
    for_factor, for_mixing, for_noise = jax.random.split(key, 3)
    factor = noise.jax_normal(for_factor, (days, paths), state.dtype)
    shape = days, paths, len(parameters.nu)
    zeta = (
        jnp.ones(shape, state.dtype)
        if curve is None
        else mixing.sample(for_mixing, parameters.nu, shape)
    )
    return observe(
        for_noise, parameters, curve, state, group, factor, log(zeta), symmetric=symmetric
    )
