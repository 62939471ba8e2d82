"""The settings of the GARCH family."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from jaxcop.margins.settings import Margin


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


class Gjr(Garch):
    """Like `Garch`, with `leverage` added to `alpha` after a negative shock."""

    model = "gjr"


class Egarch(Garch):
    """Like `Garch`, for the log variance and with `leverage` times the standardised shock."""

    model = "egarch"
