"""A finished simulation study."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, counted, shown, suggest
from jaxcop.storage.manifest import Manifest

COLUMNS = [
    "replication",
    "parameter",
    "label",
    "truth",
    "estimate",
    "lower",
    "upper",
    "sd",
    "rank",
    "r_hat",
]
_WEIGHTS = ["frequency", "probability", "class_probability"]
EDGE_COLUMNS = [
    "replication",
    "parent",
    "child",
    "truth",
    "truth_in_class",
    "best",
    "in_class",
    *_WEIGHTS,
]


def _detection(weight: np.ndarray, truth: np.ndarray, threshold: float) -> dict[str, float]:
    """One replication's measures. A rate of no cases is NaN."""

    def rate(cases: np.ndarray) -> float:
        return cases.mean() if cases.size else np.nan

    detected = weight > threshold
    return {
        "threshold": threshold,
        "accuracy": rate(detected == truth),
        "false_discovery_rate": rate(~truth[detected]),
        "false_omission_rate": rate(truth[~detected]),
        "sensitivity": rate(detected[truth]),
        "specificity": rate(~detected[~truth]),
        "auroc": (1 + rate(np.sign(weight[truth][:, None] - weight[~truth]))) / 2,
    }


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """A study's tables, and the record of its run. `jaxcop.Study` describes them."""

    estimates: pd.DataFrame
    failures: pd.DataFrame
    info: Manifest
    graphs: pd.DataFrame | None = None

    @property
    def warnings(self) -> list[str]:
        """The warnings about any part of it."""
        return list(self.info["warnings"])

    def __repr__(self) -> str:
        return (
            f"<Study: {counted(self.estimates['replication'].nunique(), 'replication')}, "
            f"{len(self.failures)} failed>"
        )

    def summary(self, by_label: bool = True) -> pd.DataFrame:
        """How well each parameter was recovered, over the replications.

        Parameters
        ----------
        by_label : bool, default True
            Whether each of a parameter's labels, such as its series, has a row of its own.
            Otherwise they are pooled.

        Returns
        -------
        DataFrame
            A row for each `parameter` and `label`, with the `truth` and the estimates' `mean`,
            `median`, `bias`, `spread` (standard deviation) and `rmse` (root mean square error).
            `sd` is the mean of the fits' own standard deviations, and `coverage` is the share of
            their 95% intervals that held the truth. `mean_rank` is the mean share of the draws
            below the truth, and `replications` counts the fits.
        """
        rows = self.estimates
        rows = rows.assign(
            error=rows["estimate"] - rows["truth"],
            held=rows["truth"].between(rows["lower"], rows["upper"]),
        )
        rows["away"] = rows["error"] - rows.groupby(["parameter", "label"])["error"].transform(
            "mean"
        )

        def root_mean_square(values: pd.Series) -> float:
            return np.sqrt((values**2).mean())

        figures = {
            "truth": ("truth", "mean"),
            "mean": ("estimate", "mean"),
            "median": ("estimate", "median"),
            "bias": ("error", "mean"),
            "spread": ("away", root_mean_square),
            "rmse": ("error", root_mean_square),
            "sd": ("sd", "mean"),
            "coverage": ("held", "mean"),
            "mean_rank": ("rank", "mean"),
            "replications": ("replication", "nunique"),
        }
        return (
            rows.groupby(["parameter", "label"] if by_label else ["parameter"], sort=False)
            .agg(**figures)
            .reset_index()
        )

    def graph_summary(
        self, thresholds: Sequence[float] = (0.01, 0.1, 0.5, 0.9, 0.99), of: str = "frequency"
    ) -> pd.DataFrame:
        """How well the true graph's edges were found, as in Chan, Chu and So's study.

        An edge counts as found if its weight is above a threshold. It counts as true if the true
        graph's equivalence class has it, which means some graph with the same independences.

        Parameters
        ----------
        thresholds : sequence of float, default (0.01, 0.1, 0.5, 0.9, 0.99)
            The thresholds.
        of : {"frequency", "probability", "class_probability"}, default "frequency"
            The column of `graphs` that is an edge's weight. `Fit.network` describes them.

        Returns
        -------
        DataFrame
            A row for each `threshold`, with the means over the replications of the `accuracy`,
            `false_discovery_rate`, `false_omission_rate`, `sensitivity`, `specificity` and `auroc`
            (the area under the receiver operating characteristic curve). `right_class` is the share
            of the replications whose best graph is in the true graph's class.

        Raises
        ------
        InputError
            If the study learnt no graph.
        """
        if self.graphs is None:
            raise InputError(
                "This study learnt no graph. Use the graphical copula, with learn_graph."
            )
        if of not in _WEIGHTS:
            raise InputError(f"of = {shown(of)} is not a weight of edges. {suggest(of, _WEIGHTS)}")
        rows = [
            _detection(one[of].to_numpy(), one["truth_in_class"].to_numpy(), threshold)
            | {"right_class": one["in_class"].equals(one["truth_in_class"])}
            for _, one in self.graphs.groupby("replication")
            for threshold in np.ravel(thresholds)
        ]
        return pd.DataFrame(rows).groupby("threshold").mean().reset_index()


def tables(study: StudyResult) -> dict[str, pd.DataFrame]:
    """What its CSV files hold, by name."""
    always = {"estimates": study.estimates, "summary": study.summary(), "failures": study.failures}
    return always if study.graphs is None else always | {"graphs": study.graphs}
