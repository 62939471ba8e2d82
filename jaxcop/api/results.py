"""A finished backtest and a finished study."""

import os

from jaxcop.report import notebook
from jaxcop.runs import folders
from jaxcop.runs.backtests import BacktestResult
from jaxcop.runs.studies import StudyResult


class Backtest(BacktestResult):
    """The result of `Model.backtest`, or of `load` on its folder."""

    save = folders.save
    _repr_html_ = notebook.of_backtest

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """One self-contained HTML page, also written to `path` if that is given."""
        from jaxcop.report import backtest_page, page  # Matplotlib is slow to load

        return page.deliver(backtest_page.build(self), path)


class Study(StudyResult):
    """The result of `Model.study`, or of `load` on its folder."""

    save = folders.save
    _repr_html_ = notebook.of_study

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """One self-contained HTML page, also written to `path` if that is given."""
        from jaxcop.report import page, study_page  # Matplotlib is slow to load

        return page.deliver(study_page.build(self), path)
