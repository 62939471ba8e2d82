"""The settings of the GARCH family."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field

from jaxcop.component import Arrays
from jaxcop.margins.base import Filtered, Margin

if TYPE_CHECKING:
    import pandas as pd

    from jaxcop.estimates import Estimates
    from jaxcop.job import Job
    from jaxcop.margins.garch.estimate import Problem
    from jaxcop.margins.garch.fitted import GarchFit


class Garch(Margin):
    """An AR(`ar`) mean and a GARCH variance with `p` lagged shocks and `q` lagged variances.

    `dist` is the innovations' distribution; `empirical` fits by normal quasi-likelihood and then
    uses the residuals' own. `method` is maximum likelihood with robust standard errors, or NUTS.
    """

    model = "garch"

    ar: int = Field(1, ge=0, le=20)
    p: int = Field(1, ge=1, le=10)
    q: int = Field(1, ge=0, le=10)
    dist: Literal["t", "normal", "skew-t", "empirical"] = "t"
    method: Literal["mle", "mcmc"] = "mle"
    nu_prior: Literal["gamma", "half-cauchy"] | None = None
    """When sampled. The default is `half-cauchy` in a joint fit, and otherwise `gamma`."""

    @property
    def allows_joint(self) -> bool:
        """Ranks have no gradient."""
        return self.dist != "empirical"

    @property
    def fewest_days(self) -> int:
        """Ten observations for each coefficient."""
        return 10 * (2 + self.ar + self.p + self.q)

    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> tuple[GarchFit, Filtered, Estimates]:
        """Estimate every series, and filter the sample."""
        from jaxcop.margins.garch.estimate import estimate

        return estimate(self, returns, names, job)

    def problem(self, returns: np.ndarray, names: Sequence[str], job: Job) -> Problem:
        """The log density and all that goes with it, to be sampled with the copula's."""
        from jaxcop.margins.garch.estimate import Problem

        return Problem(self, returns, names, job)

    def restore(self, names: Sequence[str], arrays: Arrays) -> GarchFit:
        """The fit that was saved as `arrays`."""
        from jaxcop.margins.garch.fitted import GarchFit

        return GarchFit(self, names, arrays)

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[GarchFit, pd.DataFrame]:
        """Margins like those of daily stock returns."""
        from jaxcop.margins.garch.example import example

        return example(self, names, given)


class Gjr(Garch):
    """Like `Garch`, with `leverage` added to `alpha` after a negative shock."""

    model = "gjr"


class Egarch(Garch):
    """Like `Garch`, for the log variance and with `leverage` times the standardised shock."""

    model = "egarch"
