"""The settings of the dynamic-correlation copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field

from jaxcop.component import Arrays
from jaxcop.copulas.base import Copula
from jaxcop.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxcop.copulas.dcc.fitted import DccFit
    from jaxcop.copulas.dcc.problem import Problem
    from jaxcop.estimates import Estimates
    from jaxcop.job import Job
    from jaxcop.schema import Inference

# With more series, every long-run correlation is too many parameters for NUTS to be quick.
_MOST_SAMPLED = 4
# With more series, the full likelihood is slow and biases `a` towards 0 (Pakel and others, 2021).
_MOST_FULL = 30
_DYNAMICS = {"tse-tsui": ("a", "b"), "dcc": ("a", "b"), "adcc": ("a", "b", "g"), "constant": ()}


class Dcc(Copula):
    """A t or Gaussian copula whose whole correlation matrix moves.

    It reverts to the long-run correlations `rho`, reacts to news by `a` (and to joint losses by `g`
    as well, in the `adcc`), and persists by `b`. For `tse-tsui` the news is the correlation of the
    last `window` days. With `targeting`, `rho` is the sample's, shrunk towards equal correlations.
    Settings left as None are chosen by the number of series.
    """

    model = "dcc"
    methods = ("nuts", "mle")

    family: Literal["t", "gaussian"] = "t"
    dynamics: Literal["tse-tsui", "dcc", "adcc", "constant"] = "tse-tsui"
    window: int = Field(5, ge=2, le=250)
    targeting: bool | None = None
    shrinkage: float | None = Field(None, ge=0, le=1)
    likelihood: Literal["full", "composite"] | None = None
    pairs: int = Field(5000, ge=1)
    """The most pairs in the composite likelihood."""

    @property
    def allows_joint(self) -> bool:
        """Its density is differentiable in the uniforms."""
        return True

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        return (*_DYNAMICS[self.dynamics], *["nu"] * (self.family == "t"), "rho")

    def method(self, inference: Inference, series: int) -> str:
        """NUTS for a few series, and otherwise maximum likelihood."""
        small = inference.joint or (series <= _MOST_SAMPLED and self.likelihood != "composite")
        method = super().method(inference, series) if inference.method or small else "mle"
        if method == "nuts" and self.likelihood == "composite":
            raise InputError(
                "A composite likelihood gives no posterior. Use inference.method=mle, or copula.likelihood=full."
            )
        if method == "mle" and inference.joint:
            raise InputError(
                "inference.joint samples one posterior, so it needs inference.method=nuts."
            )
        if method == "mle" and "rho" in self.priors:
            raise InputError("copula.priors.rho needs inference.method=nuts.")
        return method

    def settled(self, series: int, method: str) -> Dcc:
        """These settings, with the choices that depend on size made."""
        own_rho = "rho" in self.fixed or "rho" in self.priors
        targeting = (
            series > _MOST_SAMPLED and not own_rho if self.targeting is None else self.targeting
        )
        if targeting and own_rho:
            raise InputError(
                "With copula.targeting, rho is the sample's: it can have no prior and cannot be fixed."
            )
        large = series > _MOST_FULL and method == "mle"
        return self.replace(
            targeting=targeting, likelihood=self.likelihood or ("composite" if large else "full")
        )

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        from jaxcop.copulas.dcc.structure import parameters

        super().check(names)
        parameters(self.settled(len(names), "mle"), names)

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """The full likelihood's gradient keeps a few matrices for each day."""
        full = self.settled(len(names), inference.method or "mle").likelihood == "full"
        return super().memory(days, names, inference) + 8.0 * len(names) ** 2 * (
            8 * days * full + 60 + 3 * (inference.kept or self.kept)
        )

    def compile_ahead(self, days: int, names: Sequence[str], inference: Inference) -> None:
        """Compile the likelihood, on made-up scores."""
        from jaxcop.copulas.dcc.optimum import compile_for
        from jaxcop.job import Job

        if inference.method == "mle":
            scores = np.random.default_rng(0).standard_normal((days, len(names)))
            compile_for(self.problem(scores, names, Job(inference)))

    def fit(
        self, scores: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> tuple[DccFit, Estimates]:
        """Sample the posterior, or maximise the likelihood."""
        from jaxcop.copulas.dcc.estimate import estimate

        return estimate(self.problem(scores, names, job), job)

    def problem(self, scores: np.ndarray, names: Sequence[str], job: Job) -> Problem:
        """The log density and all that goes with it, to be sampled alone or with the margins'."""
        from jaxcop.copulas.dcc.problem import Problem

        return Problem(self, scores, names, job)

    def restore(self, names: Sequence[str], arrays: Arrays) -> DccFit:
        """The fit that was saved as `arrays`."""
        from jaxcop.copulas.dcc.fitted import DccFit

        return DccFit(self, names, arrays)

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[DccFit, pd.DataFrame]:
        """The copula at the values of the paper's simulation."""
        from jaxcop.copulas.dcc.example import example

        return example(self, names, given)
