"""Reading a CSV of 2,000 series and 5,000 days, beside `pandas.read_csv`.

    python -m bench.speed.reading

jaxcop's time includes detection, checks, log returns and the search for splits and stale prices.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcop as jc
from bench.timing.repeats import seconds


def main(series: int = 2000, days: int = 5000) -> None:
    """Time both on a file in which a tenth of the series list late."""
    rng = np.random.default_rng(0)
    prices = 100 * np.exp(rng.normal(0, 0.01, (days, series)).cumsum(0))
    prices[: days // 4, ::10] = np.nan
    frame = pd.DataFrame(prices.round(4), pd.bdate_range("2000-01-03", periods=days, name="date"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "prices.csv"
        frame.add_prefix("S").to_csv(path)
        ours = seconds(lambda: jc.read_panel(path, quiet=True), 5)
        theirs = seconds(lambda: pd.read_csv(path), 5)
    print(f"jaxcop {ours:.2f} s, pandas.read_csv {theirs:.2f} s, ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    main()
