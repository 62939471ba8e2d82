"""Compiling for an H100 with no GPU or driver, and reading what the build would launch.

It needs JAX's CUDA 13 plugin and compiler, with JAX_PLATFORMS=cpu. XLA drives every loop from the
host, so a loop's body counts once for each trip. Both branches of a conditional count.
"""

import functools
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from jaxcop_kernels.numerics import compilation

_TARGET = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84942979072
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  driver_version: "13.0.0" runtime_version: "13.0.0" compile_time_toolkit_version: "13.0.0"
} platform_name: "CUDA" device_description_str: "H100 80GB" """
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_OPTIONS = {
    **{one.name: one.value for one in compilation.GUARDS if one.platform == "gpu"},
    # Optimising the machine code would change no count, and takes most of the time.
    "xla_gpu_disable_gpuasm_optimizations": True,
}


@functools.cache
def device() -> Any:
    """The card. Without `cuda` named, JAX would start the TPU's library."""
    found = topologies.get_topology_desc("h100", "cuda", target_config=_TARGET, topology="1x1x1")
    return found.devices[0]


def on_device(leaf: Any) -> jax.ShapeDtypeStruct:
    """An array's shape and type, placed on the card."""
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    place = jax.sharding.SingleDeviceSharding(device())
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type)


class Loop(NamedTuple):
    """A part of a program: how often it runs, its own launches by kind, and the loops inside it."""

    label: str
    trips: float
    own: Counter[str]
    inner: list["Loop"]

    @property
    def launches(self) -> float:
        """Those of all its trips."""
        return self.trips * (self.own.total() + sum(loop.launches for loop in self.inner))

    def find(self, label: str) -> Iterator["Loop"]:
        """The outermost loops whose labels hold this text."""
        if label in self.label:
            yield self
        else:
            yield from (found for loop in self.inner for found in loop.find(label))

    def lines(self, depth: int = 0) -> Iterator[str]:
        """The tree, as indented text."""
        yield (
            f"{'  ' * depth}{self.launches:,.0f} = {self.trips:.3g} x {dict(self.own)} {self.label}"
        )
        for loop in self.inner:
            yield from loop.lines(depth + 1)


class Build(NamedTuple):
    """A compiled program: its HLO, its bytes on the device, its counts of two kinds of instruction,
    and its steps outside any CUDA graph by kind. A whole graph is one `CommandBuffer`.
    """

    text: str
    memory: int
    rounded: int
    atomic: int
    host_steps: Counter[str]

    def loops(self, trips: Mapping[str, float]) -> Loop:
        """`trips` has the mean for each loop of unknown length, by its tag.

        One that was never reached has none.
        """
        bodies = dict(re.findall(r"^(?:ENTRY )?%?(\S+) \(.*\{\n((?:  .*\n)+)", self.text, re.M))

        def walk(name: str, label: str, count: float) -> Loop:
            own = Counter[str]()
            inner = []
            for line in bodies[name].splitlines():
                kind = re.findall(r" ([a-z][a-z-]*)\(", line.split(" = ", 1)[1])[0]
                called = re.findall(r"(?:body|calls|to_apply|_computation)=%?([\w.-]+)", line)
                if kind == "while":
                    inner.append(loop(line, called[0]))
                elif kind in ("conditional", "call"):
                    listed = re.findall(r"branch_computations=\{(.*?)\}", line)
                    branches = re.findall(r"[\w.-]+", listed[0]) if listed else called
                    inner += [walk(branch, kind, 1) for branch in branches]
                elif kind not in _FREE:
                    own[kind] += 1
            return Loop(label, count, own, inner)

        def loop(line: str, body: str) -> Loop:
            tag = "".join(re.findall(r'loop_tag="([^"]*)"', line))
            if known := re.findall(r'known_trip_count":\{"n":"(\d+)', line):
                return walk(body, tag, int(known[0]))
            if not tag:
                raise ValueError(f"A loop of unknown length has no tag: {line[-400:]}")
            # The host has to test the condition, once more than the loop runs.
            test = walk(re.findall(r"condition=%?([\w.-]+)", line)[0], "", 1).launches
            count = trips.get(tag, 0)
            tested = Loop("its condition", count + 1, Counter(test=int(test)), [])
            return Loop("", 1, Counter(), [walk(body, tag, count), tested])

        return walk(re.findall(r"^ENTRY %?(\S+)", self.text, re.M)[0], "entry", 1)


def _default_products(text: str) -> int:
    """cuBLAS chooses TF32 as it runs, so its calls are judged by what they ask for."""
    calls = [
        line for line in text.splitlines() if re.search(r"= \(f32\[.*__cublas\$(gemm|lt)", line)
    ]
    return sum('"operand_precision":["HIGHEST","HIGHEST"]' not in line for line in calls)


def _host_steps(thunks: str) -> Counter[str]:
    """`thunks` is XLA's list of a program's steps. Those of a loop or a graph are indented."""
    steps = Counter[str]()
    graph = None
    for indent, kind in re.findall(r"^( *)(?:\d+: )?k([A-Z]\w+)", thunks, re.M):
        if graph is None or len(indent) <= graph:
            steps[kind] += 1
            graph = len(indent) if kind == "CommandBuffer" else None
    del steps["Sequential"]  # it only holds others
    return steps


def build(lowered: Any, options: Mapping[str, str | int] | None = None) -> Build:
    """Compile a function that was lowered for shapes `on_device`."""
    with tempfile.TemporaryDirectory() as folder:
        dump = {"xla_dump_to": folder, "xla_dump_emitter_re": "ptx"}
        program = lowered.compile({**_OPTIONS, **dump, **(options or {})})
        ptx = "".join(path.read_text() for path in Path(folder).glob("*.ptx"))
        thunks = max(Path(folder).glob("*thunk_sequence*.txt")).read_text()
    text = program.as_text()
    if re.search(r" (add|multiply)\(", text) and ".entry" not in ptx:
        raise RuntimeError("XLA wrote no PTX, so its instructions cannot be counted.")
    use = program.memory_analysis()
    memory = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
    rounded = len(re.findall(r"\bmma\.\S*tf32", ptx)) + _default_products(text)
    atomic = len(re.findall(r"\s(?:atom|red)\.", ptx))
    return Build(text, memory, rounded, atomic, _host_steps(thunks))
