"""How long the measures through time take after the fit, and how precise they are.

    python -m bench.speed.through_time PRICES.csv [MEASURE ...]

Columns that end in `_CDS` are left out. Each measure covers all the days, in a fresh process with
no compilation cache. SRISK is also timed on one day in 21.
"""

import argparse
import tempfile
import time
from collections.abc import Callable

import pandas as pd

import jaxcop as jc
from bench.timing.measure import measure


def _srisk(fit: jc.Fit, every: int) -> pd.DataFrame:
    """The amounts take no time, so any will do."""
    amounts = dict.fromkeys(fit.returns, 1.0)
    return fit.srisk(amounts, amounts, every=every).drop(columns="srisk", level=0)


MEASURES: dict[str, Callable[[jc.Fit], pd.DataFrame]] = {
    "risk_path": lambda fit: fit.risk_path(),
    "systemic": lambda fit: fit.systemic(),
    "joint_distress": lambda fit: fit.joint_distress([5, 10]),
    "srisk_monthly": lambda fit: _srisk(fit, 21),
    "srisk": lambda fit: _srisk(fit, 1),
}


def _work(task: tuple[str, str]) -> dict[str, float]:
    """Errors are in percent of their own figures."""
    name, folder = task
    fit = jc.load(folder)
    assert isinstance(fit, jc.Fit)
    began = time.process_time()
    table = MEASURES[name](fit)
    names = [one for one in table.columns.unique(0) if f"{one}_mcse" in table]
    errors = pd.concat([100 * (table[f"{one}_mcse"] / table[one].abs()).stack() for one in names])
    return {
        "CPU s": time.process_time() - began,
        "days": len(table),
        "median error": errors.median(),
        "largest error": errors.max(),
        "% over 5": 100 * (errors.dropna() >= 5).mean(),
    }


def main() -> None:
    """Print a row for each measure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices")
    parser.add_argument("measures", nargs="*", default=list(MEASURES))
    options = parser.parse_args()
    returns = jc.read_panel(options.prices, quiet=True).filter(regex="(?<!_CDS)$")
    with tempfile.TemporaryDirectory() as folder:
        jc.Model().fit(returns, progress=False).save(folder)
        for name in options.measures:
            one = measure(_work, (name, folder))
            row = {"s": one.compile + one.run, "compiling": one.compile} | one.value
            print(pd.DataFrame(row, [name]).round(1).to_string(), flush=True)


if __name__ == "__main__":
    main()
