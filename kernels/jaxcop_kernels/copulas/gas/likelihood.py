"""The GAS copula's log density given its latent variables, and the gradient that NUTS runs on."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from jaxcop_kernels.copulas.gas import extra as gas_extra
from jaxcop_kernels.copulas.gas import recursion as gas_recursion
from jaxcop_kernels.copulas.gas import sectors as gas_sectors
from jaxcop_kernels.copulas.gas.model import Parameters, standardise
from jaxcop_kernels.distributions import piecewise
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray, gather

# The gradient works through the days in blocks of about this many cells, whose temporary arrays
# then stay in a CPU's level 2 cache. An accelerator takes all the days as one block.
_BLOCK_CELLS = 12_000
# A CPU's vector holds this many series. Any left over would be taken one at a time.
_LANES = 8


class _Days(NamedTuple):
    """What the gradient needs of some days.

    The Gaussian family has scores, and the others cells.
    """

    seen: Array
    scores: Float[AnyArray, "*days series"] = None
    piece: Int[AnyArray, "*days series"] = None
    offset: Float[AnyArray, "*days series"] = None
    factor: Float[AnyArray, "*days"] = None
    inverse_root: Float[AnyArray, "*days groups"] = None
    shocks: Float[AnyArray, "*days groups"] = None


def _cut(values: Array, blocks: int) -> Array:
    """Add a leading axis of blocks, padding the last with zeros."""
    padding = [(0, -len(values) % blocks)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, padding).reshape(blocks, -1, *values.shape[1:])


def _widened(values: Array, width: int) -> Array:
    """With zeros after the last axis's series."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, width - values.shape[-1])])


class Panel(NamedTuple):
    """Normal scores (0 where missing), with what can be worked out before any parameter."""

    scores: Float[Array, "days series"]
    seen: Float[Array, "days series"]
    group: Int[Array, " series"]
    member: Float[Array, "series groups"]
    count_: Float[Array, "days groups"]
    squares: Float[Array, " groups"]
    cells: piecewise.Cells | None
    blocks: _Days
    complete: tuple[()] | None
    """None if a day may have some series and not others.

    It is no array, so compiled code can branch on it.
    """
    pivot: Float[AnyArray, " series"] = None
    """The states that the groups' shocks are standardised by, if not their long-run ones."""


def prepare(
    scores: Float[Array, "days series"],
    group: Int[Array, " series"],
    groups: int,
    table: Table | None,
    gaps: bool = True,
) -> Panel:
    """The panel of (days, series) scores that have NaN where missing: without `gaps`, only on whole
    days.
    """
    seen = (~jnp.isnan(scores)).astype(scores.dtype)
    scores = jnp.nan_to_num(scores)
    member = jax.nn.one_hot(group, groups, dtype=scores.dtype)
    placed = piecewise.locate(scores, seen, group, member, table.range.terms[0]) if table else None
    whole = backend.accelerated() or not backend.has_float64()  # a TPU's host prepares for it
    count = 1 if whole else min(-(-seen.size // _BLOCK_CELLS), len(seen))
    days = _Days(seen, None, placed.piece, placed.offset) if placed else _Days(seen, scores)
    width = len(group) + (0 if whole else -len(group) % _LANES)
    blocks = jax.tree.map(lambda values: _cut(_widened(values, width), count), days)
    sums = seen @ member, (scores**2).sum(0) @ member
    return Panel(scores, seen, group, member, *sums, placed, blocks, None if gaps else ())


def transform(
    parameters: Parameters, panel: Panel, table: Table | None
) -> tuple[Float[Array, "days series"], Float[Array, " groups"]]:
    """The quantiles x, and minus the sum of each group's log marginal densities (less log 2 pi)."""
    if table is None or panel.cells is None:
        return panel.scores, panel.squares / 2
    pieces = piecewise.pieces(table, panel.cells.moments, parameters.nu, parameters.gamma)
    x = piecewise.interpolate(pieces.cubics, panel.cells.piece, panel.cells.offset)
    return x, pieces.log_jacobian + panel.squares / 2


def sloped_transform(
    parameters: Parameters, panel: Panel, table: Table
) -> tuple[Float[Array, "days series"], Float[Array, " groups"]]:
    """`transform` for first derivatives, which `cells.partials` give with no scatter."""
    still: Parameters = lax.stop_gradient(parameters)
    placed: PyTree = panel.cells
    x, value = transform(still, panel, table)
    changes = parameters.nu - still.nu, parameters.gamma - still.gamma
    partials = piecewise.partials(table, placed.moments, still.nu, still.gamma)
    for change, part in zip(changes, partials, strict=False):
        x += gather(change, panel.group) * piecewise.interpolate(
            part.cubics, placed.piece, placed.offset
        )
        value += change * part.log_jacobian
    return x, value


def market(
    parameters: Parameters, factor: Array, log_mixing: Array, panel: Panel, table: Table | None
) -> tuple[Array, Array]:
    """Each group's one-factor log density, and the residuals."""
    y, value = transform(parameters, panel, table)
    if table is not None:
        y = standardise(y, parameters.gamma, log_mixing, panel.group)
        value -= (panel.count_ * log_mixing).sum(0) / 2
    state = parameters.recursion(panel.group).run(parameters.f_c, y, factor, panel.seen)[1]
    value += gas_recursion.log_density(state, y, factor, panel.seen) @ panel.member
    return value, gas_sectors.residual(state, y, factor[:, None])


def by_group(
    parameters: Parameters,
    factor: Float[Array, " days"],
    log_mixing: Float[Array, "days groups"],
    panel: Panel,
    table: Table | None,
    shocks: Float[Array, "days groups"] | None = None,
) -> Float[Array, " groups"]:
    """Each group's log copula density, given z (days) and log zeta (days, groups).

    For `shocks` see `gas_sectors`. Extra factors belong to no group, so with them only the sum has
    a meaning.
    """
    value, e = market(parameters, factor, log_mixing, panel, table)
    second = parameters.sectors
    if second is None:
        return value
    if parameters.w is not None:
        gaps = panel.complete is None
        gain = gas_extra.gain(second.f_c, parameters.w, e, panel.seen, panel.member, gaps)
        return value + gain / len(value)
    given = e, shocks, panel.seen, panel.member, panel.pivot
    return value + gas_sectors.gain(second, second.f_c, *given)[0]


def sector_factors(
    parameters: PyTree,
    factor: Float[Array, " days"],
    log_mixing: Float[Array, "days groups"],
    panel: Panel,
    table: Table | None,
    shocks: Float[Array, "days groups"],
) -> tuple[Float[Array, "days groups"], Float[Array, "days groups"]]:
    """The groups' factors that `shocks` stand for, and their shocks if there were no pivot."""
    e = market(parameters, factor, log_mixing, panel, table)[1]
    long_run = parameters.sectors.f_c
    pivot = long_run if panel.pivot is None else panel.pivot
    found = gas_sectors.factors(pivot, e, shocks, panel.seen, panel.member)[0]
    mean, precision = gas_sectors.posterior(long_run, e, panel.seen, panel.member)
    return found, (found - mean) * jnp.sqrt(precision)


@jax.custom_vjp
def total(
    parameters: Parameters,
    factor: Float[Array, " days"],
    log_mixing: Float[Array, "days groups"],
    panel: Panel,
    table: Table | None,
    shocks: Float[Array, "days groups"] | None = None,
) -> Float[Array, ""]:
    """The sum of `by_group`, with a written gradient in all but the panel and the table."""
    return by_group(parameters, factor, log_mixing, panel, table, shocks).sum()


def _sectors_slopes(
    second: PyTree, start: Array, after: Array, e: Array, days: _Days, member: Array, pivot: PyTree
) -> PyTree:
    """A block's gain from the groups' factors, and its derivatives: in their own arguments, and in
    e.
    """
    gain = partial(gas_sectors.gain, seen=days.seen, member=member, pivot=pivot)
    (value, _), pull = jax.vjp(gain, second, start, e, days.shocks)
    in_second, in_start, in_e, in_shocks = pull((jnp.ones_like(value), after))
    return (value, in_second, in_shocks), in_start, in_e


def _extra_slopes(parameters: PyTree, e: Array, panel: Panel) -> PyTree:
    """The gain from all the constant loadings, and its derivatives in h, w and the blocks of e."""
    series = len(panel.group)
    seen = panel.blocks.seen[..., :series].reshape(-1, series)

    def gain(h: Array, w: Array, e: Array) -> Array:
        gaps = panel.complete is None
        return gas_extra.gain(h, w, e[..., :series].reshape(seen.shape), seen, panel.member, gaps)

    return jax.value_and_grad(gain, (0, 1, 2))(parameters.sectors.f_c, parameters.w, e)


class _Block(NamedTuple):
    """The two passes over one block of days. The Gaussian family has no `pieces` or `partials`."""

    recursion: gas_recursion.Recursion
    second: PyTree
    """The groups' factors' recursion, unless their gain is taken with the extra factors'."""
    pivot: PyTree
    group: Array
    member: Array
    gamma: Array
    """By series."""
    pieces: PyTree
    partials: list[piecewise.Pieces]
    carries_sectors: bool
    keeps_residuals: bool

    def forward(
        self, states: tuple[Array, PyTree], days: _Days
    ) -> tuple[tuple[Array, PyTree], PyTree]:
        """A block's paths, from the states that it starts with."""
        y = None
        state, own = states
        if days.scores is None:
            x = piecewise.interpolate(self.pieces.cubics, days.piece, days.offset)
            inverse_root = days.inverse_root[:, self.group]
            y = x * inverse_root - self.gamma / inverse_root
        state, path = self.recursion.run(
            state, days.scores if y is None else y, days.factor, days.seen
        )
        e = gas_sectors.residual(path, days.scores if y is None else y, days.factor[:, None])
        if self.carries_sectors:
            given = e, days.shocks, days.seen, self.member, self.pivot
            own = gas_sectors.gain(self.second, own, *given)[1]
        return (state, own), ((path, y, states[1]), e if self.keeps_residuals else None)

    def backward(
        self, after: tuple[Array, PyTree], block: PyTree
    ) -> tuple[tuple[Array, PyTree], PyTree]:
        """A block's slopes, from those in the states that follow it."""
        days, path, y, own, in_e = block
        y = days.scores if y is None else y
        sectors = None
        in_own = None
        c, s = gas_sectors.hyperbolic(path)
        z = days.factor[:, None]
        if self.second is not None:
            e = y * c - z * s
            sectors, in_own, in_e = _sectors_slopes(
                self.second, own, after[1], e, days, self.member, self.pivot
            )
        direct = 0.0 if in_e is None else in_e * (y * s - z * c) / 2
        found = self.recursion.adjoint(after[0], path, y, days.factor, days.seen, direct=direct)
        if in_e is not None:
            found = found._replace(y=found.y + in_e * c, factor=found.factor - (in_e * s).sum(1))
        by_series = [
            gas_recursion.log_density(path, y, days.factor, days.seen),
            *jax.tree.leaves(found.recursion),
        ]
        by_day = [found.factor]
        if self.partials:
            inverse_root = days.inverse_root[:, self.group]
            in_x = found.y * inverse_root
            by_series += [
                (in_x * piecewise.interpolate(part.cubics, days.piece, days.offset)).sum(0)
                for part in self.partials
            ]
            shift = found.y / inverse_root
            by_series.append(shift.sum(0))
            by_day.append((found.y * y / 2 + self.gamma * shift) @ self.member)
        return (found.start, in_own), (by_series, by_day, sectors)


def _value_and_gradient(
    parameters: Parameters,
    factor: Array,
    log_mixing: Array,
    panel: Panel,
    table: Table | None,
    shocks: Array | None = None,
) -> tuple[Array, tuple[PyTree, ...]]:
    # Extra factors' gain is taken over all days at once, and includes the groups' factors'.
    series = len(panel.group)
    wide = partial(jax.tree.map, partial(_widened, width=panel.blocks.seen.shape[-1]))
    second: PyTree = wide(parameters.sectors) if parameters.w is None else None
    group = wide(panel.group)
    member = wide(panel.member.T).T
    gamma = parameters.gamma
    placed = panel.cells
    recursion = wide(parameters.recursion(panel.group))
    value = panel.squares.sum() / 2
    count = len(panel.blocks.seen)
    pieces = None
    partials = []
    blocks = panel.blocks._replace(factor=_cut(factor, count))
    if table is not None and placed is not None:
        pieces = piecewise.pieces(table, placed.moments, parameters.nu, gamma)
        partials = piecewise.partials(table, placed.moments, parameters.nu, gamma)
        blocks = blocks._replace(inverse_root=jnp.exp(-_cut(log_mixing, count) / 2))
        value += pieces.log_jacobian.sum() - (panel.count_ * log_mixing).sum() / 2

    if shocks is not None:
        blocks = blocks._replace(shocks=_cut(shocks, count))

    carries = shocks is not None and count > 1
    block = _Block(
        recursion,
        second,
        wide(panel.pivot),
        group,
        member,
        gamma[group],
        pieces,
        partials,
        carries,
        parameters.w is not None,
    )
    first = recursion.f_c, second and second.f_c
    paths, e = lax.scan(block.forward, first, blocks)[1]
    in_second = in_shocks = in_w = in_e = None
    if e is not None:
        gain, (in_h, in_w, in_e) = _extra_slopes(parameters, e, panel)
        value = value + gain
        in_second = gas_recursion.Recursion(in_h, 0 * in_h, 0 * in_h)
    (start, in_own), (by_series, by_day, sectors) = lax.scan(
        block.backward, jax.tree.map(jnp.zeros_like, first), (blocks, *paths, in_e), reverse=True
    )
    density, f_c, *rest = (part.sum(0) for part in by_series)
    a, b, *shapes = (part @ member for part in rest)
    in_factor, *sums = (part.reshape(-1, *part.shape[2:])[: len(factor)] for part in by_day)

    in_shapes = [0 * gamma, 0 * gamma]
    in_mixing = 0 * log_mixing
    for index, (shape, part) in enumerate(zip(shapes, partials, strict=False)):
        in_shapes[index] = shape + part.log_jacobian
    if sums:
        in_shapes[1] -= shapes[-1]
        in_mixing = -sums[0] - panel.count_ / 2
    if second is not None:
        value = value + sectors[0].sum()
        in_second = jax.tree.map(lambda part: part.sum(0), sectors[1])
        in_second = in_second.replace(f_c=in_second.f_c + in_own)
        in_second = jax.tree.map(lambda part: part[:series], in_second)
        in_shocks = (
            None if shocks is None else sectors[2].reshape(-1, shocks.shape[1])[: len(shocks)]
        )
    slopes = Parameters((start + f_c)[:series], a, b, in_shapes[0], in_shapes[1], in_second, in_w)
    return value + density.sum(), (slopes, in_factor, in_mixing, None, None, in_shocks)


total.defvjp(_value_and_gradient, lambda saved, scale: jax.tree.map(scale.__mul__, saved))
