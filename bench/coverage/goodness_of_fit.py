"""The size and power of `Fit.goodness_of_fit`, in percent of panels rejected at 5%.

    python -m bench.coverage.goodness_of_fit [--scale 1] [--bootstrap 19]
        [--days 500] [--series 5] [TRUTH]

Each panel is simulated, fitted and tested as a user would. Monte Carlo errors are in brackets, and
`--scale` multiplies the numbers of panels.
"""

import argparse
import time
from functools import partial
from typing import NamedTuple

import pandas as pd

import jaxcop as jc
from jaxcop.copulas import Dcc, Max, StaticFactor

COPULAS = {
    "gaussian": Dcc(family="gaussian", dynamics="constant"),
    "t": Dcc(dynamics="constant"),
    "skew-t": StaticFactor(family="skew-t"),
    "dcc": Dcc(dynamics="dcc"),
    "preset": jc.Model().copula,
    "gumbel": Max(family="gumbel"),
    "factor": Max(family="gaussian"),
}


class Case(NamedTuple):
    """A truth's parameters, the copulas that are tested on its panels, and how many those are."""

    parameters: dict[str, float]
    tested: list[str]
    panels: int
    groups: int = 1


CASES = {
    "gaussian": Case({}, ["gaussian"], 400),
    "t": Case({"copula.nu": 8}, ["t", "gaussian"], 200),
    "skew-t": Case({"copula.nu": 8, "copula.gamma": -0.5}, ["t"], 100),
    "dcc": Case({"copula.a": 0.04, "copula.b": 0.94, "copula.nu": 8}, ["dcc", "t"], 100),
    "preset": Case({}, ["preset"], 60),
    "gumbel": Case({}, ["gumbel"], 60),
    "factor": Case({"copula.beta": 1, "copula.gamma": 0.6}, ["factor"], 50, groups=2),
}


def p_values(fit: jc.Fit, bootstrap: int) -> pd.Series:
    """Each test's, from bootstrap panels that no other fit shares."""
    table = fit.goodness_of_fit(bootstrap, fit.info["seed"], progress=False)
    return table["p_value"].add_suffix("_p")


def rejections(truth: str, options: argparse.Namespace) -> pd.DataFrame:
    """A row for each copula that is tested, and a column for each test."""
    case = CASES[truth]
    groups = [i % case.groups for i in range(options.series)] if case.groups > 1 else None
    study = jc.Model(None, COPULAS[truth].replace(groups=groups)).study(
        round(options.scale * case.panels),
        options.days,
        options.series,
        parameters=case.parameters,
        estimators={name: jc.Model(None, COPULAS[name]) for name in case.tested},
        statistics={"test": partial(p_values, bootstrap=options.bootstrap)},
        accuracy=False,
        inference={"method": "mle"},
        progress=False,
    )
    rows = study.statistics_summary()
    rates = 100 * rows[["rejection_rate", "rejection_rate_se"]].to_numpy()
    rows["cell"] = [f"{rate:.1f} ({error:.1f})" for rate, error in rates]
    table = rows.pivot(index="estimator", columns="statistic", values="cell")
    overall = rows[rows["statistic"] == "test.overall_p"].set_index("estimator")
    return table.assign(mean_overall_p=overall["mean"].round(3), failed=len(study.failures))


def main() -> None:
    """Print a table for each truth."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("truths", nargs="*", default=list(CASES))
    parser.add_argument("--scale", type=float, default=1)
    for name, usual in ("bootstrap", 19), ("days", 500), ("series", 5):
        parser.add_argument(f"--{name}", type=int, default=usual)
    options = parser.parse_args()
    for truth in options.truths:
        began = time.process_time()
        table = rejections(truth, options)
        print(f"Truth: {truth}, in {time.process_time() - began:.0f} CPU seconds")
        print(table.to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
