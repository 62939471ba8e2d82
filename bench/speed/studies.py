"""What a study's replications cost the host, and the times of a study and of GAS fits from cold.

    python -m bench.speed.studies [--data FOLDER] [--only calls|study|gas] [--against CHECKOUT]

Calls are counted in the accelerator's form, on small panels. That form is slow on a CPU, so the GAS
chains are short there. The timed GAS fits are of the first 20 and of all the stocks of us150 or,
with no FOLDER, of a simulated panel. With CHECKOUT, that copy of jaxcop is timed too.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import jaxcop as jc
from bench.designs import stocks
from bench.timing.checkouts import in_a_new_process, python_calls

_SIZES = {"gas": (100, 4), "dcc": (500, 8)}


def _study(name: str, replications: int, family: str = "t", length: int = 50) -> None:
    copula = jc.copulas.GasFactor(family=family) if name == "gas" else jc.copulas.Dcc()
    model = jc.Model(jc.margins.Garch(), copula)
    inference = {"warmup": length, "draws": length} if name == "gas" else {}
    study = model.study(replications, *_SIZES[name], inference=inference, progress=False)
    if not study.failures.empty:
        raise RuntimeError(study.failures["error"][0])


def calls_a_replication(name: str) -> float:
    """The Python calls that each replication adds, from a study of 4 to one of 12."""
    few, more = python_calls(partial(_study, name, 4), partial(_study, name, 12))
    return (more - few) / 8


def device_calls(name: str, replications: int) -> float:
    """The compiled programs that a study calls. Single operations outside them are not counted."""
    from jaxcop_kernels.numerics import compilation
    from jaxcop_samplers.execution.programs import Program

    calls = []
    trace_state = compilation.get_opaque_trace_state

    def noting() -> object:
        """Each of jaxcop's `jit` functions asks this once a call."""
        state = trace_state()
        calls.append(state == compilation._UNTRACED)
        return state

    with (
        mock.patch.object(compilation, "get_opaque_trace_state", noting),
        mock.patch.object(Program, "__call__", autospec=True, side_effect=Program.__call__) as step,
    ):
        _study(name, replications, "gaussian", 4)  # or 64 GAS fits would take a CPU many minutes
    return step.call_count + sum(calls)


def seconds_a_study() -> float:
    """The wall time of 200 replications of GARCH margins and the default `Dcc`."""
    began = time.perf_counter()
    _study("dcc", 200)
    return time.perf_counter() - began


def effective_draws_a_second(series: int, folder: str, seed: int) -> float:
    """Of the slowest family of parameters' median, over the wall time of a default skew-t fit."""
    if folder:
        returns = jc.read_panel(Path(folder) / "us150_2010_2015.csv", quiet=True).iloc[:, :series]
    else:
        returns = stocks.returns(series, 1510)
    groups = [str(group) for group in np.arange(series) * max(series // 15, 2) // series]
    model = jc.Model(jc.margins.Garch(), jc.copulas.GasFactor(family="skew-t", groups=groups))
    began = time.perf_counter()
    fit = model.fit(returns, seed=seed, progress=False)
    seconds = time.perf_counter() - began
    return fit.summary().groupby("parameter")["ess_bulk"].median().min() / seconds


def main() -> None:
    """Print a line for each figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", choices=["calls", "study", "gas"])
    parser.add_argument("--against", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    given = parser.parse_args()
    checkouts = [{}, *([{"checkout": given.against}] if given.against else [])]
    for name in _SIZES if given.only in (None, "calls") else ():
        calls = in_a_new_process(calls_a_replication, name, form="accelerator")
        print(f"{name}: {calls:,.0f} calls for each added replication (target: 10,000)", flush=True)
        few, many = (in_a_new_process(device_calls, name, n, form="accelerator") for n in (4, 64))
        print(f"{name}: {many:.0f} device calls for 64, and {few:.0f} for 4 (target: 1.5 times)")
    if given.only in (None, "study"):
        seconds = [f"{in_a_new_process(seconds_a_study, **one):.1f} s" for one in checkouts]
        print(f"200 DCC panels: {', against '.join(seconds)} (target: 3 times as fast)", flush=True)
    folder = str(given.data.resolve()) if given.data else ""
    for series in (20, 150) if given.only in (None, "gas") else ():
        for seed in range(given.seeds):
            rates = [
                f"{in_a_new_process(effective_draws_a_second, series, folder, seed, **one):.1f}"
                for one in checkouts
            ]
            print(f"GAS, {series} series: {', against '.join(rates)} effective draws a second")


if __name__ == "__main__":
    main()
