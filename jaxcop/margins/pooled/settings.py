"""The settings of pooled margins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field

from jaxcop.margins.settings import Parametric

SHARED = ("a_common", "leverage", "b_common", "a", "b")


class Pooled(Parametric):
    """t margins that share a volatility factor with leverage, their dynamics, and a prior for their
    tails.

    Each series' level of volatility follows its past with a `half_life` in days. `mean_prior` is
    the prior sd of its mean, as a share of its daily sd. `damping` is the share that is taken off
    the estimate of `a`, a series' reaction to its own shocks, which steadies optimal weights.
    `fixed` holds parameters, and `priors` replaces the normal priors that penalise the likelihood.
    """

    model = "pooled"
    meanings: ClassVar[Mapping[str, str]] = {
        "a_common": "reaction of the shared volatility",
        "leverage": "extra reaction to a falling market",
        "b_common": "persistence of the shared volatility",
        "a": "reaction to a series' own shock",
        "b": "persistence of its own volatility",
        "mu": "mean daily return",
        "nu": "degrees of freedom (few: fat tails)",
    }

    half_life: float = Field(250.0, ge=10, le=100_000)
    mean_prior: float = Field(0.01, gt=0, le=10)
    damping: float = Field(0.0, ge=0, le=1)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        return (*SHARED, "mu", "nu")

    @property
    def fewest_days(self) -> int:
        """The days that a series' starting variance is taken from."""
        return 40
