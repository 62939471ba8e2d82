"""How jaxcop compiles: exact matrix products, and XLA's options. No global setting changes."""

import functools
import os
import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxcop_kernels.numerics import backend, trials

Function = Callable[..., Any]
F = TypeVar("F", bound=Function)
Static = int | str | Sequence[int] | Sequence[str]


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
# Use AVX-512 where there is one.
_WIDE = Option("cpu", "xla_cpu_prefer_vector_width", 512)
_FAST = (
    _WIDE,
    # Without this, every step of a scan copies its carry twice.
    Option("cpu", "xla_cpu_copy_insertion_use_region_analysis", True),
    # Chains already have a core each, and handing small pieces between threads costs more than it
    # gains.
    Option("cpu", "xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    Option("cpu", "xla_cpu_multi_thread_eigen", False),
    # Each piece that a program is compiled in has a cost of its own. XLA's default is 32.
    Option("cpu", "xla_cpu_parallel_codegen_split_count", min(2 * (os.cpu_count() or 1), 32)),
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
_LIGHT = (
    # A third of the time to compile, for loops that are ten times as slow.
    Option("cpu", "xla_backend_optimization_level", 0),
    Option("cpu", "xla_cpu_parallel_codegen_split_count", 1),
)
_SHORT_SUMS = (
    # XLA would cut each sum into a tree of three loops, and store its terms first.
    Option("cpu", "xla_disable_hlo_passes", "cpu-parallel-task-assigner,tree_reduction_rewriter"),
    Option("cpu", "xla_backend_optimization_level", 1),
)
_UNTRACED = get_opaque_trace_state()
_marked: dict[object, tuple[Option, ...]] = {}
_forgetters = weakref.WeakSet[Callable[[], None]]()


@functools.cache
def _compiles(*options: Option) -> bool:
    chosen = {option.name: option.value for option in options}
    try:
        jax.jit(lambda: None, compiler_options=chosen).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _is_known(option: Option) -> bool:
    # One trial of them all usually answers for each.
    every = {one.name: one for one in GUARDS + _FAST + _QUICK if one.platform == option.platform}
    known = (option.name in every and _compiles(*every.values())) or _compiles(option)
    if option.guards and not known:
        warnings.warn(
            f"JAX {jax.__version__} does not know the option {option.name}, which guards "
            f"against {option.guards}. Run jaxcop doctor before you trust any result.",
            RuntimeWarning,
            stacklevel=2,
        )
    return known


def unknown_options() -> list[Option]:
    """The options for this platform that this version of XLA lacks."""
    every = GUARDS + _FAST + _QUICK
    return [one for one in every if one.platform == backend.platform() and not _is_known(one)]


def exact_products() -> AbstractContextManager[None]:
    """Products traced in here keep every bit.

    By default a GPU rounds float32 to TF32, and a TPU to bfloat16.
    """
    return jax.default_matmul_precision("highest")


def _options(wanted: Sequence[Option], platform: str | None) -> dict[str, str | int] | None:
    known = {one.name: one.value for one in wanted if one.platform == platform and _is_known(one)}
    if platform == "gpu" and trials.graphs_win():
        known |= trials.ONE_GRAPH
    return known or None


def also_forget(clear: Callable[[], None]) -> None:
    """Have `forget` clear a store of programs, for as long as something else holds `clear`."""
    _forgetters.add(clear)


def forget() -> None:
    """Drop jaxcop's compiled programs from memory, and none of the user's."""
    for clear in list(_forgetters):
        clear()


def _jit(wanted: Sequence[Option], function: Function, **static: Any) -> Function:
    jitted: dict[str | None, Function] = {}

    def clear() -> None:
        jitted.clear()

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        platform = backend.platform() if get_opaque_trace_state() == _UNTRACED else None
        if (compiled := jitted.get(platform)) is None:
            # JAX keys its caches by the function, so they last as long as this wrapper of it.
            own = functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
            compiled = jax.jit(own, compiler_options=_options(wanted, platform), **static)
            jitted[platform] = compiled
            also_forget(clear)
        with exact_products(), backend.using(backend.form()):
            return compiled(*args, **kwargs)

    return call


def jit(function: Function, **static: Static) -> Function:
    """`jax.jit` with exact products and the `GUARDS`.

    Inside another compiled function, that one's options apply.
    """
    return _jit(GUARDS, function, **static)


def tuned_jit(function: Function, **static: Static) -> Function:
    """`jit` for a hot loop that has one core to itself."""
    return _jit(GUARDS + _FAST, function, **static)


def quick_jit(function: Function, **static: Static) -> Function:
    """`tuned_jit` for a function that would spend longer compiling than running."""
    return _jit(GUARDS + _FAST + _QUICK, function, **static)


def light(function: F) -> F:
    """Mark a step that does little arithmetic, so that `lowered` spends little on compiling it."""
    _marked[function] = _LIGHT
    return function


def short_sums(function: F) -> F:
    """Mark a float64 step that sums over one series' days, so that `lowered` makes one loop of each
    sum. Longer sums, and those in float32, need the accuracy of a tree.
    """
    _marked[function] = _SHORT_SUMS
    return function


def lowered(
    function: Function, shapes: Sequence[jax.ShapeDtypeStruct], tuned: bool, of: object = None
) -> jax.stages.Lowered:
    """What `tuned_jit` or `quick_jit` would compile for arguments of these shapes.

    `function` may be a vectorised form `of` one that is marked as `light` or `short_sums`.
    """
    effort = () if tuned else _QUICK + _marked.get(of, ())
    # With wide vectors, some batches in the accelerator's form take a CPU minutes to compile.
    fast = tuple(one for one in _FAST if not (one is _WIDE and backend.accelerated()))
    options = _options(GUARDS + fast + effort, backend.platform())
    with exact_products(), backend.using(backend.form()):
        return jax.jit(function, compiler_options=options).lower(*shapes)
