"""The settings of the stochastic-volatility margin."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field

from jaxcop.component import Arrays, Names
from jaxcop.margins.base import Filtered, Margin

if TYPE_CHECKING:
    import pandas as pd

    from jaxcop.estimates import Estimates
    from jaxcop.job import Job
    from jaxcop.margins.sv.fitted import SvFit


class StochasticVolatility(Margin):
    """A mean with `ar` lags and any `covariates`, and a latent AR(1) log variance, by particle Gibbs.

    With `leverage`, today's error is correlated with the step to tomorrow's log variance. Uniforms
    come from a filter with `filter_particles` particles, at the posterior mean.
    """

    model = "sv"

    ar: int = Field(1, ge=0, le=20)
    dist: Literal["t", "normal", "skew-t"] = "t"
    method: Literal["mcmc"] = "mcmc"
    leverage: bool = True
    covariates: Names = Field(default_factory=list, max_length=20)
    particles: int = Field(8, ge=2, le=4096)
    resample_every: int = Field(4, ge=1, le=1000)
    filter_particles: int = Field(4096, ge=32, le=1_000_000)

    @property
    def coefficients(self) -> list[str]:
        """The names of the mean's parameters."""
        return [
            "mu",
            *(f"phi{lag + 1}" for lag in range(self.ar)),
            *(f"beta_{name}" for name in self.covariates),
        ]

    @property
    def fewest_days(self) -> int:
        """Ten observations for each coefficient."""
        return 10 * (3 + len(self.coefficients))

    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> tuple[SvFit, Filtered, Estimates]:
        """Estimate every series, and filter the sample."""
        from jaxcop.margins.sv.estimate import estimate

        return estimate(self, returns, names, job, covariates)

    def restore(self, names: Sequence[str], arrays: Arrays) -> SvFit:
        """The fit that was saved as `arrays`."""
        from jaxcop.margins.sv.fitted import SvFit

        return SvFit(self, names, arrays)

    def example(self, names: Sequence[str], given: Mapping[str, Any]) -> tuple[SvFit, pd.DataFrame]:
        """Margins like those of daily stock returns."""
        from jaxcop.margins.sv.example import example

        return example(self, names, given)
