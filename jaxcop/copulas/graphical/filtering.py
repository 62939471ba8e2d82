"""Filtering days through a graph's pair copulas, at one value of their parameters."""

from functools import partial

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcop.copulas.graphical.construction import Layout
from jaxcop.copulas.graphical.structure import as_pairs
from jaxcop_kernels.copulas.graphical import pair_network
from jaxcop_kernels.copulas.graphical.pair_network import Wiring
from jaxcop_kernels.copulas.graphical.pairs import State
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import tuned_jit

# A CPU filters days in blocks of this length. An accelerator takes them all, padded to a multiple.
_BLOCK = 128
Both = tuple[PyTree, PyTree]


@partial(tuned_jit, static_argnums=0)
def _filter(
    paths: bool, wiring: Wiring, values: Both, states: Both, scores: Array, days: Array
) -> PyTree:
    """The states after `days` days, the log densities, the factors' residuals, and with `paths` the
    loadings.
    """
    factors = len(wiring.residual)
    first = pair_network.filter_factors(
        wiring, as_pairs(values[0]), states[0], scores[:, :factors], days
    )
    second = pair_network.filter_stocks(
        as_pairs(values[1]), states[1], first.residual, scores[:, factors:], days
    )
    loadings = pair_network.loadings(wiring, first.rho, second.rho) if paths else None
    terms = first.log_density[:, 0] + second.log_density.sum(1)
    return (first.state, second.state), (terms, first.residual[..., 0].T, loadings)


def first_states(window: int, values: Both) -> Both:
    """The edges' and the stocks' states before the first day."""

    def start(part: PyTree) -> State:
        unknown: AnyArray = np.full((*part.shape[:-2], window - 1, part.shape[-2]), np.nan)
        return State(part[..., 2], unknown, unknown)

    return start(values[0]), start(values[1])


def filter_draw(
    wiring: Wiring, values: Both, states: Both, scores: Array, days: Array, paths: bool
) -> PyTree:
    """The states and the log densities, or with `paths` the loadings."""
    states, (terms, _, loadings) = _filter(paths, wiring, values, states, scores, days)
    return loadings if paths else (states, terms)


def padded_days(scores: np.ndarray) -> np.ndarray:
    """The scores with empty days after them, up to a whole number of blocks."""
    more = 0 if len(scores) == 1 else -len(scores) % _BLOCK
    return np.pad(scores, ((0, more), (0, 0)), constant_values=np.nan)


def run_filter(
    wiring: Wiring, values: Both, states: Both, scores: np.ndarray, paths: bool = False
) -> PyTree:
    """`_filter` over any number of days. `scores` has the factors first."""
    padded = padded_days(scores)
    size = len(padded) if backend.accelerated() else min(len(padded), _BLOCK)
    blocks = []
    for first in range(0, len(scores), size):
        days = np.int32(min(size, len(scores) - first))
        states, found = jax.device_get(
            _filter(paths, wiring, values, states, padded[first : first + size], days)
        )
        blocks.append(found)
    return states, jax.tree.map(lambda *parts: np.concatenate(parts)[: len(scores)], *blocks)


def _at_point(window: int, layout: Layout, point: np.ndarray, scores: np.ndarray) -> PyTree:
    values = layout.values(point)
    return run_filter(
        layout.wiring,
        values,
        first_states(window, values),
        scores[:, np.r_[layout.factors, layout.stocks]],
    )[1]


def residuals(window: int, layout: Layout, point: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The (factors, days) scores of each factor given its parents, in topological order."""
    return _at_point(window, layout, point, scores)[1].T


def log_likelihood(window: int, layout: Layout, point: np.ndarray, scores: np.ndarray) -> float:
    """The copula's log-likelihood at (pairs, parameter) values."""
    return float(_at_point(window, layout, point, scores)[0].sum())
