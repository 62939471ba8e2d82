"""The portfolio preset's time from a cold start, and its memory at 1,000 series.

    python -m bench.preset_speed PRICES.csv

Each figure is a new process with an empty compilation cache, imports and files included.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench import panels


def command(folder: Path, *arguments: object) -> str:
    """The wall time and the peak memory of a jaxcop command."""
    cache = tempfile.mkdtemp(dir=folder)
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxcop", *map(str, arguments)],
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"jaxcop {' '.join(map(str, arguments))} failed.")
    return f"{time.perf_counter() - began:.1f} s, {usage.ru_maxrss / 2**20:.1f} GB"


def main(prices: str) -> None:
    """Print a line for each command."""
    preset = "--preset", "portfolio", "--quiet"
    data = Path(prices).resolve()
    year = "--set", "backtest.start=1258"
    short = "--set", "portfolio.long_only=false"
    wide = "wide.csv", "--set", "data.kind=log-returns"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        panels.returns(1000, 1500).to_csv(folder / "wide.csv")
        for title, arguments in {
            "fit": ("fit", data, *preset, "--out", "run"),
            "optimize": ("optimize", "run", *short),
            "backtest, long only": ("backtest", data, *preset, *year, "--out", "long"),
            "backtest, long-short": ("backtest", data, *preset, *year, *short, "--out", "short"),
            "fit, 1,000 series": ("fit", *wide, *preset, "--out", "wide"),
            "optimize, 1,000 series": ("optimize", "wide", *short),
        }.items():
            print(f"{title}: {command(folder, *arguments)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
