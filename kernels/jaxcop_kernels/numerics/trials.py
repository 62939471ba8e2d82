"""Trying a card's quickest features, once a process, before any fit relies on them.

CUDA graphs with loops in them and Pallas kernels depend on the card, its driver and JAX's version.
Each is given a small recursion, and is used only if it gets NumPy's answer. Setting the environment
variable JAXCOP_PLAIN_GPU turns both off.
"""

import functools
import os
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop_kernels.numerics import backend

VARIABLE = "JAXCOP_PLAIN_GPU"
ONE_GRAPH: Mapping[str, str | int] = {
    # XLA otherwise leaves loops to the host. The list replaces its own, so it has to be whole.
    "xla_gpu_enable_command_buffer": (
        "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,DYNAMIC_SLICE_FUSION,WHILE"
    ),
    "xla_gpu_graph_min_graph_size": 1,
    # What this pass makes of a scan keeps it out of a graph.
    "xla_disable_hlo_passes": "dynamic-slice-annotator",
}
_HOPPER = 9.0
_SHAPE = 2, 100, 40  # chains, days, series
_TRIPS = 5
# A graph's first runs only record it.
_RUNS = 5
Days = Float[Array, "days series"]


def _step(_: None, state: Array, day: Array) -> Array:
    return jnp.exp(-state * state) / 2 + day


def _scanned(days: Days) -> Days:
    return lax.scan(lambda state, day: (_step(None, state, day), state), days[0], days)[1]


def _by_kernel(days: Days) -> Days:
    from jaxcop_kernels.numerics import lane_scan  # older versions of JAX cannot import it

    return lane_scan.recur(_step, None, days[0], days)[1]


def _expected(days: np.ndarray) -> np.ndarray:
    total = np.zeros_like(days)
    for trip in range(_TRIPS):
        state = days[:, 0] + trip
        for day in range(days.shape[1]):
            total[:, day] += state
            state = np.exp(-state * state) / 2 + days[:, day] + trip
    return total


def _seconds(
    recur: Callable[[Days], Days], options: Mapping[str, str | int], dtype: type = np.float32
) -> float:
    """The least time of a loop of unknown length round a batch of recursions, as a sampler has."""

    def looped(days: Array, trips: Array) -> Array:
        return lax.fori_loop(0, trips, lambda i, sums: sums + jax.vmap(recur)(days + i), 0 * days)

    days: np.ndarray = np.random.default_rng(0).uniform(-1, 0, _SHAPE).astype(dtype)
    expected = _expected(days)
    program = jax.jit(looped, compiler_options=dict(options))
    seconds = []
    for _ in range(_RUNS):
        began = time.perf_counter()
        with jax.enable_x64(dtype is np.float64):
            total = np.asarray(program(days, _TRIPS))
        seconds.append(time.perf_counter() - began)
        if not np.allclose(total, expected, atol=1e-3):
            raise ArithmeticError("it gave wrong numbers")
    return min(seconds)


def _tried(feature: str, trial: Callable[[], bool]) -> bool:
    """A thread of its own keeps the trial out of whatever this one is tracing."""
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(trial).result()
        except Exception as error:
            warnings.warn(
                f"{feature} failed a trial on this card, so jaxcop goes without, more slowly: "
                f"{str(error)[:200]}",
                RuntimeWarning,
                stacklevel=2,
            )
            return False


def _capability() -> float:
    """That of the NVIDIA card in use. It is 0 for any other device, or to keep a card plain."""
    if backend.platform() != "gpu" or os.environ.get(VARIABLE):
        return 0
    device = backend.devices()[0]
    return float(device.compute_capability) if "cuda" in device.client.platform_version else 0


@functools.cache
def _graphs_win() -> bool:
    return _tried(
        "A loop in a CUDA graph", lambda: _seconds(_scanned, ONE_GRAPH) < _seconds(_scanned, {})
    )


@functools.cache
def _kernel_works(in_a_graph: bool) -> bool:
    options = ONE_GRAPH if in_a_graph else {}
    return _tried(
        "The Pallas kernel",
        lambda: all(_seconds(_by_kernel, options, dtype) for dtype in (np.float32, np.float64)),
    )


def graphs_win() -> bool:
    """Whether loops are right, and quicker, inside one CUDA graph."""
    return _capability() > 0 and _graphs_win()


def kernel_works() -> bool:
    """Whether `lane_scan` gives right numbers here."""
    supported = _capability() >= _HOPPER and jax.__version_info__ >= (0, 11)
    return supported and _kernel_works(graphs_win())
