"""Memory and memory maps over many fits of different shapes in one process. Linux only.

python -m bench.speed.many_shapes [--fits N] [--copula-only]
"""

import argparse
import re
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import special

import jaxcop as jc
from jaxcop.core.unloading import memory_maps


def _megabytes() -> int:
    return int(re.findall(r"VmRSS:\s+(\d+)", Path("/proc/self/status").read_text())[0]) // 1024


def main(fits: int, copula_only: bool) -> None:
    """Fit the preset to 3, 4, 5 and more series, and print the most that each 20 fits held."""
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    rng = np.random.default_rng(0)
    preset = jc.Model.preset("portfolio")
    held = []
    print("fits  maps  MB  CPU seconds")
    for number in range(1, fits + 1):
        normals = (rng.normal(size=(120, number + 2)) + rng.normal(size=(120, 1))) / np.sqrt(2)
        if copula_only:
            jc.Model(None, preset.copula).fit(special.ndtr(normals), progress=False)
        else:
            preset.fit(0.01 * normals, progress=False)
        held.append((memory_maps(), _megabytes()))
        if number % 20 == 0 or number == fits:
            print(number, *np.max(held, 0), round(time.process_time()), flush=True)
            held.clear()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=300)
    parser.add_argument("--copula-only", action="store_true", help="fit uniforms, which is quicker")
    main(**vars(parser.parse_args()))
