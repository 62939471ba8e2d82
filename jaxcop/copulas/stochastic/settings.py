"""The settings of the stochastic factor and equicorrelation copulas."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field

from jaxcop.copulas.settings import Copula
from jaxcop.inference.settings import Names

SHAPES = {
    "gaussian": (),
    "t": ("nu",),
    "skew-t": ("nu", "gamma"),
    "gh": ("order", "concentration", "gamma"),
}


class Stochastic(Copula):
    """What the copulas with AR(1) states share: their families and their particle Gibbs settings.

    The paper's own scheme is `particles=100, resample_every=1, noncentred=0`.
    """

    methods = ("particle-gibbs",)
    kept = 100
    meanings: ClassVar[Mapping[str, str]] = {
        "mu": "long-run level of the loading",
        "phi": "persistence of the loading",
        "sigma2": "variance of the loading's daily step",
        "beta": "loading for each unit of a covariate",
        "nu": "degrees of freedom (few: fat tails)",
        "gamma": "skewness (negative: joint falls)",
        "order": "shape of the tails",
        "concentration": "thinness of the tails",
    }

    family: Literal["t", "gaussian", "skew-t", "gh"] = "t"
    particles: int = Field(8, ge=2, le=4096)
    resample_every: int = Field(8, ge=1, le=1000)
    """Days between resampling steps."""
    noncentred: int = Field(3, ge=0, le=100)
    """Non-centred moves of `sigma2` in a sweep. With 0, the tail shapes' moves are centred too."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        return ("mu", "phi", "sigma2", *SHAPES[self.family])

    @property
    def residual_advice(self) -> str:
        """More factors."""
        more = "Raise copula.latent_factors" if self.model == "stochastic" else "Give data.groups"
        return f"{more}, or use copula.model=gas with copula.sector_factors=true."


class StochasticFactor(Stochastic):
    """Latent factors whose loadings each follow an AR(1) with mean `mu`, persistence `phi` and step
    variance `sigma2`.

    Each group has its own mixing variable. `anchors` names a series for each factor, by default the
    first ones: it loads positively on that factor, and not on later ones. Each of the `covariates`
    adds a factor with loadings beta times the covariate. Without `dynamic`, the loadings are the
    constants `mu`. `skewness` says whether each series or each group has a `gamma` in the skew-t.
    """

    model = "stochastic"

    latent_factors: int = Field(1, ge=1, le=6)
    anchors: Names = Field(default_factory=list)
    covariates: Names = Field(default_factory=list, max_length=4)
    dynamic: bool = True
    skewness: Literal["series", "group"] = "series"

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        dynamics = ("mu", "phi", "sigma2") if self.dynamic else ("mu",)
        return (*dynamics, *["beta"] * bool(self.covariates), *SHAPES[self.family])


class Equicorrelation(Stochastic):
    """One stochastic correlation for all pairs or, with groups, one for each pair of groups
    (blocks).

    All the series share one mixing variable.
    """

    model = "equicorrelation"

    particles: int = Field(64, ge=2, le=4096)
    resample_every: int = Field(1, ge=1, le=1000)
