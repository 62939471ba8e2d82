"""What a backtest's days cost: Python calls for each added day, and a year's time from cold.

    python -m bench.speed.days [--data FOLDER] [--only calls|times] [--against CHECKOUT]

The times are of the last 250 days of us150 with a replay of 250, or with no FOLDER of a simulated
panel of that size. With CHECKOUT, that copy of jaxcop is timed too, and the ratio given. Each
figure is a new process with an empty compilation cache.
"""

import argparse
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import jaxcop as jc
from bench.designs import stocks
from bench.timing.checkouts import in_a_new_process, python_calls

MODELS = ("preset", "gas")
# The fit is not timed, so its chains are only long enough to keep the usual 200 draws.
SHORT_CHAINS = {"chains": 2, "warmup": 40, "draws": 100}
START = 500
LENGTHS = 240, 480  # one piece, and two


def backtest(name: str, returns: object, **settings: object) -> object:
    """A backtest of the preset, or of GAS with GARCH margins."""

    warnings.simplefilter("ignore")
    model = jc.Model.preset("portfolio")
    if name == "gas":
        model = jc.Model(jc.margins.Garch(), jc.copulas.GasFactor())
        settings = {"inference": SHORT_CHAINS} | settings
    result = model.backtest(returns, limits={"replay": 250}, progress=False, **settings)
    if not result.failures.empty:
        raise RuntimeError(result.failures["error"][0])
    return result


def calls_a_day(name: str, path: str) -> float:
    """The `python_calls` that each further day of equal weights adds."""

    returns = pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, :20]
    settings = {"start": START, "portfolio": "equal"}
    if name == "gas":  # the fit is the same at both lengths, and its draws add no call
        settings["inference"] = {"chains": 1, "warmup": 2, "draws": 8}
    short, long = python_calls(
        *(partial(backtest, name, returns[: START + days], **settings) for days in LENGTHS)
    )
    return (long - short) / (LENGTHS[1] - LENGTHS[0])


def seconds_a_year(name: str, path: str) -> float:
    """The wall time of the call, apart from a GAS fit."""

    returns = pd.read_csv(path, index_col=0, parse_dates=True)
    jc.Model()  # so that the package is loaded
    began = time.perf_counter()
    result = backtest(name, returns, start=len(returns) - 250)
    seconds = time.perf_counter() - began
    return seconds - result.info["seconds"]["fits"] if name == "gas" else seconds


def main() -> None:
    """Print a line for each figure."""

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", choices=["calls", "times"])
    parser.add_argument("--against", type=Path)
    given = parser.parse_args()
    if given.data:
        returns = jc.read_panel(given.data / "us150_2010_2015.csv", quiet=True)
    else:
        returns = stocks.returns(150, 1510).set_axis(pd.bdate_range("2010-01-04", periods=1510))
    with tempfile.TemporaryDirectory() as folder:
        panel = Path(folder) / "returns.csv"
        returns.to_csv(panel)
        for name in MODELS if given.only != "times" else ():
            calls = in_a_new_process(calls_a_day, name, str(panel), form="accelerator")
            print(f"{name}: {calls:,.0f} calls for each added day (target: 500)", flush=True)
        for name in MODELS if given.only != "calls" else ():
            seconds = in_a_new_process(seconds_a_year, name, str(panel))
            line = f"{name}: {seconds:.1f} s a year"
            if given.against:
                theirs = in_a_new_process(seconds_a_year, name, str(panel), checkout=given.against)
                line += (
                    f", against {theirs:.1f} s: {theirs / seconds:.1f} times as fast (target: 3)"
                )
            print(line, flush=True)


if __name__ == "__main__":
    main()
