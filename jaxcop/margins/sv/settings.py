"""The settings of the stochastic-volatility margin."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field

from jaxcop.inference.settings import Names
from jaxcop.margins.settings import Parametric


class StochasticVolatility(Parametric):
    """A mean with `ar` lags and any `covariates`, and a latent AR(1) log variance, by particle
    Gibbs.

    With `leverage`, today's error is correlated with the step to tomorrow's log variance. Uniforms
    come from a filter with `filter_particles` particles, at the posterior mean. `fixed` holds
    parameters, as in `{"mu": 0}`, and `priors` replaces their priors.
    """

    model = "sv"
    meanings: ClassVar[Mapping[str, str]] = {
        "mu": "intercept of the daily mean",
        "phi": "weight of a past return in the mean",
        "beta": "weight of a covariate in the mean",
        "level": "long-run log variance",
        "persistence": "persistence of the log variance",
        "sigma2": "variance of its daily step",
        "leverage": "correlation of returns and volatility",
        "nu": "degrees of freedom (few: fat tails)",
        "gamma": "skewness (negative: large falls)",
    }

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
    def parameters(self) -> list[str]:
        """The names of the model's parameters."""
        tails = {"normal": [], "t": ["nu"], "skew-t": ["nu", "gamma"]}[self.dist]
        leverage = ["leverage"] * self.leverage
        return [*self.coefficients, "level", "persistence", "sigma2", *leverage, *tails]

    @property
    def fewest_days(self) -> int:
        """Ten observations for each coefficient."""
        return 10 * (3 + len(self.coefficients))
