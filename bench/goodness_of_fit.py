"""The size and power of `Fit.goodness_of_fit`, in rejections at 5%.

    python -m bench.goodness_of_fit [--replications 1000] [--days 500] [--series 5] [CASE ...]

Each panel gets one bootstrap panel, and is tested against those of all the panels. That is the
warp-speed method of Giacomini, Politis and White (2013), which takes two fits a replication. The
errors resample the replications, so they include the noise in the critical values.
"""

import argparse

import numpy as np
import pandas as pd

import jaxcop as jc
from jaxcop.copulas import Dcc, StaticFactor
from jaxcop.core.schema import Inference
from jaxcop.fitting import goodness_of_fit as test
from jaxcop.inference.pure import only
from jaxcop.model.rosenblatt import residuals

GAUSSIAN = Dcc(family="gaussian", dynamics="constant")
STUDENT = Dcc(dynamics="constant")
DYNAMIC = Dcc(dynamics="dcc")
SHRUNK = jc.Model().copula
MOVING = {"copula.a": 0.04, "copula.b": 0.94, "copula.nu": 8}
# The truth, its parameters, and the copula that is tested.
CASES = {
    "gaussian": (GAUSSIAN, {}, GAUSSIAN),
    "t": (STUDENT, {"copula.nu": 8}, STUDENT),
    "dcc": (DYNAMIC, MOVING, DYNAMIC),
    "shrunk": (SHRUNK, {}, SHRUNK),
    "t-as-gaussian": (STUDENT, {"copula.nu": 8}, GAUSSIAN),
    "dcc-as-t": (DYNAMIC, MOVING, STUDENT),
    "skew-as-t": (StaticFactor(family="skew-t"), {"copula.nu": 8, "copula.gamma": -0.5}, STUDENT),
}
BATCH = 20


def replicate(case: str, seeds: range, days: int, series: int) -> np.ndarray:
    """(replications, 2, tests): the statistics of each panel and of its bootstrap panel."""
    truth, values, copula = CASES[case]
    given = jc.Model(None, copula), Inference(method="mle")
    panels = [jc.Model(None, truth).simulate(days, series, values, seed).returns for seed in seeds]
    fits = [only([one]) for one in test.fits_to_ranks(*given, panels)]
    again = [test.simulated(fit, 1, seed)[0] for fit, seed in zip(fits, seeds, strict=True)]
    refits = [only([one]) for one in test.fits_to_ranks(*given, again)]
    pairs = zip(fits, refits, strict=True)
    return np.array([[test.statistics(residuals(fit)) for fit in pair] for pair in pairs])


def rejected(pairs: np.ndarray) -> np.ndarray:
    """The share of the panels that each test rejects."""
    return np.mean([test.compared(own, pairs[:, 1])[1] <= 0.05 for own in pairs[:, 0]], 0)


def main() -> None:
    """Print a row for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    for name, usual in ("replications", 1000), ("days", 500), ("series", 5):
        parser.add_argument(f"--{name}", type=int, default=usual)
    options = parser.parse_args()
    count = options.replications
    for case in options.cases:
        batches = (range(first, min(first + BATCH, count)) for first in range(0, count, BATCH))
        pairs = np.concatenate(
            [replicate(case, own, options.days, options.series) for own in batches]
        )
        resamples = np.random.default_rng(0).integers(count, size=(50, count))
        errors = np.std([rejected(pairs[rows]) for rows in resamples], 0, ddof=1)
        cells = [
            f"{100 * a:.1f} ({100 * b:.1f})" for a, b in zip(rejected(pairs), errors, strict=True)
        ]
        row = pd.DataFrame([cells], [case], ["overall", *test.Statistics._fields])
        print(row.to_string(), flush=True)


if __name__ == "__main__":
    main()
