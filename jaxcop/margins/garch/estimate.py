"""Fit a GARCH-family margin to every series of a panel."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.garch.example import example
from jaxcop.margins.garch.fitted import GarchFit
from jaxcop.margins.garch.joint import JointMargins
from jaxcop.margins.garch.pure import PureGarch
from jaxcop.margins.garch.settings import Garch


class Estimator(MarginEstimator[Garch]):
    """Maximum likelihood or NUTS, for each series on its own."""

    def pure(self, names: Sequence[str], inference: Inference) -> PureGarch:
        """The fit as pure functions."""
        return PureGarch(self.spec, names, inference)

    def problem(self, returns: np.ndarray, names: Sequence[str], job: Job) -> JointMargins:
        """The log density and all that goes with it, to be sampled with the copula's."""
        return JointMargins(self.spec, returns, names, job)

    def example(
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
    ) -> tuple[GarchFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
