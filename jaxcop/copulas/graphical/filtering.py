"""Filtering days through a graph's pair copulas, under one draw of their parameters.

Scores have the factors' columns first, and then the stocks'.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop.copulas.graphical.structure import as_pairs
from jaxcop_kernels.copulas.graphical import pair_network, pairs
from jaxcop_kernels.copulas.graphical.pair_network import Filtered, Wiring
from jaxcop_kernels.copulas.graphical.pairs import State
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers import execution

Values = tuple[
    Float[AnyArray, "*draws capacity 1 parameters"],
    Float[AnyArray, "*draws factors stocks parameters"],
]
"""The edges' and the stocks'."""
States = tuple[State, State]
"""The edges' and the stocks'."""

# A CPU filters days in blocks of this length. An accelerator takes them all, padded to a multiple.
_BLOCK = 128
# With more pairs than this, compiling the filter in full saves more than it costs.
_MANY_PAIRS = 100


class Block(NamedTuple):
    """Some `days`, and empty rows after them."""

    scores: Float[AnyArray, "rows series"]
    days: Int[AnyArray, ""]


def padded(scores: Float[AnyArray, "days series"]) -> Float[AnyArray, "rows series"]:
    """The scores with empty days after them, up to a multiple of a block. One day stays alone."""
    more = 0 if len(scores) == 1 else -len(scores) % _BLOCK
    return namespace(scores).pad(scores, ((0, more), (0, 0)), constant_values=np.nan)


def blocks(scores: Float[AnyArray, "days series"]) -> list[Block]:
    """The days in equal blocks, of a size that suits the device."""
    rows = padded(scores)
    size = execution.piece(len(rows), _BLOCK)
    return [
        Block(rows[first : first + size], np.array(min(size, len(scores) - first), np.int32))
        for first in range(0, len(scores), max(size, 1))
    ]


def first_states(window: int, values: Values) -> States:
    """The states before the first day."""
    return pairs.start(as_pairs(values[0]), window), pairs.start(as_pairs(values[1]), window)


def _both(
    wiring: Wiring, values: Values, states: States, block: Block
) -> tuple[Filtered, Filtered]:
    factors, stocks = jnp.split(block.scores, [len(wiring.residual)], 1)
    first = pair_network.filter_factors(wiring, as_pairs(values[0]), states[0], factors, block.days)
    return first, pair_network.filter_stocks(
        as_pairs(values[1]), states[1], first.residual, stocks, block.days
    )


def advance(
    wiring: Wiring, values: Values, states: States, block: Block
) -> tuple[States, Float[Array, " rows"]]:
    """The states after the block's days, and each row's log density."""
    factors, stocks = _both(wiring, values, states, block)
    return (factors.state, stocks.state), factors.log_density[:, 0] + stocks.log_density.sum(1)


def through(
    over_draws: Callable[..., tuple[States, Array]],
    wiring: Wiring,
    values: Values,
    states: States,
    days: Sequence[Block],
) -> tuple[States, list[Float[Array, "draws rows"]]]:
    """`advance` of stacked draws through all the blocks.

    `over_draws` is `execution.mapped`, or in a fit its executor's `map`.
    """
    terms = []
    factors, stocks = values[1].shape[1:3]
    count = factors * stocks + values[0].shape[1]
    for block in days:
        size = block.scores.size * pairs.BYTES_A_CELL + 16 * len(block.scores) * factors**2
        states, own = over_draws(
            advance, (wiring, values, states), block, bytes_each=size, tuned=count > _MANY_PAIRS
        )
        terms.append(own)
    return states, terms


def by_day(wiring: Wiring, values: Values, states: States, scores: Array) -> tuple[States, Array]:
    """The states after each of the (days, series) scores' days, and its log density."""

    def one_day(before: States, today: Array) -> tuple[States, tuple[States, Array]]:
        after, terms = advance(wiring, values, before, Block(today[None], 1))
        return after, (after, terms[0])

    return lax.scan(one_day, states, scores)[1]


def residuals(
    wiring: Wiring, values: Values, scores: Float[Array, "days series"], window: int
) -> Float[Array, "days series"]:
    """From the first day on: the scores of each factor given its parents, in topological order,
    and then of each stock given the factors.
    """
    factors, stocks = _both(
        wiring, values, first_states(window, values), Block(scores, len(scores))
    )
    return jnp.concatenate([factors.residual[..., 0].T, stocks.residual], 1)


def loadings(
    wiring: Wiring, values: Values, scores: Float[Array, "days series"], window: int
) -> Float[Array, "days series factors"]:
    """Each day's loadings on the factors' residuals, from the first day on."""
    factors, stocks = _both(
        wiring, values, first_states(window, values), Block(scores, len(scores))
    )
    return pair_network.loadings(wiring, factors.rho, stocks.rho)
