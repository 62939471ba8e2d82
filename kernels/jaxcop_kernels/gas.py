"""The GAS one-factor copula of Nguyen, Ausin and Galeano (2017), given its latent variables.

A series' quantile is x = gamma zeta + sqrt(zeta) y, and y follows `gas_recursion`. Series in a
group share zeta, nu and gamma. The Gaussian family is the case with no table, where x = y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop_kernels import cells, gas_recursion, mixing, tabulated
from jaxcop_kernels.gas_recursion import Recursion
from jaxcop_kernels.tabulated import SCORE_LIMIT, Curve, Table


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


class Panel(NamedTuple):
    """Normal scores (0 where missing), with what can be worked out before any parameter."""

    scores: Float[Array, "days series"]
    seen: Float[Array, "days series"]
    group: Int[Array, " series"]
    member: Float[Array, "series groups"]
    count_: Float[Array, "days groups"]
    squares: Float[Array, " groups"]
    cells: cells.Cells | None


def prepare(scores: Array, group: Array, groups: int, table: Table | None) -> Panel:
    """The panel of (days, series) scores that have NaN where missing."""
    seen, scores = (~jnp.isnan(scores)).astype(scores.dtype), jnp.nan_to_num(scores)
    member = jax.nn.one_hot(group, groups, dtype=scores.dtype)
    placed = table and cells.locate(scores, seen, group, member, table.range.terms[0])
    return Panel(scores, seen, group, member, seen @ member, (scores**2).sum(0) @ member, placed)


@jax.custom_vjp
def _by_series(values: Array, group: Array, member: Array) -> Array:
    """Each series' column of (days, groups) values. Its transpose is a product, not a scatter."""
    return values[:, group]


_by_series.defvjp(
    lambda values, group, member: (values[:, group], member),
    lambda member, cotangent: (cotangent @ member, None, None),
)


def standardise(x: Array, gamma: Array, log_mixing: Array, group: Array) -> Array:
    """y = (x - gamma zeta) / sqrt(zeta), for (days, series) quantiles."""
    inverse_root, member = jnp.exp(-log_mixing / 2), jax.nn.one_hot(group, len(gamma), dtype=x.dtype)
    return x * _by_series(inverse_root, group, member) - _by_series(gamma / inverse_root, group, member)


def transform(parameters: Parameters, panel: Panel, table: Table | None) -> tuple[Array, Array]:
    """The quantiles x, and minus the sum of each group's log marginal densities (less log 2 pi)."""
    if table is None or panel.cells is None:
        return panel.scores, panel.squares / 2
    x, log_jacobian = cells.quantiles(table, panel.cells, parameters.nu, parameters.gamma)
    return x, log_jacobian + panel.squares / 2


def log_likelihood(
    parameters: Parameters, factor: Array, log_mixing: Array, panel: Panel, table: Table | None
) -> Array:
    """Each group's log copula density, given z (days) and log zeta (days, groups)."""
    y, value = transform(parameters, panel, table)
    if table is not None:
        y = standardise(y, parameters.gamma, log_mixing, panel.group)
        value -= (panel.count_ * log_mixing).sum(0) / 2
    recursion = parameters.recursion(panel.group)
    return value + gas_recursion.log_density(recursion, y, factor, panel.seen) @ panel.member


def states(
    parameters: Parameters, curve: Curve | None, factor: Array, log_mixing: Array, scores: Array, group: Array
) -> Array:
    """The (days + 1, series) states f of scores with NaN where missing; the last is tomorrow's."""
    y = jnp.nan_to_num(scores)
    if curve is not None:
        y = standardise(tabulated.quantile(curve.take(group), y), parameters.gamma, log_mixing, group)
    last, path = parameters.recursion(group).run(y, factor, (~jnp.isnan(scores)).astype(y.dtype))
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
    key: Array, parameters: Parameters, curve: Curve | None, state: Array, group: Array, paths: int, days: int
) -> Float[Array, "days paths series"]:
    """Simulate normal scores from `state` on."""
    for_factor, for_mixing, for_noise = jax.random.split(key, 3)
    factor = jax.random.normal(for_factor, (days, paths), state.dtype)
    shape = days, paths, len(parameters.nu)
    zeta = jnp.ones(shape, state.dtype) if curve is None else mixing.sample(for_mixing, parameters.nu, shape)
    return observe(for_noise, parameters, curve, state, group, factor, jnp.log(zeta))
