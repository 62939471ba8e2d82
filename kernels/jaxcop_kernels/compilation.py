"""XLA options for compiled functions. They change no global setting."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# XLA's CPU library fusions (JAX 0.10) miscompute some large sums that are followed by further
# arithmetic, such as the hyperbolic density. They also make sums several times slower.
_CORRECT = (("xla_cpu_experimental_ynn_fusion_type", ""),)
_FAST = (
    # Use AVX-512 where there is one.
    ("xla_cpu_prefer_vector_width", 512),
    # Without this, every step of a scan copies its carry twice.
    ("xla_cpu_copy_insertion_use_region_analysis", True),
    # Chains already have a core each, and handing small pieces between threads costs more than it gains.
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_multi_thread_eigen", False),
)
# XLA's older code generator compiles in half the time. Its loops are as fast, unless they are long formulas.
_QUICK = (("xla_cpu_use_fusion_emitters", False),)
_UNTRACED = get_opaque_trace_state()


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def _jit(
    wanted: tuple[tuple[str, Any], ...], function: Callable[..., Any], **options: Any
) -> Callable[..., Any]:
    @functools.cache
    def compiled(outermost: bool) -> Any:
        known = {name: value for name, value in wanted if outermost and _is_known(name, value)}
        return jax.jit(function, compiler_options=known or None, **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return compiled(get_opaque_trace_state() == _UNTRACED)(*args, **kwargs)

    return call


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` without the faulty fusions. Inside another compiled function, that one's options apply."""
    return _jit(_CORRECT, function, **options)


def tuned_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jit` for a hot loop that has one core to itself."""
    return _jit(_CORRECT + _FAST, function, **options)


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`tuned_jit` for a function that would spend longer compiling than running."""
    return _jit(_CORRECT + _FAST + _QUICK, function, **options)
