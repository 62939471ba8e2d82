"""Ranking fits or backtests of the same data, or the strategies of one backtest."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcop.backtest import ranking
from jaxcop.backtest.ranking import Row
from jaxcop.core.errors import InputError, listed, warn
from jaxcop.data.checks import day_text
from jaxcop.model import scoring, summaries
from jaxcop.model.fitted import FittedModel
from jaxcop.risk import forecast_tests
from jaxcop.runs.backtests import BacktestResult, described, of_uniforms, separately
from jaxcop.runs.folders import load
from jaxcop.runs.studies import StudyResult

Run = FittedModel | BacktestResult
Folder = str | os.PathLike[str]
Measure = tuple[str, dict[str, pd.Series], int]
"""A name, each run's values by day, and 1 if more is better or else -1."""
_SCORES = {"total": "log score", "composite_per_pair": "composite log score a pair"}
_LOSSES = {"quantile loss": forecast_tests.quantile_loss, "joint loss": forecast_tests.joint_loss}


def _require_same(tables: Mapping[str, pd.DataFrame]) -> None:
    (first, model), *others = tables.items()
    for name, table in others:
        if set(table.columns) != set(model.columns):
            raise InputError(
                f"{first} and {name} are of different series: "
                f"{listed(sorted(set(table.columns) ^ set(model.columns)))}."
            )
        days = model.index.intersection(table.index)
        same = np.isclose(model.loc[days], table.loc[days, model.columns], 0, 1e-9, equal_nan=True)
        if not same.all():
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
    for column, title in _SCORES.items():
        own = {name: table.loc[alike, column] for name, table in scores.items() if column in table}
        yield f"{title}, {where}", own, 1


def _of_fits(fits: Mapping[str, FittedModel]) -> Iterator[Measure]:
    _require_same({name: fit.returns for name, fit in fits.items()})
    unseen = min(len(fit.history.copula_scores) for fit in fits.values())
    scores = {
        name: scoring.log_score(fit).assign(scored=fit.uniforms.count(axis=1))
        for name, fit in fits.items()
    }
    if unseen:
        scores = {
            name: table.iloc[-len(fits[name].history.copula_scores) :]
            for name, table in scores.items()
        }
    yield from _scores(scores, "out of sample" if unseen else "in sample")


def _daily_scores(forecasts: pd.DataFrame) -> pd.DataFrame:
    """A backtest's log scores by target, named as a fit's are."""
    days = forecasts.drop_duplicates("target").set_index("target")
    if "composite_log_score" in days:
        return days.rename(columns={"composite_log_score": "composite_per_pair"})
    return days.assign(total=days["copula_log_score"] + days["margins_log_score"])


def _of_backtests(runs: Mapping[str, BacktestResult]) -> Iterator[Measure]:
    _require_same({name: run.returns for name, run in runs.items()})
    if len({run.info["settings"]["backtest"]["horizon"] for run in runs.values()}) > 1:
        raise InputError("These backtests have different horizons.")
    scores = {  # a baseline has no density
        name: _daily_scores(run.forecasts)
        for name, run in runs.items()
        if "scored" in run.forecasts
    }
    if scores:
        yield from _scores(scores, "out of sample")
    if not any(map(of_uniforms, runs.values())):
        yield from _losses(runs)


def _losses(runs: Mapping[str, BacktestResult], of: str = "") -> Iterator[Measure]:
    rows = {name: run.forecasts.set_index("target") for name, run in runs.items()}
    for level in sorted(set.intersection(*(set(table["level"]) for table in rows.values()))):
        at = {name: table[table["level"] == level] for name, table in rows.items()}
        realized = pd.concat([table["realized"] for table in at.values()], axis=1, join="inner")
        if not np.allclose(realized, realized.iloc[:, :1]):
            warn("These backtests hold different portfolios, so their VaR losses are not compared.")
            return
        for title, loss in _LOSSES.items():
            losses = {name: loss(table) for name, table in at.items()}
            yield f"{title} at {level:g}{of}", losses, -1


def _by_loss(measures: Iterable[Measure]) -> Iterator[Row]:
    for measure, values, sign in measures:
        if values:
            yield from ranking.by_mean(measure, values, sign)


def _of_strategies(backtest: BacktestResult) -> Iterator[Row]:
    """The portfolios by their results, and then the forecasts of each by their losses."""
    each = separately(backtest)
    strategies = [one for one in described(backtest) if one.name in each]
    chosen = {one.name: each[one.name] for one in strategies if not one.follows}
    yield from ranking.by_results(chosen)
    for name, run in chosen.items():
        baselines = {
            one.name: each[one.name] for one in strategies if one.follows and one.against == name
        }
        if baselines:
            yield from _by_loss(_losses({name: run} | baselines, f", {name}"))


def _criteria(fit: FittedModel) -> dict[str, float | str]:
    criteria = fit.copula.criteria()
    composite = any(name.startswith("composite") for name in criteria)
    prefix = "composite_" if composite else ""
    return {
        **{name: criteria.get(prefix + name, np.nan) for name in ("aic", "bic")},
        "dic": summaries.deviance_criterion(fit, criteria),
        "likelihood": "composite" if composite else fit.copula.likelihood,
    }


def _rows(runs: Mapping[str, Run | StudyResult]) -> list[Row]:
    fits = {name: run for name, run in runs.items() if isinstance(run, FittedModel)}
    backtests = {name: run for name, run in runs.items() if isinstance(run, BacktestResult)}
    if len(fits) == len(runs) > 1:
        return list(_by_loss(_of_fits(fits)))
    if len(backtests) == len(runs) > 1:
        rows = list(_by_loss(_of_backtests(backtests)))
        if any(map(of_uniforms, backtests.values())):
            return rows
        return [*rows, *ranking.by_results(backtests)]
    if len(backtests) == len(runs) == 1 and (only := next(iter(backtests.values()))).others:
        return list(_of_strategies(only))
    raise InputError(
        "A comparison needs two or more fits, or two or more backtests, or one backtest with "
        "several portfolios or baselines."
    )


def compare(
    runs: Mapping[str, Run | Folder] | Sequence[Run | Folder] | BacktestResult | Folder,
) -> pd.DataFrame:
    """Rank fits, or backtests, of the same data.

    Fits are ranked by their log score, which is the log of the predictive density at each day's
    returns. They are scored on the days that `Fit.update` added if all have some, and otherwise in
    sample, which flatters larger models. Composite scores, which average over pairs of series, are
    ranked only among themselves.

    Backtests are ranked by their log score out of sample and, if they hold the same portfolio, by
    the losses of their risk forecasts. Those that earn different returns are also ranked by
    volatility, turnover, return and Sharpe ratio. One backtest alone has its strategies ranked.

    Parameters
    ----------
    runs : list, dict, Backtest or path
        Two or more fits, or two or more backtests, as objects or folders, in a list or in a dict by
        name. Or else one backtest that has several portfolios or baselines.

    Returns
    -------
    DataFrame
        A row for each `measure` and `run`, with its `rank` (1 is the best) and its `mean` over the
        `days` that all share. For a measure of results, `mean` is the yearly figure.

        `dm_statistic` and `dm_p_value` are Diebold and Mariano's test that the run does as well as
        the best; for the volatility and the Sharpe ratio they are Ledoit and Wolf's tests.
        `mcs_p_value` is the run's p-value in the model confidence set: the runs above 0.1 make up a
        set that holds the best with 90% confidence.

        Fits also have their copula's Akaike, Bayesian and deviance information criteria, `aic`,
        `bic` and `dic`, and the kind of `likelihood` behind them. Compare those only between fits
        with the same margins and the same kind of likelihood.

    Raises
    ------
    InputError
        If there are too few runs, or they differ in kind, in data or in horizon.

    Examples
    --------
    >>> constant = jc.Model(model.margins, jc.copulas.Dcc(dynamics="constant"))
    >>> rival = constant.fit(returns.iloc[:500], method="mle", progress=False)
    >>> table = jc.compare({"dcc": fit, "constant": rival})
    >>> table[["measure", "run", "rank", "days"]]
                    measure       run  rank  days
    0  log score, in sample       dcc     1   500
    1  log score, in sample  constant     2   500
    """
    if isinstance(runs, str | os.PathLike | BacktestResult | FittedModel):
        runs = [runs]
    if not isinstance(runs, Mapping):
        runs = {
            str(run) if isinstance(run, str | os.PathLike) else f"run {i + 1}": run
            for i, run in enumerate(runs)
        }
    opened = {
        name: load(run) if isinstance(run, str | os.PathLike) else run for name, run in runs.items()
    }
    table = pd.DataFrame(_rows(opened), columns=list(Row._fields))
    criteria = [_criteria(run) for run in opened.values() if isinstance(run, FittedModel)]
    return table.join(pd.DataFrame(criteria, list(opened)), on="run") if criteria else table
