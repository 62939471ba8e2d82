"""Bringing samplers' states to one shape, so that their fits can share a batch.

Fits of one model differ in how many coordinates may have two modes. The missing jumps are filled
with ones that have no chance of being tried, which leaves every draw as it was.
"""

from typing import Any

import jax
import numpy as np

from jaxcop_samplers.jumps import Jumps


def length(state: Any) -> int:
    """How many jumps a state of stacked chains has."""
    jumps = getattr(state, "jumps", None)
    return 0 if jumps is None else jumps.split.shape[1]


def resized(state: Any, size: int) -> Any:
    """The state with its jumps cut or filled to `size`."""
    if size == length(state):
        return state
    if size == 0:
        return state._replace(jumps=None)
    jumps = state.jumps
    if jumps is None:
        none = np.zeros((len(state.position), 0), state.position.dtype)
        sides = np.zeros((*none.shape, 2), none.dtype)
        jumps = Jumps(none.astype(np.int32), none, none, *[sides] * 6)

    def resize(leaf: np.ndarray) -> np.ndarray:
        filling = np.zeros((len(leaf), size, *leaf.shape[2:]), leaf.dtype)
        return np.concatenate([leaf, filling], 1)[:, :size]

    return state._replace(jumps=jax.tree.map(resize, jumps))
