"""Launches, device memory, and TF32 and atomic instructions of each model's H100 build, as a
Markdown table.

    JAX_PLATFORMS=cpu python -m bench.launches OUT.md [--loops] [WORD...]

Words choose the cases whose names hold them, and `--loops` also prints each program's tree of
loops. It exits 1 if any build rounds a product or has an atomic instruction.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jaxcop as jc
from bench.launches import recorder
from bench.launches.cases import CASES, Row

_HEAD = [
    "Counts are not times: nothing here ran on a GPU.\n",
    "| Model | Work | Launches | Device memory, MB | TF32 | Atomic |",
    "|---" * 6 + "|",
]


def _figures(row: Row) -> tuple[float, float, int, int]:
    builds = [program.build for program in row.programs]
    memory = max((build.memory for build in builds), default=0) / 2**20
    rounded = sum(build.rounded for build in builds)
    return row.launches, memory, rounded, sum(build.atomic for build in builds)


def main() -> None:
    """The file is written again after each row, so that stopping loses little."""
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--loops", action="store_true")
    asked = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", jc.JaxcopWarning)  # about chains of a few iterations
    recorder.install()
    lines = list(_HEAD)
    print(*lines, sep="\n")
    faults = 0
    for name in (name for name in CASES if any(word in name for word in asked.words)):
        for row in CASES[name]():
            figures = _figures(row)
            faults += sum(figures[2:])
            cells = " | ".join(f"{figure:,.0f}" for figure in figures)
            lines.append(f"| {name} | {row.title} | {cells} |")
            print(lines[-1], flush=True)
            if asked.loops or sum(figures[2:]):
                print(recorder.describe(row.programs, asked.loops), flush=True)
            asked.out.write_text("\n".join(lines) + "\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
