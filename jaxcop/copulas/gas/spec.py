"""The settings of the GAS one-factor copula and of its static case."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from jaxcop.component import Arrays
from jaxcop.copulas.base import Copula
from jaxcop.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxcop.copulas.gas.fitted import GasFit
    from jaxcop.estimates import Estimates
    from jaxcop.job import Job
    from jaxcop.schema import Inference

_FEWEST_FOR_HMC = 20
_SHAPES = {"gaussian": (), "t": ("nu",), "skew-t": ("nu", "gamma")}


class GasFactor(Copula):
    """One latent factor, with loadings that follow the score of the conditional density.

    Each group has its own reaction `a`, persistence `b`, degrees of freedom `nu` and skewness
    `gamma`. The long-run state `f_c` (the loading is tanh(f / 2)) belongs to each series or, with
    `block_equal`, to each group. Without `groups` all series form one.

    `sector_factors` gives each group a latent factor too, on which what the market leaves loads by
    tanh(h / 2). That state is the constant `h_c` or, with `sector_dynamic`, moves by `a_sector` and `b_sector`.
    `extra_factors` adds that many more, with constant loadings `w`, for dependence across the groups.
    """

    model = "gas"
    methods = ("nuts", "hmc", "gibbs")
    dynamic: ClassVar[bool] = True

    family: Literal["t", "gaussian", "skew-t"] = "t"
    block_equal: bool = False
    sector_factors: bool = False
    sector_dynamic: bool = False
    extra_factors: int = Field(default=0, ge=0, le=12)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        sectors = ("h_c", "a_sector", "b_sector")[
            : self.sector_factors * (1 + 2 * self.sector_dynamic)
        ]
        moving, extra = ("a", "b") * self.dynamic, ("w",) * (self.extra_factors > 0)
        return (*moving, *_SHAPES[self.family], "f_c", *sectors, *extra)

    @property
    def remedy(self) -> str:
        """More factors, or better groups."""
        if self.sector_factors:
            return "More copula.extra_factors, finer groups (data.groups=auto) or copula.model=dcc may help."
        return "Set copula.sector_factors=true" + (
            "." if self.groups else ", with data.groups (a file, or auto)."
        )

    def method(self, inference: Inference, series: int) -> str:
        """Many series take HMC by default. The paper's Gibbs scheme has one factor."""
        if self.sector_factors and inference.method == "gibbs":
            raise InputError("copula.sector_factors needs inference.method=nuts or hmc.")
        if inference.method is None and series >= _FEWEST_FOR_HMC:
            return "hmc"
        return super().method(inference, series)

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """Extra factors add their loadings' draws, and a few copies of their information matrix."""
        from jaxcop.copulas.gas.extra import MOST_LOADINGS

        count = self.extra_factors * len(names)
        draws = 8 * inference.chains * (inference.draws or 1000) * count
        matrices = 5 * (count + len(names)) ** 2 * (0 < count <= MOST_LOADINGS)
        return super().memory(days, names, inference) + 8.0 * (draws + matrices)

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
