"""How far two runs' copula posteriors are apart, in Monte Carlo standard errors.

    python -m bench.posteriors.gaps REFERENCE_RUN OTHER_RUN...

z is the difference in a posterior mean over its standard error, so it should be about standard
normal.
"""

import sys

import numpy as np
import pandas as pd

import jaxcop as jc


def mean_gaps(reference: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """The sampled rows of two summaries of the same model, with their `z` and `sd_ratio`."""
    rows = reference.merge(other, on=["parameter", "label"], suffixes=("", "_other"))
    rows = rows.dropna(subset=["ess_bulk", "ess_bulk_other"])
    variance = rows["sd"] ** 2 / rows["ess_bulk"] + rows["sd_other"] ** 2 / rows["ess_bulk_other"]
    rows["z"] = (rows["estimate_other"] - rows["estimate"]) / np.sqrt(variance)
    rows["sd_ratio"] = rows["sd_other"] / rows["sd"]
    return rows


def compare(reference: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Those gaps by parameter."""
    by_parameter = mean_gaps(reference, other).groupby("parameter")
    return by_parameter.agg(
        count=("z", "size"),
        rms_z=("z", lambda z: np.sqrt(np.mean(z**2))),
        largest_z=("z", lambda z: z.abs().max()),
        sd_ratio=("sd_ratio", "median"),
        ess=("ess_bulk", "median"),
        ess_other=("ess_bulk_other", "median"),
        r_hat_other=("r_hat_other", "max"),
    )


if __name__ == "__main__":
    first, *others = (jc.load(run).summary() for run in sys.argv[1:])
    for run, summary in zip(sys.argv[2:], others, strict=True):
        print(run, compare(first, summary).round(2).to_string(), sep="\n")
