"""Each stage in a process of its own, so that a crash or a hang loses only that stage's rest."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.device.stages import Stage

Figures = dict[str, Any]
_ROOT = Path(__file__).parents[2]
# With fewer, the card's stages and the host's take turns.
_FEWEST_CORES_TO_SHARE = 8
# Less than this would not get a stage past its imports.
_LEAST_SECONDS = 5


def _cores() -> list[int]:
    return sorted(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Runner:
    """`deadline` is by `time.monotonic`, and `log` takes each stage's name and output."""

    scratch: Path
    quick: bool
    deadline: float
    log: Callable[[str, str], None]

    def _environment(self, stage: Stage) -> dict[str, str]:
        cache = self.scratch / (stage.after or stage.name) / "cache"
        kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        caches = {"XDG_CACHE_HOME": str(cache), "CUDA_CACHE_PATH": str(cache / "cuda")}
        if stage.on_host:
            return kept | caches | {"JAXCOP_KERNELS": "cpu", "JAX_PLATFORMS": "cpu"}
        plain = {"JAXCOP_PLAIN_GPU": "1"} if stage.plain else {}
        return kept | caches | plain | {"JAXCOP_KERNELS": "accelerator"}

    def run(self, stage: Stage, cores: Sequence[int] = ()) -> Figures:
        """The figures that the stage reached.

        If it failed they have an `error`, and if the deadline came first they are `unfinished`.
        """
        began = time.monotonic()
        if (left := self.deadline - began) < _LEAST_SECONDS:
            return {"unfinished": True}
        cores = cores or _cores()
        folder = self.scratch / stage.name
        folder.mkdir(parents=True)
        lines, output = folder / "figures.jsonl", folder / "output.txt"
        lines.touch()
        order = {"work": stage.work, "arguments": [*stage.arguments, self.quick], "cores": cores}
        command = [sys.executable, "-m", "bench.device.stage", json.dumps(order), str(lines)]
        figures: Figures = {"cores": len(cores)}
        with output.open("wb") as file:
            try:
                code = subprocess.run(
                    command,
                    cwd=_ROOT,
                    env=self._environment(stage),
                    stdout=file,
                    stderr=subprocess.STDOUT,
                    timeout=min(stage.seconds, left),
                ).returncode
            except subprocess.TimeoutExpired:
                code = None
        for line in lines.read_text().split("\n")[:-1]:  # a kill may cut the last one short
            figures |= json.loads(line)
        said = output.read_text(errors="replace")
        self.log(stage.name, said)
        if code is None and left < stage.seconds:
            figures["unfinished"] = True
        elif code is None:
            figures["error"] = f"still running after {stage.seconds:g} s"
        elif code:
            figures.setdefault("error", f"exit code {code}: {said[-300:].strip()}")
        return figures | {"stage_seconds": round(time.monotonic() - began, 1)}

    def run_all(
        self, stages: Sequence[Stage], done: Callable[[str, Figures], None], side_by_side: bool
    ) -> None:
        """Run the stages in order, and hand each one's figures to `done`.

        `side_by_side`, the card's stages and the host's each have half of the cores.
        """

        def in_turn(stages: Sequence[Stage], cores: Sequence[int]) -> None:
            for stage in stages:
                done(stage.name, self.run(stage, cores))

        cores = _cores()
        lanes = [[one for one in stages if one.on_host == side] for side in (False, True)]
        if not (side_by_side and all(lanes) and len(cores) >= _FEWEST_CORES_TO_SHARE):
            return in_turn(stages, cores)
        half = len(cores) // 2
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(in_turn, lanes, (cores[:half], cores[half:])))
