"""Opening a run's folder."""

import os
from typing import Any

from jaxcop.api.model import as_fit
from jaxcop.api.results import Backtest, Study
from jaxcop.model.fitted import FittedModel
from jaxcop.runs import folders
from jaxcop.runs.backtests import BacktestResult


def load(path: str | os.PathLike[str]) -> Any:
    """The `Fit`, `Backtest` or `Study` in a folder.

    It holds only numbers and text, so no code from it can run.
    """
    run = folders.load(path)
    if isinstance(run, FittedModel):
        return as_fit(run)
    return (Backtest if isinstance(run, BacktestResult) else Study)(**vars(run))
