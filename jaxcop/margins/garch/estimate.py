"""Fit a GARCH-family margin to every series of a panel."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis
from jaxcop.inference.truth import true_values, truth_table
from jaxcop.margins import bounds
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.garch.fitted import GarchFit
from jaxcop.margins.garch.joint import JointMargins
from jaxcop.margins.garch.pure import PureGarch
from jaxcop.margins.garch.settings import Garch
from jaxcop.margins.garch.structure import Structure
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics.arrays import AnyArray

_SHARED = {"mu": 5e-4, "phi1": -0.02, "nu": 7.0, "gamma": -0.1}
_TYPICAL = {
    "garch": {"omega": 4e-6, "alpha": 0.08, "beta": 0.9},
    "gjr": {"omega": 4e-6, "alpha": 0.03, "leverage": 0.1, "beta": 0.9},
    "egarch": {"omega": -0.25, "alpha": 0.15, "leverage": -0.07, "beta": 0.97},
}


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
        """Margins that start at their long-run mean and variance. Empirical innovations are
        normal.
        """
        structure = Structure.of(self.spec)
        typical = self.spec.typical(names, _SHARED | _TYPICAL[self.spec.model])
        values = true_values("margins", typical, given)
        bounds.require_within(values, structure.ranges)
        vector = np.stack(list(values.values()))
        at = structure.split(vector)[0]
        slack = 1 - structure.persistence(vector)
        if not ((slack > 0) & (np.abs(at.phi.sum(0)) < 1)).all():
            raise InputError(
                "The margins' true parameters must give a positive, stationary variance and mean."
            )
        level = at.omega / slack
        news = 0 * level if structure.exponential else level
        lags = zip(
            (at.mu / (1 - at.phi.sum(0)), news, news / 2, level),
            (at.phi, at.alpha, at.leverage, at.beta),
            strict=True,
        )
        state: list[AnyArray] = [np.broadcast_to(value, (1, *like.shape)) for value, like in lags]
        state[0] = np.pad(state[0], ((0, 0), (0, structure.ma), (0, 0)))
        fit = GarchFit(self.spec, tuple(names), vector[None], garch.State(*state))
        rows = {name: (Axis("series", names), value) for name, value in values.items()}
        return fit, truth_table("margins", rows)
