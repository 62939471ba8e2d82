"""How jaxcop compiles: exact matrix products, and XLA's options. No global setting changes."""

import functools
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
from jax.extend.core import get_opaque_trace_state

from jaxcop_kernels.numerics import backend, recall


class Option(NamedTuple):
    """An option of one platform's compiler. If results depend on it, `guards` says against what."""

    platform: str
    name: str
    value: str | int
    guards: str | None = None


GUARDS = (
    # Next to a large sum, XLA's CPU library fusions (JAX 0.10) take log(c x) for log(x) if both
    # occur. The kernels never have both, but a user's prior may. They also make sums slower.
    Option("cpu", "xla_cpu_experimental_ynn_fusion_type", "", "wrong sums"),
    # Otherwise each process times several ways to multiply matrices, and they round differently.
    Option("gpu", "xla_gpu_deterministic_ops", True, "results that differ from run to run"),
    # With no timing to choose its tiles, a product by Triton does not compile. cuBLAS needs none.
    Option("gpu", "xla_gpu_enable_triton_gemm", False),
)
_FAST = (
    # Use AVX-512 where there is one.
    Option("cpu", "xla_cpu_prefer_vector_width", 512),
    # Without this, every step of a scan copies its carry twice.
    Option("cpu", "xla_cpu_copy_insertion_use_region_analysis", True),
    # Chains already have a core each, and handing small pieces between threads costs more than it
    # gains.
    Option("cpu", "xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    Option("cpu", "xla_cpu_multi_thread_eigen", False),
)
_QUICK: tuple[Option, ...] = (
    # These save a third of the time to compile.
    Option("cpu", "xla_backend_optimization_level", 2),
    Option("cpu", "xla_llvm_disable_expensive_passes", True),
)
if jax.__version_info__ < (0, 11):
    # XLA's older code generator, which later versions lack, compiles in half the time. Its loops
    # are as fast, unless they are long formulas.
    _QUICK += (Option("cpu", "xla_cpu_use_fusion_emitters", False),)
_UNTRACED = get_opaque_trace_state()
_memory: recall.Memory | None = None


def remember_in(memory: recall.Memory | None) -> None:
    """From now on, keep compiled programs there."""
    global _memory
    _memory = memory


def may_recall() -> bool:
    """False if the user has set up JAX's own cache or turned it off, or is debugging."""
    config: Any = jax.config
    if config.jax_compilation_cache_dir or not config.jax_enable_compilation_cache:
        return False
    return not (config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs)


def shares_compilations() -> bool:
    """Whether threads that need the same program wait for one of them to make it."""
    return _memory is not None and may_recall()


@functools.cache
def _is_known(option: Option) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option.name: option.value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        if option.guards:
            warnings.warn(
                f"JAX {jax.__version__} does not know the option {option.name}, which guards "
                f"against {option.guards}. Run jaxcop doctor before you trust any result.",
                RuntimeWarning,
                stacklevel=2,
            )
        return False
    return True


def unknown_options() -> list[Option]:
    """The options for this platform that this version of XLA lacks."""
    every = GUARDS + _FAST + _QUICK
    return [one for one in every if one.platform == backend.platform() and not _is_known(one)]


def exact_products() -> AbstractContextManager[None]:
    """Products traced in here keep every bit.

    By default a GPU rounds float32 to TF32, and a TPU to bfloat16.
    """
    return jax.default_matmul_precision("highest")


def _jit(
    wanted: Sequence[Option], function: Callable[..., Any], **options: Any
) -> Callable[..., Any]:
    @functools.cache
    def compiled(platform: str | None, **more: Any) -> Any:
        known = {
            one.name: one.value for one in wanted if one.platform == platform and _is_known(one)
        }
        return jax.jit(function, compiler_options=known or None, **options | more)

    recalled = recall.Recalled(function, compiled, options, wanted)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        outermost = get_opaque_trace_state() == _UNTRACED
        with exact_products(), backend.using(backend.form()):
            if outermost and _memory and may_recall():
                return recalled(_memory, args, kwargs)
            return compiled(backend.platform() if outermost else None)(*args, **kwargs)

    return call


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` with exact products and the `GUARDS`.

    Inside another compiled function, that one's options apply.
    """
    return _jit(GUARDS, function, **options)


def tuned_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jit` for a hot loop that has one core to itself."""
    return _jit(GUARDS + _FAST, function, **options)


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`tuned_jit` for a function that would spend longer compiling than running."""
    return _jit(GUARDS + _FAST + _QUICK, function, **options)
