"""Where a chunk of iterations runs: as one batched program, spread over the local devices.

Counts need not divide: the last lane is repeated to fill the devices, and its copies are dropped.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import PyTree

from jaxcop_kernels.numerics import backend, sharding
from jaxcop_kernels.numerics.compilation import jit

Chunk = Callable[..., PyTree]
"""A hashable function of one chain's key, state, data and span."""


def batched() -> bool:
    """Whether chains run as one program. On a single CPU device each has a thread instead."""
    return backend.accelerated() or len(backend.devices()) > 1


def _over_chains(chunk: Chunk, **options: Any) -> Chunk:
    return jax.vmap(chunk, (0, 0, None, None), **options)


@partial(jit, static_argnums=(0, 1, 2))
def _by_lanes(chunk: Chunk, mesh: Mesh, replications: bool, *arguments: PyTree) -> PyTree:
    """Each device has lanes of its own, and never waits for another's longer trajectory."""
    inner = jax.vmap(_over_chains(chunk), (0, 0, 0, None)) if replications else _over_chains(chunk)
    specs = P("lanes"), P("lanes"), P("lanes") if replications else P(), P()
    return jax.shard_map(inner, mesh=mesh, in_specs=specs, out_specs=P("lanes"), check_vma=False)(
        *arguments
    )


@partial(jit, static_argnums=(0, 1))
def _by_series(
    chunk: Chunk, mesh: Mesh, keys: PyTree, state: PyTree, data: PyTree, span: PyTree
) -> PyTree:
    """The kernels mark their series axis, and the compiler adds the sums across devices."""
    keys, state = jax.lax.with_sharding_constraint((keys, state), NamedSharding(mesh, P("lanes")))
    with sharding.series_over(mesh):
        return _over_chains(chunk, spmd_axis_name="lanes")(keys, state, data, span)


def _spread(
    chunk: Chunk, replications: bool, lanes: Sequence[PyTree], shared: Sequence[PyTree]
) -> PyTree:
    count = len(lanes[0])
    each = -(-count // len(backend.devices()))
    devices = np.array(backend.devices()[: -(-count // each)])
    rows = np.minimum(np.arange(each * len(devices)), count - 1)
    padded = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tuple(lanes))
    found = jax.device_get(
        _by_lanes(chunk, Mesh(devices, ("lanes",)), replications, *padded, *shared)
    )
    return jax.tree.map(lambda leaf: leaf[:count], found)


def chains(
    chunk: Chunk,
    keys: np.ndarray,
    state: PyTree,
    data: PyTree,
    span: np.ndarray,
    split_series: bool,
) -> PyTree:
    """One fit's chains.

    With `split_series`, the devices that chains leave over share each chain's series.
    """
    devices = np.array(backend.devices())
    rows = math.gcd(len(keys), len(devices))
    if split_series and rows < len(devices):
        return jax.device_get(
            _by_series(
                chunk, Mesh(devices.reshape(rows, -1), ("lanes", "series")), keys, state, data, span
            )
        )
    return _spread(chunk, False, (keys, state), (data, span))


def replications(
    chunk: Chunk, fits: Sequence[tuple[PyTree, PyTree, PyTree]], span: np.ndarray
) -> list[PyTree]:
    """Several fits' (keys, state, data), all of one shape. Each device takes whole fits."""
    found = _spread(chunk, True, jax.tree.map(lambda *leaves: np.stack(leaves), *fits), (span,))
    return [jax.tree.map(lambda leaf, at=at: leaf[at], found) for at in range(len(fits))]
