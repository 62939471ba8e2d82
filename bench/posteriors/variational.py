"""The variational method beside the sampler, and its intervals beside the truth.

    python -m bench.posteriors.variational agreement SAMPLED_RUN VARIATIONAL_RUN
    python -m bench.posteriors.variational coverage REPLICATIONS

The two runs must be of the same data and model. Coverage is on the paper's skew-t design.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxcop as jc
from bench.designs import gas as gas_design


def agreement(sampled: str, variational: str) -> None:
    """The estimates' gaps in posterior sds, the sds' ratios, and the log scores."""
    fits = jc.load(sampled), jc.load(variational)
    rows = (
        fits[0].summary().merge(fits[1].summary(), on=["parameter", "label"]).query("approximate")
    )
    rows["near"] = (rows["estimate_y"] - rows["estimate_x"]).abs() < rows["sd_x"]
    rows["ratio"] = rows["sd_y"] / rows["sd_x"]
    print(rows.groupby("parameter").agg({"near": "mean", "ratio": "median"}).round(2))
    print(f"{rows['near'].sum()} of {len(rows)} estimates are within one posterior sd.")
    print("Log score a day:", *(f"{fit.log_score()['copula'].mean():.3f}" for fit in fits))
    print("Seconds:", *(fit.info["seconds"]["total"] for fit in fits))


def coverage(replications: str) -> None:
    """The share of 95% intervals that hold the truth, by parameter."""
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    held = []
    for seed in range(int(replications)):
        design = gas_design.simulate("skew-t", seed)
        model = jc.Model(None, jc.copulas.GasFactor(family="skew-t", groups=design.groups))
        rows = model.fit(design.uniforms, method="variational", progress=False).summary()
        names = rows["parameter"].unique()
        truth = np.concatenate([design.truth[name.removeprefix("copula.")] for name in names])
        held.append(rows.assign(held=(rows["lower"] <= truth) & (truth <= rows["upper"])))
    print(pd.concat(held).groupby("parameter")["held"].agg(["mean", "size"]).round(3))


if __name__ == "__main__":
    {"agreement": agreement, "coverage": coverage}[sys.argv[1]](*sys.argv[2:])
