"""Running real work on the CPU with the accelerator's kernels, and noting each compiled program
that it calls.

A loop whose length depends on the data is counted as it runs, and has the same tag in the H100's
build. Single operations outside compiled functions are not seen. This uses JAX's private registry
of lowerings.
"""

import os
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from inspect import isfunction, signature
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src.interpreters import mlir
from jax._src.lib.mlir import ir
from jax.extend.core import get_opaque_trace_state, jaxpr_as_fun
from jax.sharding import Mesh

from bench.launches import h100
from jaxcop_kernels.numerics import compilation
from jaxcop_samplers.execution import capacity

FREE_BYTES = 16 * 2**30
"""Batches are sized as for a device with this much free, since the host has to hold them too."""
# The accelerator's kernels are slow on a CPU, and these options save time. With AVX-512, though,
# compiling the graphical copula's batched chains takes over 20 GB.
_FAST = {
    option.name: option.value
    for option in compilation._FAST
    if option.name != "xla_cpu_prefer_vector_width"
}
_UNTRACED = get_opaque_trace_state()
_PLAIN_WHILE = mlir._lowerings[lax.while_p].rule
# The bodies of scans, whose length is known; of the CPU's random numbers; and of the counter
# itself.
_UNCOUNTED = r"body_fun at .*loops.py|rolled_loop_step|counting at"
# One program runs at a time, so that a loop's trips go to the program that it is in.
_TURN = threading.RLock()
_running: list["Program"] = []


@dataclass(eq=False)
class Program:
    """One function at one set of shapes."""

    name: str
    lowered: Any
    calls: int = 0
    trips: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))

    @cached_property
    def build(self) -> h100.Build:
        """The H100's."""
        return h100.build(self.lowered)

    @property
    def loops(self) -> h100.Loop:
        """The launches of a mean call."""
        return self.build.loops({tag: float(np.mean(each)) for tag, each in self.trips.items()})


def _tag(context: Any, body: Any) -> str:
    """Where the loop's body is written, and the largest array that it carries."""
    place = re.sub(r" at .*/", " ", body.jaxpr.debug_info.func_src_info)
    largest = max(context.avals_out, key=lambda value: value.size)
    return f"{place} {largest.dtype} {'x'.join(map(str, largest.shape))}"


def _tagged(context: Any, *operands: Any, **parameters: Any) -> Any:
    results = _PLAIN_WHILE(context, *operands, **parameters)
    loop = jax.tree.leaves(results)[0].owner
    tag = ir.DictAttr.get({"loop_tag": ir.StringAttr.get(_tag(context, parameters["body_jaxpr"]))})
    loop.attributes["mhlo.frontend_attributes"] = tag
    return results


def _counted(context: Any, *operands: Any, **parameters: Any) -> Any:
    """The same loop with a counter, which it reports at its end."""
    body = parameters["body_jaxpr"]
    if re.match(_UNCOUNTED, body.jaxpr.debug_info.func_src_info):
        return _PLAIN_WHILE(context, *operands, **parameters)
    tag = _tag(context, body)
    ends = np.cumsum([parameters["cond_nconsts"], parameters["body_nconsts"]])

    def note(trips: np.ndarray) -> np.ndarray:
        for program in _running:
            program.trips[tag].append(int(trips))
        return np.zeros((), bool)

    def loop(*values: Any) -> list[Any]:
        def going(carry: list[Any]) -> Any:
            return jaxpr_as_fun(parameters["cond_jaxpr"])(*values[: ends[0]], *carry)[0]

        def counting(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            trips, old = state
            new = jaxpr_as_fun(body)(*values[ends[0] : ends[1]], *old)
            if (live := going(old)).ndim:
                lanes = range(live.ndim)
                new = [
                    lax.select(lax.broadcast_in_dim(live, one.shape, lanes), one, other)
                    for one, other in zip(new, old, strict=True)
                ]
            return trips + 1, new

        first = jnp.zeros((), jnp.int32), list(values[ends[1] :])
        trips, last = lax.while_loop(lambda state: going(state[1]).any(), counting, first)
        never = jax.pure_callback(note, jax.ShapeDtypeStruct((), bool), trips)
        return [lax.select(never, *both) for both in zip(first[1], last, strict=True)]

    return mlir.lower_fun(loop)(context, *operands)


def _for_h100(value: Any, static: bool) -> Any:
    if isinstance(value, Mesh):
        return Mesh(np.full(value.devices.shape, h100.device()), value.axis_names)
    return value if static else jax.tree.map(h100.on_device, value)


def _recording_jit(programs: dict[Any, Program]) -> Callable[..., Any]:
    def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        if function.__module__ == compilation.__name__:  # its test of an option
            return jax.jit(function, **options)
        asked = options["compiler_options"]
        on_cpu = jax.jit(function, **options | {"compiler_options": asked and asked | _FAST})
        on_gpu = jax.jit(function, **options | {"compiler_options": None})
        static = {*np.ravel(options.get("static_argnums", [])).tolist()}
        static |= {*np.ravel(options.get("static_argnames", [])).tolist()}
        static |= {i for i, name in enumerate(signature(function).parameters) if name in static}

        def call(*args: Any, **kwargs: Any) -> Any:
            if get_opaque_trace_state() != _UNTRACED:
                return on_cpu(*args, **kwargs)
            with compilation.exact_products():
                return recorded(*args, **kwargs)

        def recorded(*args: Any, **kwargs: Any) -> Any:
            shapes = [_for_h100(value, i in static) for i, value in enumerate(args)]
            named = {name: _for_h100(value, name in static) for name, value in kwargs.items()}
            leaves, tree = jax.tree.flatten((shapes, named))
            key = function, tree, jax.enable_x64.value, *leaves
            with _TURN:
                if key not in programs:
                    name = f"{function.__module__.split('.', 1)[-1]}.{function.__name__}"
                    name += "".join(f" of {one.__name__}" for one in args[:1] if isfunction(one))
                    programs[key] = Program(name, on_gpu.lower(*shapes, **named))
                programs[key].calls += 1
                _running[:] = [programs[key]]
                return jax.block_until_ready(on_cpu(*args, **kwargs))

        def lower(*shapes: Any) -> Any:
            """What `execution` needs of a step that is compiled ahead."""
            return SimpleNamespace(out_info=on_cpu.eval_shape(*shapes), compile=lambda: call)

        call.lower = lower
        return call

    return jit


_PROGRAMS: dict[Any, Program] = {}


def install() -> None:
    """Call this once, before any work."""
    os.environ["JAXCOP_KERNELS"] = "accelerator"
    jax.config.update("jax_enable_compilation_cache", False)
    capacity.free_bytes = lambda: FREE_BYTES
    compilation.jax = SimpleNamespace(**vars(jax) | {"jit": _recording_jit(_PROGRAMS)})
    mlir.register_lowering(lax.while_p, _counted, platform="cpu")
    mlir.register_lowering(lax.while_p, _tagged, platform="cuda")


def so_far() -> float:
    """The launches since the recording began."""
    return sum(one.calls * one.loops.launches for one in _PROGRAMS.values() if one.calls)


@contextmanager
def recording() -> Iterator[list[Program]]:
    """On leaving, the list has the programs that the block called.

    The next recording starts their counts afresh.
    """
    for program in _PROGRAMS.values():
        program.calls = 0
        program.trips.clear()
    called: list[Program] = []
    yield called
    called += [program for program in _PROGRAMS.values() if program.calls]


def describe(programs: list[Program], trees: bool = False) -> str:
    """A line for each program, the most launches first; with `trees`, its loops too."""
    lines = []
    for program in sorted(programs, key=lambda one: -one.calls * one.loops.launches):
        build = program.build
        lines.append(
            f"{program.name}: {program.calls} calls of {program.loops.launches:,.0f} launches, "
            f"{build.memory / 2**20:,.0f} MB, {build.rounded} TF32, {build.atomic} atomic"
        )
        lines += program.loops.lines(1) if trees else []
    return "\n".join(lines)
