"""A finished backtest and a finished study."""

import os
from dataclasses import dataclass

import pandas as pd

from jaxcop.core.schema import Level
from jaxcop.report import notebook
from jaxcop.runs import folders
from jaxcop.runs.backtests import BacktestResult
from jaxcop.runs.studies import StudyResult
from jaxcop.study import engine
from jaxcop.study.design import Design


def report(run: BacktestResult | StudyResult, path: str | os.PathLike[str] | None = None) -> str:
    """Describe the run on one self-contained HTML page.

    Parameters
    ----------
    path : str or path-like, optional
        A file to write the page to as well. Only an earlier report is replaced.

    Returns
    -------
    str
        The text of the page, which needs no other file.
    """
    from jaxcop.report import backtest_page, page, study_page  # Matplotlib is slow to load

    built = study_page.build(run) if isinstance(run, StudyResult) else backtest_page.build(run)
    return page.deliver(built, path)


class Backtest(BacktestResult):
    """A finished backtest, from `Model.backtest` or `jaxcop.load`.

    The tables, tests and wealth are those of the main portfolio. `backtest[name]` is the `Backtest`
    of any one of the `strategies`.

    Attributes
    ----------
    forecasts : DataFrame
        A row for each `target` day and tail probability `level`, with the `origin` day on which it
        was forecast. `var` (the value at risk) and `cvar` (the expected shortfall) are positive
        losses, `sd` is the forecast standard deviation, and `realized` is the portfolio's return.
        The model's forecasts also have their log scores. Those of uniforms have nothing else. For
        holdings in money, the losses, `sd` and `realized` are in money.
    weights : DataFrame
        The weights, or the amounts of money, after each rebalancing, dates by assets.
    frozen : DataFrame or None
        Each `origin` and `asset` that a rebalancing could not trade, for want of a price.
    failures : DataFrame
        The `first` and `last` target of each window that failed, and its `error`.
    returns : DataFrame
        The log returns from the first origin to the last target.
    strategies : list of str
        The names of the model's portfolios and of the baselines, with the main one first.
    warnings : list of str
        The warnings about any part of the backtest.
    info : dict
        The settings, versions, timings and warnings.
    """

    save = folders.save
    report = report
    _repr_html_ = notebook.of_backtest


@dataclass(frozen=True, eq=False, repr=False)
class Study(StudyResult):
    """A finished simulation study, from `Model.study` or `jaxcop.load`.

    Each table starts with a column for each key of any grid, and `estimator` if any were named.

    Attributes
    ----------
    estimates : DataFrame
        A row for each `replication` and free `parameter` and `label`, with its `truth`, `estimate`,
        `sd`, 95% interval (`lower` and `upper`) and `r_hat`. `rank` is the share of the posterior
        draws below the truth, or its normal approximation.
    statistics : DataFrame or None
        A row for each `replication` and `statistic`, with its `value` and any `truth`.
    graphs : DataFrame or None
        Where graphs were learnt, each replication's `Fit.network` edges beside the `truth`.
    failures : DataFrame
        Each `replication` that failed, and its `error`.
    warnings : list of str
        The warnings about any part of the study.
    info : dict
        The settings, versions, timings and warnings.
    """

    _design: Design | None = None

    save = folders.save
    report = report
    _repr_html_ = notebook.of_study

    def panel(self, replication: int, **cell: Level) -> pd.DataFrame:
        """Simulate again the panel that every estimator saw in one replication.

        Parameters
        ----------
        replication : int
            Its number, counted from 1.
        **cell
            A value for each key of the grid. A parameter's name needs a dict, as in
            `panel(3, days=500, **{"copula.nu": 8})`.

        Returns
        -------
        DataFrame
            Decimal log returns (uniforms, for a model without margins), days by series.

        Raises
        ------
        InputError
            If another version of jaxcop made the study, or it was loaded and its truth is a
            function.
        """
        return engine.panel(self.info, self._design, replication, cell)
