"""The simulated design of Ausin and Lopes, in one step and in two, over several panels.

python -m bench.dcc_recovery [PANELS [DAYS [PRIOR_OF_B]]]
"""

import sys
from pathlib import Path

import pandas as pd

import jaxcop as jc
from jaxcop.runs import config


def main(panels: str = "10", days: str = "1000", prior: str = "Uniform(0, 1)") -> None:
    """Print how many 95% intervals hold the truth, and the mean estimates."""
    design = config.gather(Path("configs/dcc_simulation.toml")).simulate
    margins = jc.margins.Garch(ar=0, method="mcmc", nu_prior="half-cauchy")
    model = jc.Model(margins, jc.copulas.Dcc(priors={"b": prior}))
    found = []
    for seed in range(int(panels)):
        returns, truth = model.simulate(int(days), design.series, design.parameters, seed)
        for steps in (1, 2):
            fit = model.fit(
                returns, joint=steps == 1, chains=2, warmup=250, draws=300, progress=False
            )
            found.append(fit.summary().merge(truth).assign(steps=steps))
    rows = pd.concat(found)
    rows["held"] = rows["truth"].between(rows["lower"], rows["upper"])
    print(
        rows.pivot_table(
            ["truth", "estimate", "sd", "held"], ["parameter", "label"], "steps"
        ).to_string()
    )
    print(rows.groupby("steps")["held"].agg(["sum", "size"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
