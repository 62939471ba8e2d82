"""XLA options for the hot loops. They change no global setting, and no result beyond rounding."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    # Use AVX-512 where there is one.
    "xla_cpu_prefer_vector_width": 512,
    # Without this, every step of a scan copies its carry twice.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # Library fusions write out their broadcast operands, which makes sums several times slower.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Chains already have a core each, and handing small pieces between threads costs more than it gains.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}


@functools.cache
def _options() -> dict[str, Any]:
    """Those of the options that this release of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def tuned_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` with the options above, for a function that no other jitted function calls."""
    compiled = functools.cache(lambda: jax.jit(function, compiler_options=_options(), **options))
    return functools.wraps(function)(lambda *args, **kwargs: compiled()(*args, **kwargs))
