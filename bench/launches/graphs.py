"""What the host still drives in each sampler's iterations on an H100, as a Markdown table.

    JAX_PLATFORMS=cpu python -m bench.launches.graphs [--plain] [--every] [WORD...]

Each fit is rehearsed as on a card that has passed its trials, and nothing is run. Words choose the
cases whose names hold them. `--plain` counts as with JAXCOP_PLAIN_GPU, and `--every` adds the fit's
other programs. It exits 1 if any build rounds a product or has an atomic instruction.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import pairwise
from unittest import mock

import jax
import numpy as np
from scipy import special

import jaxcop as jc
from bench.designs import stocks
from bench.launches import h100
from jaxcop import copulas, margins
from jaxcop.copulas.settings import Copula
from jaxcop.margins.settings import Margin
from jaxcop_kernels.numerics import backend, compilation, lane_scan, trials
from jaxcop_samplers.chains import runner
from jaxcop_samplers.execution import capacity, programs, tiles

_GROUPS = [str(group) for group in np.arange(100) % 10]
_FACTORS = ["S0", "S1", "S2", "S3"]
_GRAPH = copulas.Graphical(factors=_FACTORS, graph=list(pairwise(_FACTORS)))
_WIDE = {"chains": 128, "superchains": 4}
_PARTICLES = {"chains": 32, "superchains": 4}
_SECTORS = {"groups": _GROUPS, "sector_factors": True}
_CHEAPEST = copulas.Dcc(dynamics="shrunk", family="gaussian", fixed={"a": 0, "g": 0})
CASES: dict[str, tuple[Margin | None, Copula, int, dict[str, object]]] = {
    "GAS, skew-t": (None, copulas.GasFactor(family="skew-t", groups=_GROUPS), 100, _WIDE),
    "GAS, moving sectors": (None, copulas.GasFactor(**_SECTORS, sector_dynamic=True), 100, _WIDE),
    "GAS, extra factors": (None, copulas.GasFactor(**_SECTORS, extra_factors=3), 100, _WIDE),
    "GAS by NUTS": (None, copulas.GasFactor(groups=_GROUPS), 100, {"method": "nuts"}),
    "GAS by Gibbs": (None, copulas.GasFactor(groups=_GROUPS), 100, {"method": "gibbs"}),
    "Stochastic loadings": (None, copulas.StochasticFactor(groups=_GROUPS), 100, _PARTICLES),
    "SV margins": (margins.StochasticVolatility(), _CHEAPEST, 100, _PARTICLES),
    "GARCH margins": (margins.Garch(method="mcmc"), _CHEAPEST, 100, {}),
    "DCC": (None, copulas.Dcc(), 4, {"method": "nuts"}),
    "Graphical": (None, _GRAPH, 100, {}),
    "Graphical by Metropolis": (None, _GRAPH, 100, {"method": "ram"}),
}


class _Rehearsed(BaseException):
    """The fit is about to run its first program."""


def _rehearsed(name: str, plain: bool) -> Iterator[tuple[str, bool, jax.stages.Lowered]]:
    """Each of the fit's programs: its title, whether it is a sampler's, and its lowering."""
    margin, copula, series, inference = CASES[name]
    returns = stocks.returns(series, 1000)
    data = returns if margin else special.ndtr(returns / returns.std() / 2)
    lowerings: dict[jax.stages.Lowered, tuple[str, bool]] = {}
    plain_program = tiles.program

    def lowered(
        function: Callable[..., object], shapes: Sequence[jax.ShapeDtypeStruct], *_: object
    ) -> jax.stages.Lowered:
        with compilation.exact_products(), backend.using("accelerator"):
            return jax.jit(function).lower(*map(h100.on_device, shapes))

    def noted(function: programs.Vectorised, *rest: object) -> programs.Program:
        program = plain_program(function, *rest)
        sampler = (
            dict(function.static).get("sampler") if function.function is runner.chunk else None
        )
        title = type(sampler).__name__ if sampler else function.function.__name__
        lowerings[program._lowered] = title, sampler is not None
        return program

    with ExitStack() as stack, suppress(_Rehearsed):
        for owner, attribute, replacement in (
            (compilation, "lowered", lowered),
            (tiles, "program", noted),
            (programs.Program, "compile_ahead", lambda _: None),
            (programs.Program, "__call__", mock.Mock(side_effect=_Rehearsed)),
            (trials, "kernel_works", lambda: not plain),
            (lane_scan, "_interpreter", lambda: None),
            (capacity, "free_bytes", lambda: 75 * 2**30),
        ):
            stack.enter_context(mock.patch.object(owner, attribute, replacement))
        jc.Model(margin, copula).fit(data, progress=False, **inference)
    return ((*about, lowering) for lowering, about in lowerings.items())


def main() -> None:
    """Print a row for each program."""
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--plain", action="store_true")
    parser.add_argument("--every", action="store_true")
    asked = parser.parse_intermixed_args()
    os.environ[backend.VARIABLE] = "accelerator"
    print(
        "| Model | Program | Graphs | Loops | Other steps | Device memory, MB |\n"
        + "|---" * 6
        + "|"
    )
    faults = 0
    for name in (name for name in CASES if any(word in name for word in asked.words)):
        for title, samples, lowering in _rehearsed(name, asked.plain):
            if samples or asked.every:
                build = h100.build(lowering, {} if asked.plain else trials.ONE_GRAPH)
                steps = build.host_steps.copy()
                graphs, loops = steps.pop("CommandBuffer", 0), steps.pop("While", 0)
                others = ", ".join(f"{count} {kind}" for kind, count in steps.items()) or 0
                memory = f"{build.memory / 2**20:,.0f}"
                print(
                    f"| {name} | {title} | {graphs} | {loops} | {others} | {memory} |", flush=True
                )
                faults += build.rounded + build.atomic
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
