"""Design S1 of Chan, Chu and So: the graph learnt, and the parameters estimated on the true graph.

python -m bench.graphical_design [PANELS [METHOD]]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxcop as jc
from jaxcop.runs import config


def area_under_roc(score: pd.Series, truth: pd.Series) -> float:
    """The chance that a true edge outranks a false one."""
    return stats.mannwhitneyu(score[truth], score[~truth]).statistic / (
        truth.sum() * (~truth).sum()
    )


def main(panels: str = "20", method: str = "mle") -> None:
    """Print the areas under the ROC curve against the true equivalence class, and the estimates'
    medians.
    """
    design = config.gather(Path("configs/graphical_simulation.toml"))
    known = jc.Model(design.margins, design.copula)
    areas = []
    rows = []
    unknown = jc.Model(design.margins, design.copula.replace(graph=None))
    factors = design.copula.observed_factors
    for seed in range(int(panels)):
        returns, truth = known.simulate(
            design.simulate.days, len(factors), design.simulate.parameters, seed
        )
        fit = known.fit(returns, method=method, progress=False)
        rows.append(fit.summary().merge(truth).query("parameter.str.startswith('copula')"))
        true = fit.network().edges
        learnt = unknown.fit(returns, method="mle", kept=1, progress=False).network().edges
        found = {
            name: area_under_roc(learnt[name], true["in_class"])
            for name in ("frequency", "probability", "class_probability")
        }
        areas.append(
            found | {"class_is_right": np.array_equal(learnt["in_class"], true["in_class"])}
        )
    table = pd.concat(rows).assign(held=lambda t: t["truth"].between(t["lower"], t["upper"]))
    print(
        table.groupby(["parameter", "label"]).agg(
            {"truth": "first", "estimate": "median", "held": "mean"}
        )
    )
    print(table.groupby("parameter")["held"].mean(), pd.DataFrame(areas).mean(), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
