"""The settings of the GAS one-factor copula and of its static case."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field

from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference

_SHAPES = {"gaussian": (), "t": ("nu",), "skew-t": ("nu", "gamma")}


class GasFactor(Copula):
    """One latent factor, with loadings that follow the score of the conditional density.

    Each group has its own reaction `a`, persistence `b`, degrees of freedom `nu` and skewness
    `gamma`. The long-run state `f_c` (the loading is tanh(f / 2)) belongs to each series or, with
    `block_equal`, to each group. Without `groups` all series form one.

    `sector_factors` gives each group a latent factor too, on which what the market leaves loads by
    tanh(h / 2). That state is the constant `h_c` or, with `sector_dynamic`, moves by `a_sector` and
    `b_sector`. `extra_factors` adds that many more, with constant loadings `w`, for dependence
    across the groups.
    """

    model = "gas"
    meanings: ClassVar[Mapping[str, str]] = {
        "a": "reaction of the loadings to news",
        "b": "persistence of the loadings",
        "nu": "degrees of freedom (few: fat tails)",
        "gamma": "skewness (negative: joint falls)",
        "f_c": "long-run pull of the market factor",
        "h_c": "long-run pull of the group's factor",
        "a_sector": "reaction of the group loadings",
        "b_sector": "persistence of the group loadings",
        "w": "loading on an extra factor",
    }
    methods = ("hmc", "nuts", "gibbs", "variational")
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
        moving = ("a", "b") * self.dynamic
        extra = ("w",) * (self.extra_factors > 0)
        return (*moving, *_SHAPES[self.family], "f_c", *sectors, *extra)

    @property
    def residual_advice(self) -> str:
        """More factors, or better groups."""
        if self.sector_factors:
            return (
                "More copula.extra_factors, finer groups (data.groups=auto) or copula.model=dcc "
                "may help."
            )
        return "Set copula.sector_factors=true" + (
            "." if self.groups else ", with data.groups (a file, or auto)."
        )

    def method(self, inference: Inference, series: int) -> str:
        """The paper's Gibbs scheme has one factor."""
        if self.sector_factors and inference.method == "gibbs":
            raise InputError(
                "copula.sector_factors needs inference.method=nuts, hmc or variational."
            )
        return super().method(inference, series)


class StaticFactor(GasFactor):
    """The one-factor copula with constant loadings: `GasFactor` with a = b = 0."""

    model = "static"
    dynamic = False
