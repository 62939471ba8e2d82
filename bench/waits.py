"""How long a user waits: everyday jobs, each in a new process, beside an earlier commit's code.

python -m bench.waits OUT.md [WORD...] [--data FOLDER] [--against COMMIT]

Words choose the jobs whose names hold them. Without a folder of market data the panels are
simulated, at the same sizes.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bench import panels

FIRST_RELEASE = "5244745"
_ROOT = Path(__file__).parents[1]
_PRELUDE = "import time, jaxcop as jc\n"
_EFFECTIVE = """
rows = jc.load("run").summary().dropna(subset="ess_bulk")
print(rows.groupby("parameter")["ess_bulk"].median().min(), rows["r_hat"].max())
"""
_DAILY = "jc.load('run').update(jc.read_panel('{}', kind='log-returns')).forecast().risk()"
_BACKTEST = """
returns = jc.read_panel("large.csv")
model = jc.Model(copula=jc.copulas.GasFactor(groups=jc.read_groups("sectors.csv")))
short = {"warmup": 20, "draws": 50, "progress": False}
model.fit(returns.iloc[:-252], **short)  # so that neither of the fits below compiles
began = time.perf_counter()
model.fit(returns.iloc[:-252], **short)
fitted = time.perf_counter()
model.backtest(returns, start=len(returns) - 252, progress=short.pop("progress"), inference=short)
print(time.perf_counter() - fitted - (fitted - began))
"""
_LONG_FORECAST = """
fit = jc.load("run")
began = time.perf_counter()
fit.forecast(63).risk()
print(time.perf_counter() - began)
"""


class Job(NamedTuple):
    """Steps that start with "jaxcop" are commands, and the rest Python. Only `timed` is timed.

    The cache is empty before the steps of `before`.
    """

    before: tuple[str, ...]
    timed: str
    samples: bool = False
    times_itself: bool = False


_FIT_20 = "jaxcop fit twenty.csv --copula gas --out run"
# Enough to fill the cache, and to keep the usual 200 draws.
_SHORT = " --set inference.warmup=50 --set inference.draws=50"
JOBS = {
    "Fit 20 x 1,000, empty cache": Job((), _FIT_20, samples=True),
    "The next day's fit, in Python": Job(
        (_FIT_20 + _SHORT,),
        "jc.Model(copula=jc.copulas.GasFactor())"
        ".fit(jc.read_panel('twenty_next.csv'), out='run', overwrite=True)",
        samples=True,
    ),
    "Fit 12 stocks, empty cache": Job(
        (), "jaxcop fit twelve.csv --copula gas --out run", samples=True
    ),
    "Fit 150 stocks, skew-t, empty cache": Job(
        (), "jaxcop fit large.csv --groups sectors.csv --family skew-t --out run", samples=True
    ),
    "252 daily forecasts of 150 stocks": Job((), _BACKTEST, times_itself=True),
    "A 63-day DCC forecast and its risk": Job(
        ("jaxcop fit four.csv --copula dcc --out run" + _SHORT,), _LONG_FORECAST, times_itself=True
    ),
    "Update and forecast, in Python": Job(
        (_FIT_20 + _SHORT, _DAILY.format("day.csv")), _DAILY.format("day.csv")
    ),
    "Report, in Python": Job(
        (_FIT_20 + _SHORT, "jc.load('run').report('first.html')"),
        "jc.load('run').report('second.html')",
    ),
}


def _simulated(series: int, days: int) -> pd.DataFrame:
    prices = 100 * np.exp(panels.returns(series, days + 1).cumsum())
    return prices.set_axis(pd.bdate_range("2010-01-04", periods=days + 1, name="date"))


def write_panels(folder: Path, data: Path | None) -> None:
    """The files of prices that the jobs read."""
    if data is None:
        twenty = _simulated(20, 1001)
        dow = _simulated(12, 2000)
        large = _simulated(150, 1509)
        sectors = pd.DataFrame({"series": large.columns, "group": np.arange(150) % 10})
    else:
        from skfolio.datasets import load_sp500_dataset

        twenty = load_sp500_dataset().iloc[-1002:]
        dow = pd.read_csv(data / "dow30_2004_2011.csv", index_col=0)
        large = pd.read_csv(data / "us150_2010_2015.csv", index_col=0)
        sectors = pd.read_csv(data / "sectors.csv")
    files = {
        "twenty": twenty.iloc[:-1],
        "twenty_next": twenty,
        "day": np.log(twenty).diff().iloc[-1:],
        "twelve": dow.iloc[:, :12],
        "four": dow.iloc[:, :4],
        "large": large,
    }
    for name, frame in files.items():
        frame.to_csv(folder / f"{name}.csv")
    sectors.to_csv(folder / "sectors.csv", index=False)


def _step(step: str, tree: Path, folder: Path) -> str:
    """Run one step with the code of `tree`, and return its last line of output."""
    command = ["-m", *step.split()] if step.startswith("jaxcop ") else ["-c", _PRELUDE + step]
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    ours = [str(tree / part) for part in ("", "kernels", "samplers")]
    inherited = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    environment["PYTHONPATH"] = os.pathsep.join([*ours, *map(os.path.abspath, inherited)])
    environment["XDG_CACHE_HOME"] = str(folder / "cache")
    done = subprocess.run(
        [sys.executable, *command], cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{step} failed: {done.stderr[-2000:]}")
    return "".join(done.stdout.splitlines()[-1:])


def measure(job: Job, tree: Path, data: Path | None) -> dict[str, float]:
    """The seconds by the clock; for a sampler, also its slowest family's effective draws."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_panels(folder, data)
        for step in job.before:
            _step(step, tree, folder)
        began = time.perf_counter()
        printed = _step(job.timed, tree, folder)
        found = {"seconds": float(printed) if job.times_itself else time.perf_counter() - began}
        if job.samples:
            found["draws"], found["r_hat"] = map(float, _step(_EFFECTIVE, tree, folder).split())
        return found


def _row(name: str, old: dict[str, float], new: dict[str, float]) -> str:
    cells = [f"{one['seconds']:.1f}" for one in (old, new)]
    cells.append(f"{old['seconds'] / new['seconds']:.1f}")
    for key, shown in (("draws", ".0f"), ("r_hat", ".3f")):
        cells.append(f"{old[key]:{shown}}, {new[key]:{shown}}" if key in new else "")
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    """The file is written again after each job, so that stopping loses little."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--data", type=lambda path: Path(path).resolve())
    parser.add_argument("--against", default=FIRST_RELEASE)
    given = parser.parse_args()
    lines = [
        f"| Job | {given.against}, s | Now, s | Times as fast | Effective draws | Worst R-hat |",
        "|---" * 6 + "|",
    ]
    archive = subprocess.check_output(["git", "archive", given.against], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as earlier:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(earlier, filter="data")
        for name, job in JOBS.items():
            if any(word in name for word in given.words or [""]):
                both = [measure(job, tree, given.data) for tree in (Path(earlier), _ROOT)]
                lines.append(_row(name, *both))
                print(lines[-1], flush=True)
                given.out.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
