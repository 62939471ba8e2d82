"""Opening a run's folder."""

import os
from typing import Any

from jaxcop.api.model import as_fit
from jaxcop.api.results import Backtest, Study
from jaxcop.model.fitted import FittedModel
from jaxcop.runs import folders
from jaxcop.runs.backtests import BacktestResult


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved fit, backtest or study.

    The folder holds only numbers and text, so no code from it can run.

    Parameters
    ----------
    path : str or path-like
        A run folder, as written by `save`, by `out=` or by the command line.

    Returns
    -------
    Fit, Backtest or Study
        The run that the folder holds.

    Raises
    ------
    InputError
        If the folder holds no finished run, or a damaged one.

    Examples
    --------
    >>> fit.save("run")
    >>> again = jc.load("run")
    >>> again.returns.shape
    (500, 4)
    """
    run = folders.load(path)
    if isinstance(run, FittedModel):
        return as_fit(run)
    return (Backtest if isinstance(run, BacktestResult) else Study)(**vars(run))
