"""The GAS copula's log density given its latent variables, and the gradient that NUTS runs on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop_kernels import cells, gas_recursion
from jaxcop_kernels.gas import Parameters, standardise
from jaxcop_kernels.tabulated import Table

# The gradient works through the days in blocks of about this many cells, whose temporary arrays
# then stay in a CPU's level 2 cache. An accelerator takes all the days as one block.
_BLOCK_CELLS = 12_000


class _Days(NamedTuple):
    """What the gradient needs of some days. The Gaussian family has scores, and the others cells."""

    seen: Array
    scores: Any = None
    piece: Any = None
    offset: Any = None
    factor: Any = None
    inverse_root: Any = None


def _cut(values: Array, blocks: int) -> Array:
    """Add a leading axis of blocks, padding the last with zeros."""
    padding = [(0, -len(values) % blocks)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, padding).reshape(blocks, -1, *values.shape[1:])


class Panel(NamedTuple):
    """Normal scores (0 where missing), with what can be worked out before any parameter."""

    scores: Float[Array, "days series"]
    seen: Float[Array, "days series"]
    group: Int[Array, " series"]
    member: Float[Array, "series groups"]
    count_: Float[Array, "days groups"]
    squares: Float[Array, " groups"]
    cells: cells.Cells | None
    blocks: _Days


def prepare(scores: Array, group: Array, groups: int, table: Table | None) -> Panel:
    """The panel of (days, series) scores that have NaN where missing."""
    seen, scores = (~jnp.isnan(scores)).astype(scores.dtype), jnp.nan_to_num(scores)
    member = jax.nn.one_hot(group, groups, dtype=scores.dtype)
    placed = cells.locate(scores, seen, group, member, table.range.terms[0]) if table else None
    count = min(-(-seen.size // _BLOCK_CELLS), len(seen)) if jax.default_backend() == "cpu" else 1
    days = _Days(seen, None, placed.piece, placed.offset) if placed else _Days(seen, scores)
    blocks = jax.tree.map(lambda values: _cut(values, count), days)
    return Panel(
        scores, seen, group, member, seen @ member, (scores**2).sum(0) @ member, placed, blocks
    )


def transform(parameters: Parameters, panel: Panel, table: Table | None) -> tuple[Array, Array]:
    """The quantiles x, and minus the sum of each group's log marginal densities (less log 2 pi)."""
    if table is None or panel.cells is None:
        return panel.scores, panel.squares / 2
    pieces = cells.pieces(table, panel.cells.moments, parameters.nu, parameters.gamma)
    x = cells.interpolate(pieces.cubics, panel.cells.piece, panel.cells.offset)
    return x, pieces.log_jacobian + panel.squares / 2


def by_group(
    parameters: Parameters, factor: Array, log_mixing: Array, panel: Panel, table: Table | None
) -> Array:
    """Each group's log copula density, given z (days) and log zeta (days, groups)."""
    y, value = transform(parameters, panel, table)
    if table is not None:
        y = standardise(y, parameters.gamma, log_mixing, panel.group)
        value -= (panel.count_ * log_mixing).sum(0) / 2
    state = parameters.recursion(panel.group).run(parameters.f_c, y, factor, panel.seen)[1]
    return value + gas_recursion.log_density(state, y, factor, panel.seen) @ panel.member


@jax.custom_vjp
def total(
    parameters: Parameters, factor: Array, log_mixing: Array, panel: Panel, table: Table | None
) -> Array:
    """The sum of `by_group`, with a written gradient in the first three arguments."""
    return by_group(parameters, factor, log_mixing, panel, table).sum()


def _value_and_gradient(
    parameters: Parameters, factor: Array, log_mixing: Array, panel: Panel, table: Table | None
) -> tuple[Array, tuple[Parameters, Array, Array]]:
    group, member, gamma, placed = panel.group, panel.member, parameters.gamma, panel.cells
    recursion, value = parameters.recursion(group), panel.squares.sum() / 2
    count, partials = len(panel.blocks.seen), []
    blocks = panel.blocks._replace(factor=_cut(factor, count))
    if table is not None and placed is not None:
        pieces = cells.pieces(table, placed.moments, parameters.nu, gamma)
        partials = cells.partials(table, placed.moments, parameters.nu, gamma)
        blocks = blocks._replace(inverse_root=jnp.exp(-_cut(log_mixing, count) / 2))
        value += pieces.log_jacobian.sum() - (panel.count_ * log_mixing).sum() / 2

    def forward(state: Array, days: _Days) -> tuple[Array, tuple[Array, Array | None]]:
        y = None
        if days.scores is None:
            x = cells.interpolate(pieces.cubics, days.piece, days.offset)
            y = x * days.inverse_root[:, group] - (gamma / days.inverse_root)[:, group]
        state, path = recursion.run(state, days.scores if y is None else y, days.factor, days.seen)
        return state, (path, y)

    def backward(after: Array, block: tuple[_Days, Array, Any]) -> tuple[Array, Any]:
        days, path, y = block
        y = days.scores if y is None else y
        found = recursion.adjoint(after, path, y, days.factor, days.seen)
        by_series = [gas_recursion.log_density(path, y, days.factor, days.seen), *found.recursion]
        by_day = [found.factor]
        if partials:
            in_x = found.y * days.inverse_root[:, group]
            by_series += [
                (in_x * cells.interpolate(part.cubics, days.piece, days.offset)).sum(0)
                for part in partials
            ]
            by_day += [found.y @ member / days.inverse_root, (found.y * y) @ member]
        return found.start, (by_series, by_day)

    paths = lax.scan(forward, parameters.f_c, blocks)[1]
    start, (by_series, by_day) = lax.scan(
        backward, 0 * parameters.f_c, (blocks, *paths), reverse=True
    )
    density, f_c, *rest = (part.sum(0) for part in by_series)
    a, b, *shapes = (part @ member for part in rest)
    in_factor, *sums = (part.reshape(-1, *part.shape[2:])[: len(factor)] for part in by_day)

    in_shapes, in_mixing = [0 * gamma, 0 * gamma], 0 * log_mixing
    for index, (shape, part) in enumerate(zip(shapes, partials, strict=True)):
        in_shapes[index] = shape + part.log_jacobian
    if sums:
        in_shapes[1] -= sums[0].sum(0)
        in_mixing = -gamma * sums[0] - (sums[1] + panel.count_) / 2
    return value + density.sum(), (Parameters(start + f_c, a, b, *in_shapes), in_factor, in_mixing)


total.defvjp(
    _value_and_gradient, lambda saved, scale: (*jax.tree.map(scale.__mul__, saved), None, None)
)
