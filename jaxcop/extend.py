"""What a copula or a margin from outside jaxcop is written with.

A model is three classes: its settings, its estimator and its fit. Once they are registered, it can
be fitted, saved, loaded, forecast and backtested like any other.
"""

from jaxcop.copulas.estimator import CopulaEstimator, Sample
from jaxcop.copulas.fitted import CopulaFit
from jaxcop.copulas.registry import COPULAS
from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError
from jaxcop.inference.estimates import Estimates, from_draws, from_optimum
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis
from jaxcop.inference.pure import Panel, PureFit
from jaxcop.inference.truth import true_values, truth_table
from jaxcop.margins.estimator import MarginEstimator, MarginStage
from jaxcop.margins.fitted import Filtered, MarginFit
from jaxcop.margins.registry import MARGINS
from jaxcop.margins.settings import Margin

__all__ = [
    "Axis",
    "Copula",
    "CopulaEstimator",
    "CopulaFit",
    "Estimates",
    "Executor",
    "Filtered",
    "Job",
    "Margin",
    "MarginEstimator",
    "MarginFit",
    "MarginStage",
    "Panel",
    "PureFit",
    "Sample",
    "from_draws",
    "from_optimum",
    "register",
    "true_values",
    "truth_table",
]


def register(settings: type[Copula | Margin], estimator: type, fitted: type) -> None:
    """Make a copula or a margin known by the name `settings.model`, in this process.

    A saved run holds the model's name and numbers, and no code. So register the model before you
    load such a run, and on each worker of a cluster.

    Parameters
    ----------
    settings : type
        A subclass of `Copula` or of `Margin`.
    estimator : type
        A subclass of `CopulaEstimator` or of `MarginEstimator`, to match.
    fitted : type
        A subclass of `CopulaFit` or of `MarginFit`, to match.

    Raises
    ------
    InputError
        If a class has the wrong base, or another model already has the name.
    """
    bases: tuple[type, ...] = Margin, MarginEstimator, MarginFit
    if issubclass(settings, Copula):
        bases = Copula, CopulaEstimator, CopulaFit
    for kind, base in zip((settings, estimator, fitted), bases, strict=True):
        if not issubclass(kind, base):
            raise InputError(f"{kind.__name__} must be a subclass of extend.{base.__name__}.")
    if issubclass(settings, Copula):
        COPULAS.add(settings, estimator, fitted)
    else:
        MARGINS.add(settings, estimator, fitted)
