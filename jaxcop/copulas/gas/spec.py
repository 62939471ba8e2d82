"""The settings of the GAS one-factor copula and of its static case."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from jaxcop.component import Arrays
from jaxcop.copulas.base import Copula

if TYPE_CHECKING:
    import pandas as pd

    from jaxcop.copulas.gas.fitted import GasFit
    from jaxcop.estimates import Estimates
    from jaxcop.job import Job

_SHAPES = {"gaussian": (), "t": ("nu",), "skew-t": ("nu", "gamma")}


class GasFactor(Copula):
    """One latent factor, with loadings that follow the score of the conditional density.

    Each group has its own reaction `a`, persistence `b`, degrees of freedom `nu` and skewness
    `gamma`. The long-run state `f_c` (the loading is tanh(f / 2)) belongs to each series or, with
    `block_equal`, to each group. Without `groups` all series form one.
    """

    model = "gas"
    methods = ("nuts", "gibbs")
    dynamic: ClassVar[bool] = True

    family: Literal["t", "gaussian", "skew-t"] = "t"
    block_equal: bool = False

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        return (*(("a", "b") if self.dynamic else ()), *_SHAPES[self.family], "f_c")

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        from jaxcop.copulas.gas.structure import Structure

        Structure(self, names).parameters()

    def fit(
        self, scores: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> tuple[GasFit, Estimates]:
        """Sample the posterior."""
        from jaxcop.copulas.gas.estimate import estimate

        return estimate(self, scores, names, job)

    def restore(self, names: Sequence[str], arrays: Arrays) -> GasFit:
        """The fit that was saved as `arrays`."""
        from jaxcop.copulas.gas.fitted import GasFit

        return GasFit(self, names, arrays)

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[GasFit, pd.DataFrame]:
        """The copula at values like those of the paper's simulation."""
        from jaxcop.copulas.gas.example import example

        return example(self, names, given)


class StaticFactor(GasFactor):
    """The one-factor copula with constant loadings: `GasFactor` with a = b = 0."""

    model = "static"
    dynamic = False
