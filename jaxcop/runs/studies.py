"""A finished simulation study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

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


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """A study's tables, and the record of its run."""

    estimates: pd.DataFrame
    """A row for each replication and free parameter.

    `rank` is the share of the draws below the truth, or its normal approximation.
    """
    failures: pd.DataFrame
    """Each `replication` that failed, and its `error`."""
    info: Mapping[str, Any]
    """The settings, versions, timings and warnings."""

    @property
    def warnings(self) -> list[str]:
        """Every reason found to doubt a part of it."""
        return list(self.info["warnings"])

    def __repr__(self) -> str:
        return (
            f"<Study: {self.estimates['replication'].nunique()} replications, "
            f"{len(self.failures)} failed>"
        )

    def summary(self, by_label: bool = True) -> pd.DataFrame:
        """The estimates' mean, median, `bias`, `spread` and `rmse`, their mean `sd`, and the 95%
        intervals' `coverage`.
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
            rows.groupby(["parameter", "label"][: 1 + by_label], sort=False)
            .agg(**figures)
            .reset_index()
        )


def tables(study: StudyResult) -> dict[str, pd.DataFrame]:
    """What its CSV files hold, by name."""
    return {"estimates": study.estimates, "summary": study.summary(), "failures": study.failures}
