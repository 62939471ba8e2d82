"""Memory and memory maps over many fits of different shapes in one process. Linux only.

python -m bench.many_shapes [FITS]
"""

import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import jaxcop as jc
from jaxcop.core.unloading import memory_maps


def _megabytes() -> int:
    return int(re.findall(r"VmRSS:\s+(\d+)", Path("/proc/self/status").read_text())[0]) // 1024


def main(fits: int) -> None:
    """Fit the preset to 3, 4, 5 and more series, and print the most that each 20 fits held."""
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    rng = np.random.default_rng(0)
    held = []
    print("fits  maps  MB  CPU seconds")
    for number in range(1, fits + 1):
        returns = 0.01 * (rng.normal(size=(120, number + 2)) + rng.normal(size=(120, 1)))
        jc.Model.preset("portfolio").fit(returns, progress=False)
        held.append((memory_maps(), _megabytes()))
        if number % 20 == 0 or number == fits:
            print(number, *np.max(held, 0), round(time.process_time()), flush=True)
            held.clear()


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
