"""The pairwise composite likelihood. A block of pairs is one offset round the circle of the series.

On a CPU blocks take turns, so memory is that of the panel whatever the number of pairs. An
accelerator takes many at once. Offsets come padded with zeros, which cost nothing, so that one
program serves a few of them or all.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop.copulas.maximum.parametrisation import PairParameters, Parametrisation, Values
from jaxcop.inference.component import rows
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.copulas.maximum import pairs
from jaxcop_kernels.copulas.maximum.pairs import Components, Side
from jaxcop_kernels.copulas.maximum.simulation import depth_at
from jaxcop_kernels.numerics.arrays import materialised
from jaxcop_samplers import execution

T = TypeVar("T")
# The most days of pairs that an accelerator takes at once, and roughly what each takes there.
_MOST_CELLS = 2**20
_BYTES_A_CELL = 100
_STEP = 1e-6
WIDE_STEP = 1e-4
"""The step of second differences."""
# Steps in nu are taken in this over nu, since a large nu hardly moves the density.
_NU_UNIT = 10.0


class Losses(NamedTuple):
    """The (series, days) losses round the circle, at one value of `c` and `nu`."""

    sides: tuple[Side, ...]
    depth: Array
    """Minus the log of the uniform."""
    seen: Array

    @classmethod
    def of(cls, scores: Float[Array, "days series"], circle: Int[Array, " series"]) -> "Losses":
        """From the scores of returns. They have no `sides` yet."""
        scores = scores.T[circle]
        return cls((), depth_at(-jnp.nan_to_num(scores)), (~jnp.isnan(scores)).astype(scores.dtype))

    def viewed(self, components: Components, c: Array, nu: Array) -> "Losses":
        """With each component's view of them."""
        return self._replace(sides=pairs.sides(components, c, nu, self.depth))

    def turned(self, offset: Array) -> "Losses":
        """Those of each series' partner."""
        series = len(self.depth)
        partners = (jnp.arange(series) + offset) % series
        return jax.tree.map(lambda part: materialised(part[partners]), self)


def losses_of(scores: Float[Array, "days series"], circle: Int[Array, " series"]) -> Losses:
    """A step that stacks the losses at the scores, and at the scores a `WIDE_STEP` further on."""
    return jax.vmap(lambda shift: Losses.of(scores + shift, circle))(np.array([0, WIDE_STEP]))


def log_densities(
    components: Components, at: PairParameters, one: Losses, other: Losses
) -> Float[Array, "series days"]:
    """Those of each row of `one` with that row of `other`, and 0 where either is missing."""
    strengths = tuple(strength[:, None] for strength in at.strengths)
    terms = pairs.terms(components, at.c, at.nu, strengths, one.sides, other.sides)
    return one.seen * other.seen * pairs.log_density(terms, one.depth + other.depth)


def _width(offsets: int, cells: int) -> int:
    return min(execution.piece(offsets, 1), max(_MOST_CELLS // cells, 1))


def device_bytes(offsets: int, cells: int) -> int:
    """Roughly what `mean_over_pairs` takes for a panel of so many cells."""
    return _width(offsets, cells) * cells * _BYTES_A_CELL


def mean_over_pairs(
    block: Callable[[Array], T], offsets: Int[Array, " offsets"], losses: Losses
) -> T:
    """The mean over a panel's pairs, of what `block` sums over those of one offset."""
    series, days = losses.depth.shape[-2:]
    width = _width(len(offsets), days * series)
    lots = jnp.pad(offsets, (0, -len(offsets) % width)).reshape(-1, width)
    shares = pair_offsets.shares(lots, series).astype(float)
    weights = shares / (series * shares.sum())
    lots = jnp.maximum(lots, 1)

    @jax.jit  # so that it is not traced again to find its shapes
    def weighted(lot: Array, weights: Array) -> T:
        if width == 1:  # an axis of one would keep a CPU's loops from vectorising
            return jax.tree.map(lambda part: weights[0] * part, block(lot[0]))
        return jax.tree.map(lambda parts: jnp.tensordot(weights, parts, 1), jax.vmap(block)(lot))

    def add(row: Array, total: T) -> T:
        return jax.tree.map(jnp.add, total, weighted(lots[row], weights[row]))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(weighted, lots[0], weights[0]))
    return lax.fori_loop(0, (shares[:, 0] > 0).sum(), add, nothing)


def moving(space: Parametrisation) -> list[int]:
    """Which of a pair's numbers the model has. They are `c`, `nu` and then the strengths."""
    shared = [place for place, name in enumerate(("c", "nu")) if name in space.ends]
    return [*shared, *range(2, 2 + len(space.model.components.families))]


def numbers(values: Values, offset: Array, space: Parametrisation) -> Float[Array, "moving series"]:
    """The `moving` numbers of one offset's pairs, on the scales of their differences."""
    c, nu, strengths = space.at_offset(values, offset)
    return jnp.stack(jnp.broadcast_arrays(c, _NU_UNIT / nu, *strengths))[np.array(moving(space))]


def single_steps(space: Parametrisation) -> Int[np.ndarray, "points axes"]:
    """The stencil of no step, and of one in each of the `moving` numbers.

    A stencil's point has steps in each of a pair's numbers, and then in its two scores.
    """
    unit = np.eye(len(space.model.components.families) + 4, dtype=int)
    return np.r_[0 * unit[:1], unit[moving(space)]]


def on_stencil(
    stencil: Int[np.ndarray, "points axes"],
    step: float,
    values: Values,
    panels: Losses,
    space: Parametrisation,
) -> Callable[[Array], Float[Array, "points series days"]]:
    """From an offset to its pairs' log densities at the points of a stencil about `values`.

    `panels` come from `losses_of`. The density is traced once, and so compiles sooner than its
    derivatives would.
    """
    components = space.model.components
    c, nu, _ = space.at_offset(values, 1)
    # Many points share a view of the losses, which depends on the steps in c, nu and one score.
    both = np.r_[stencil[:, [0, 1, -2]], stencil[:, [0, 1, -1]]]
    views, view_of = np.unique(both, axis=0, return_inverse=True)

    def shared(steps: Array) -> tuple[Array, Array]:
        return c + step * steps[0], _NU_UNIT / (_NU_UNIT / nu + step * steps[1])

    def view(steps: Array) -> Losses:
        return rows(panels, steps[2]).viewed(components, *shared(steps))

    viewed = execution.lanes(view, views)

    def block(offset: Array) -> Array:
        strengths = space.at_offset(values, offset).strengths

        def at_point(steps: Array, one: Array, other: Array) -> Array:
            moved = tuple(own + step * steps[2 + i] for i, own in enumerate(strengths))
            sides = rows(viewed, one), rows(viewed, other).turned(offset)
            return log_densities(components, PairParameters(*shared(steps), moved), *sides)

        return execution.lanes(at_point, stencil, *view_of.reshape(2, -1))

    return block


def value_and_gradient(
    position: Float[Array, " size"],
    panels: Losses,
    offsets: Int[Array, " offsets"],
    space: Parametrisation,
) -> tuple[Array, Array]:
    """The composite log-likelihood a pair, and its gradient. It needs float64.

    A pair depends on few numbers. Differences in those, carried to the position by the chain rule,
    cost the same however many parameters the model has.
    """
    values, to_position = jax.vjp(space.values, position)
    heights = on_stencil(single_steps(space), _STEP, values, panels, space)

    def block(offset: Array) -> tuple[Array, Values]:
        sums = heights(offset) @ jnp.ones_like(panels.depth[0, 0])
        to_values = jax.vjp(lambda values: numbers(values, offset, space), values)[1]
        return sums[0].sum(), to_values((sums[1:] - sums[0]) / _STEP)[0]

    value, slopes = mean_over_pairs(block, offsets, panels)
    return value, to_position(slopes)[0]


def daily_scores(
    scores: Float[Array, "days series"],
    values: Values,
    offsets: Int[Array, " offsets"],
    space: Parametrisation,
) -> Float[Array, " days"]:
    """Each day's mean log density of the pairs that it has, or 0 if it has none."""
    components = space.model.components
    losses = Losses.of(scores, space.circle).viewed(components, *space.at_offset(values, 1)[:2])

    def block(offset: Array) -> tuple[Array, Array]:
        other = losses.turned(offset)
        terms = log_densities(components, space.at_offset(values, offset), losses, other)
        return terms.sum(0), (losses.seen * other.seen).sum(0)

    total, share = mean_over_pairs(block, offsets, losses)
    return total / jnp.where(share > 0, share, 1)
