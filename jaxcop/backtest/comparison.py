"""Ranking fits or backtests of the same data."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, listed, warn
from jaxcop.data.checks import day_text
from jaxcop.model import updating
from jaxcop.model.fitted import FittedModel
from jaxcop.risk import forecast_tests
from jaxcop.runs.backtests import BacktestResult
from jaxcop.runs.folders import load

Measure = tuple[str, dict[str, pd.Series], int]
"""A name, each run's values by day, and 1 if more is better or else -1."""


def _require_same(tables: Mapping[str, pd.DataFrame]) -> None:
    (first, model), *others = tables.items()
    for name, table in others:
        if set(table.columns) != set(model.columns):
            raise InputError(
                f"{first} and {name} are of different series: "
                f"{listed(sorted(set(table.columns) ^ set(model.columns)))}."
            )
        days = model.index.intersection(table.index)
        if not (
            same := np.isclose(
                model.loc[days], table.loc[days, model.columns], 0, 1e-9, equal_nan=True
            )
        ).all():
            row, column = np.argwhere(~same)[0]
            raise InputError(
                f"{first} and {name} are of different data: see {model.columns[column]} on "
                f"{day_text(days[row])}."
            )


def _scores(scores: Mapping[str, pd.DataFrame], where: str) -> Iterator[Measure]:
    """A log score is a sum over series, so only days on which every run `scored` as many can be
    compared.
    """
    counts = pd.concat([table["scored"] for table in scores.values()], axis=1, join="inner")
    alike = counts.index[counts.nunique(axis=1) == 1]
    if len(alike) < len(counts):
        warn(
            f"On {len(counts) - len(alike)} of {len(counts)} days the runs score different "
            "series, so their log scores leave those days out."
        )
    for column, title in (
        ("total", "log score"),
        ("composite_per_pair", "composite log score a pair"),
    ):
        yield (
            f"{title}, {where}",
            {name: table.loc[alike, column] for name, table in scores.items() if column in table},
            1,
        )


def _of_fits(fits: Mapping[str, FittedModel]) -> Iterator[Measure]:
    _require_same({name: fit.returns for name, fit in fits.items()})
    unseen = min(len(fit.history.copula_scores) for fit in fits.values())
    scores = {
        name: updating.log_score(fit).assign(scored=fit.uniforms.count(axis=1))
        for name, fit in fits.items()
    }
    if unseen:
        scores = {
            name: table.iloc[-len(fits[name].history.copula_scores) :]
            for name, table in scores.items()
        }
    yield from _scores(scores, "out of sample" if unseen else "in sample")


def _of_backtests(runs: Mapping[str, BacktestResult]) -> Iterator[Measure]:
    _require_same({name: run.returns for name, run in runs.items()})
    if len({run.info["settings"]["backtest"]["horizon"] for run in runs.values()}) > 1:
        raise InputError("These backtests have different horizons.")
    rows = {name: run.forecasts.set_index("target") for name, run in runs.items()}
    scores = {}
    for name, table in rows.items():
        days = table[~table.index.duplicated()]
        composite = "composite_log_score" in days
        score = (
            days["composite_log_score"]
            if composite
            else days["copula_log_score"] + days["margins_log_score"]
        )
        scores[name] = score.to_frame("composite_per_pair" if composite else "total").assign(
            scored=days["scored"]
        )
    yield from _scores(scores, "out of sample")
    for level in sorted(set.intersection(*(set(table["level"]) for table in rows.values()))):
        at = {name: table[table["level"] == level] for name, table in rows.items()}
        realized = pd.concat([table["realized"] for table in at.values()], axis=1, join="inner")
        if not np.allclose(realized, realized.iloc[:, :1]):
            warn("These backtests hold different portfolios, so their VaR losses are not compared.")
            return
        for title, loss in (
            ("quantile loss", forecast_tests.quantile_loss),
            ("joint loss", forecast_tests.joint_loss),
        ):
            yield f"{title} at {level:g}", {name: loss(table) for name, table in at.items()}, -1


def compare(runs: Mapping[str, Any] | Sequence[Any]) -> pd.DataFrame:
    """Rank fits, or backtests, of the same data: a list or a dict by name, of objects or folders.

    Each `measure` has a row for each `run`, with its `mean` over the `days` that all share, its
    `rank`, and Diebold and Mariano's test against the best. Fits are scored on the days that
    `update` added if all have some. Composite scores are ranked only among themselves.
    """
    if not isinstance(runs, Mapping):
        runs = {
            str(run) if isinstance(run, str | os.PathLike) else f"run {i + 1}": run
            for i, run in enumerate(runs)
        }
    opened: dict[str, Any] = {
        name: load(run) if isinstance(run, str | os.PathLike) else run for name, run in runs.items()
    }
    kinds = [
        kind
        for kind in (FittedModel, BacktestResult)
        if all(isinstance(run, kind) for run in opened.values())
    ]
    if len(opened) < 2 or not kinds:
        raise InputError("A comparison needs two or more fits, or two or more backtests.")
    rows = []
    for measure, values, sign in (_of_fits if FittedModel in kinds else _of_backtests)(opened):
        if not values:
            continue
        days = pd.concat(values, axis=1, join="inner").dropna()
        if days.empty:
            raise InputError(f"These runs share no day to compare their {measure} on.")
        order = (-sign * days.mean()).sort_values(kind="stable").index
        for rank, name in enumerate(order, 1):
            test = forecast_tests.diebold_mariano((days[name] - days[order[0]]).to_numpy())
            rows.append(
                (measure, name, rank, days[name].mean(), len(days), test.statistic, test.p_value)
            )
    return pd.DataFrame(
        rows, columns=["measure", "run", "rank", "mean", "days", "dm_statistic", "dm_p_value"]
    )
