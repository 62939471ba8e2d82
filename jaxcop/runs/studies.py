"""A finished simulation study."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, counted, shown, suggest
from jaxcop.core.schema import Level
from jaxcop.runs import monte_carlo, uniformity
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
STATISTIC_COLUMNS = ["replication", "statistic", "truth", "value"]
_OF_ESTIMATES = ("mean", "bias", "rmse", "coverage")
_OF_STATISTICS = ("mean", "bias", "rmse", "rejection_rate")
RESERVED = {*COLUMNS, *EDGE_COLUMNS, *STATISTIC_COLUMNS, *_OF_ESTIMATES, *_OF_STATISTICS}
RESERVED |= {"estimator", "error", "median", "spread", "mean_rank", "replications", "p_value"}
RESERVED |= {"adjusted_p_value", "width_ratio", "width"}
"""The names of columns, which no key of a grid may take."""
Levels = dict[str, list[Level]]


def factors(info: Manifest) -> Levels:
    """The values of each key of a study's grid, and then any names of an `estimator`."""
    study = info["settings"].get("study", {})
    names = list(study.get("estimators", ()))
    return study.get("grid", {}) | ({"estimator": names} if names else {})


def from_prior(info: Manifest) -> bool:
    """Whether a study's true values are drawn from the prior."""
    return info["settings"]["simulate"].get("parameters") == "prior"


def combinations(levels: Levels) -> list[dict[str, Level]]:
    """Every choice of one value for each key. The last key moves fastest."""
    return [dict(zip(levels, row, strict=True)) for row in itertools.product(*levels.values())]


def in_words(labels: Mapping[str, Level]) -> str:
    """Such as "days = 500, estimator = t"."""
    return ", ".join(f"{key} = {value}" for key, value in labels.items())


def chosen(levels: Levels, given: Mapping[str, Level]) -> Levels:
    """The levels, with only the `given` value of some keys."""
    for key, value in given.items():
        if key not in levels:
            hint = suggest(key, levels) if levels else "It has no grid."
            raise InputError(f"The study does not vary {key!r}. {hint}")
        if value not in levels[key]:
            raise InputError(f"The study has no {key} = {shown(value)}, only {levels[key]}.")
    return levels | {key: [levels[key][levels[key].index(v)]] for key, v in given.items()}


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
    statistics: pd.DataFrame | None = None

    @property
    def warnings(self) -> list[str]:
        """The warnings about any part of it."""
        return list(self.info["warnings"])

    def __repr__(self) -> str:
        return f"<Study: {extent(self)}, {len(self.failures)} failed>"

    def _by(self, by_label: bool) -> list[str]:
        return [*factors(self.info), "parameter", *["label"] * by_label]

    def _statistics(self, level: float) -> pd.DataFrame:
        if self.statistics is None:
            raise InputError("This study has no statistics. Give it statistics=, or accuracy=True.")
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {shown(level)}.")
        return monte_carlo.of_statistics(self.statistics, level)

    def select(self, **labels: Level) -> Self:
        """The part of the study that has some values of its grid, or one estimator.

        Parameters
        ----------
        **labels
            A value for any key of the grid, or for `estimator`. A parameter's name needs a dict, as
            in `select(days=500, **{"copula.nu": 8})`.

        Returns
        -------
        Study
            The study with only those rows in its tables. It keeps all the `warnings`.
        """
        levels = chosen(factors(self.info), labels)
        study = dict(self.info["settings"]["study"])
        if names := levels.pop("estimator", None):
            study["estimators"] = {name: study["estimators"][name] for name in names}
        if levels:
            study["grid"] = levels
        tables = {
            name: table[(table[list(labels)] == list(labels.values())).all(axis=1)]
            for name, table in vars(self).items()
            if isinstance(table, pd.DataFrame) and labels
        }
        info = self.info | {"settings": self.info["settings"] | {"study": study}}
        return replace(self, info=info, **{k: v.reset_index(drop=True) for k, v in tables.items()})

    def summary(self, by_label: bool = True, errors: bool | None = None) -> pd.DataFrame:
        """How well each parameter was recovered, over the replications.

        Parameters
        ----------
        by_label : bool, default True
            Whether each of a parameter's labels, such as its series, has a row of its own.
            Otherwise they are pooled.
        errors : bool, optional
            Whether to add the Monte Carlo standard errors `mean_se`, `bias_se`, `rmse_se` and
            `coverage_se`. By default a study with a grid or with estimators has them.

        Returns
        -------
        DataFrame
            A row for each cell, `estimator`, `parameter` and `label`, with the `truth` and the
            estimates' `mean`, `median`, `bias`, `spread` (standard deviation) and `rmse` (root mean
            square error). `sd` is the mean of the fits' own standard deviations, and `coverage` is
            the share of their 95% intervals that held the truth. `mean_rank` is the mean share of
            the draws below the truth, and `replications` counts the fits. Figures that need a true
            value are NaN for a parameter that the truth lacks.
        """
        rows = monte_carlo.of_estimates(self.estimates)
        away = rows["estimate"] - rows["truth"].fillna(0)
        centre = away.groupby([rows[key] for key in self._by(True)]).transform("mean")
        rows["spread"] = (away - centre) ** 2
        figures = {
            "truth": ("truth", "mean"),
            "mean": ("estimate", "mean"),
            "median": ("estimate", "median"),
            **{name: (name, "mean") for name in ("bias", "spread", "rmse", "sd", "coverage")},
            "mean_rank": ("rank", "mean"),
            "replications": ("replication", "nunique"),
        }
        table = rows.groupby(by := self._by(by_label), sort=False).agg(**figures)
        table[["spread", "rmse"]] **= 0.5
        if errors or (errors is None and factors(self.info)):
            own = monte_carlo.means(rows, by, _OF_ESTIMATES)
            for name in _OF_ESTIMATES:
                table.insert(table.columns.get_loc(name) + 1, f"{name}_se", own[f"{name}_se"])
        return table.reset_index()

    def statistics_summary(self, level: float = 0.05) -> pd.DataFrame:
        """The means of the `statistics` over the replications, and their errors against the truth.

        Parameters
        ----------
        level : float, default 0.05
            The level of tests. A name or key that ends in `p_value` or `_p` is a p-value.

        Returns
        -------
        DataFrame
            A row for each cell, `estimator` and `statistic`, with the mean `truth`, and the `mean`,
            `bias`, `rmse` and `rejection_rate` where they apply. Each has its Monte Carlo standard
            error, such as `bias_se`.

        Raises
        ------
        InputError
            If the study has no statistics.
        """
        rows, by = self._statistics(level), [*factors(self.info), "statistic"]
        table = monte_carlo.means(rows, by, _OF_STATISTICS)
        table.insert(0, "truth", rows.groupby(by, sort=False)["truth"].mean())
        return table.reset_index()

    def differences(
        self,
        baseline: str | None = None,
        of: str = "estimates",
        by_label: bool = True,
        level: float = 0.05,
    ) -> pd.DataFrame:
        """Each estimator's figures less those of one of them, paired by panel.

        Parameters
        ----------
        baseline : str, optional
            The estimator that the others are set against. The default is the first.
        of : {"estimates", "statistics"}, default "estimates"
            Whether to compare the figures of `summary` or of `statistics_summary`.
        by_label : bool, default True
            Whether each of a parameter's labels has a row of its own.
        level : float, default 0.05
            The level of tests.

        Returns
        -------
        DataFrame
            A row for each cell, other `estimator`, and parameter or statistic that both have. It
            has the differences in `mean`, `bias`, `rmse`, and `coverage` or `rejection_rate`, each
            with its Monte Carlo standard error. Only `replications` that both finished count.

        Raises
        ------
        InputError
            If the study has fewer than two estimators.
        """
        levels = factors(self.info)
        if len(levels.get("estimator", ())) < 2:
            raise InputError("Differences need a study with two estimators or more.")
        given = {} if baseline is None else {"estimator": baseline}
        base = str(chosen(levels, given)["estimator"][0])
        if of == "estimates":
            rows, by = monte_carlo.of_estimates(self.estimates), self._by(by_label)
            return monte_carlo.paired(rows, by, _OF_ESTIMATES, base).reset_index()
        if of != "statistics":
            raise InputError(f"of must be 'estimates' or 'statistics', not {shown(of)}.")
        by = [*levels, "statistic"]
        return monte_carlo.paired(self._statistics(level), by, _OF_STATISTICS, base).reset_index()

    def calibration(self) -> pd.DataFrame:
        """Test whether the truth's ranks are uniform, as a right sampler's are under the prior.

        The test rejects at 5% where the ranks leave the band of `jaxcop.plots.ranks`.

        Returns
        -------
        DataFrame
            A row for each cell, `estimator`, `parameter` and `label`, with the `mean_rank`, the
            count of `replications` and the `p_value`, which is never under 0.00005.
            `adjusted_p_value` is Holm's, over the rows of one cell and estimator. `width_ratio`
            is the median width of the fits' 95% intervals over that of the true values. Near 1 the
            data say little, and a sampler that ignored them would pass too.

        Raises
        ------
        InputError
            If the true values were not drawn from the prior.
        """
        if not from_prior(self.info):
            raise InputError('Ranks need be uniform only in a study with parameters="prior".')
        rows = self.estimates.dropna(subset="rank")
        groups = rows.assign(width=rows["upper"] - rows["lower"]).groupby(
            self._by(True), sort=False
        )
        table = groups["rank"].agg(
            mean_rank="mean",
            replications="size",
            p_value=lambda own: uniformity.p_value(own.to_numpy()),
        )
        prior_width = groups["truth"].quantile(0.975) - groups["truth"].quantile(0.025)
        table.insert(1, "width_ratio", groups["width"].median() / prior_width)
        table = table.reset_index()

        def holm(values: pd.Series) -> pd.Series:
            scaled = values.sort_values() * np.arange(len(values), 0, -1)
            return scaled.cummax().clip(upper=1).reindex(values.index)

        families = [table[key] for key in factors(self.info)] or np.zeros(len(table))
        return table.assign(adjusted_p_value=table["p_value"].groupby(families).transform(holm))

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
            A row for each cell, `estimator` and `threshold`, with the means of the `accuracy`,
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
        keys = list(factors(self.info))
        rows = [
            dict(zip(keys, labels, strict=False))
            | _detection(one[of].to_numpy(), one["truth_in_class"].to_numpy(), threshold)
            | {"right_class": one["in_class"].equals(one["truth_in_class"])}
            for labels, one in self.graphs.groupby([*keys, "replication"], sort=False)
            for threshold in np.unique(thresholds)
        ]
        return pd.DataFrame(rows).groupby([*keys, "threshold"], sort=False).mean().reset_index()


def extent(study: StudyResult) -> str:
    """Such as "100 replications, 6 cells, 2 estimators"."""
    settings = study.info["settings"].get("study", {})
    counts = {
        "replication": study.estimates["replication"].nunique(),
        "cell": len(combinations(settings["grid"])) if "grid" in settings else 0,
        "estimator": len(settings.get("estimators", ())),
    }
    return ", ".join(counted(n, noun) for noun, n in counts.items() if n or noun == "replication")


def parts_of(study: StudyResult) -> list[tuple[dict[str, Level], StudyResult]]:
    """Each cell and estimator's labels, and its part of the study."""
    return [(labels, study.select(**labels)) for labels in combinations(factors(study.info))]


def single(study: StudyResult) -> pd.DataFrame:
    """The estimates that have a true value, in a study of one cell and one estimator."""
    if several := [key for key, values in factors(study.info).items() if len(values) > 1]:
        raise InputError(f"This plot is of one {several[0]}. Choose it with Study.select.")
    if (rows := study.estimates.dropna(subset="truth")).empty:
        raise InputError("No estimate has a true value to be set beside.")
    return rows


def tables(study: StudyResult) -> dict[str, pd.DataFrame]:
    """What its CSV files hold, by name."""
    always = {"estimates": study.estimates, "summary": study.summary(), "failures": study.failures}
    optional = {"graphs": study.graphs, "statistics": study.statistics}
    return always | {name: table for name, table in optional.items() if table is not None}
