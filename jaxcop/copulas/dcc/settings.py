"""The settings of the dynamic-correlation copula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import Field

from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference

# With more series, every long-run correlation is too many parameters for NUTS to be quick.
_MOST_SAMPLED = 4
# With more series, the full likelihood is slow and biases `a` towards 0 (Pakel and others, 2021).
_MOST_FULL = 30
_DYNAMICS = {
    "tse-tsui": ("a", "b"),
    "dcc": ("a", "b"),
    "adcc": ("a", "b", "g"),
    "constant": (),
    "shrunk": ("a", "b", "g"),
}
_ONLY_SHRUNK = ("half_life", "decoupling")
_NEVER_SHRUNK = ("window", "targeting", "target", "shrinkage", "likelihood", "pairs", "priors")


class Dcc(Copula):
    """A t or Gaussian copula whose whole correlation matrix moves.

    It reverts to the long-run correlations `rho`, reacts to news by `a` (and to joint losses by `g`
    as well, in the `adcc`), and persists by `b`. For `tse-tsui` the news is the correlation of the
    last `window` days. With `targeting`, `rho` comes from the sample's correlations, shrunk towards
    equal ones and corrected for the dynamics; `target="sample"` leaves that correction out.
    Settings left as None are chosen by the number of series.

    The `shrunk` dynamics have no `rho`. Their matrix is the correlation of past days, weighted with
    a `half_life` and shrunk each day. `a`, `b` and `g` move a quicker common level on top, and
    `decoupling` is how far a series' own burst of volatility loosens it from the others.
    """

    model = "dcc"
    meanings: ClassVar[Mapping[str, str]] = {
        "a": "reaction of correlations to news",
        "b": "persistence of correlations",
        "g": "extra reaction to joint losses",
        "nu": "degrees of freedom (few: fat tails)",
        "rho": "long-run correlation",
    }
    methods = ("nuts", "mle")

    family: Literal["t", "gaussian"] = "t"
    dynamics: Literal["tse-tsui", "dcc", "adcc", "constant", "shrunk"] = "tse-tsui"
    window: int = Field(5, ge=2, le=250)
    targeting: bool | None = None
    target: Literal["consistent", "sample"] = "consistent"
    shrinkage: float | None = Field(None, ge=0, le=1)
    likelihood: Literal["full", "composite"] | None = None
    pairs: int = Field(5000, ge=1)
    """The most pairs in the composite likelihood."""
    half_life: float = Field(250.0, ge=10, le=2500)
    decoupling: float = Field(0.5, ge=0, le=2)

    def model_post_init(self, context: Any, /) -> None:
        """Refuse settings that these dynamics would ignore."""
        super().model_post_init(context)
        shrunk = self.dynamics == "shrunk"
        for name in _NEVER_SHRUNK if shrunk else _ONLY_SHRUNK:
            default = type(self).model_fields[name].get_default(call_default_factory=True)
            if getattr(self, name) != default:
                raise ValueError(f"{name} does not apply to copula.dynamics = {self.dynamics!r}.")

    @property
    def variant(self) -> str | None:
        """The shrunk dynamics have an estimator and a fit of their own."""
        return "shrunk" if self.dynamics == "shrunk" else None

    @property
    def allows_joint(self) -> bool:
        """Its density is differentiable in the uniforms."""
        return self.dynamics != "shrunk"

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        shape = ["nu"] * (self.family == "t")
        return (*_DYNAMICS[self.dynamics], *shape, *["rho"] * (self.dynamics != "shrunk"))

    def method(self, inference: Inference, series: int) -> str:
        """NUTS for a few series, and otherwise maximum likelihood."""
        if self.dynamics == "shrunk":
            if inference.joint or inference.method not in (None, "mle"):
                raise InputError(
                    "copula.dynamics=shrunk is fitted in two stages by maximum likelihood. Leave "
                    "out inference.method and inference.joint."
                )
            return "mle"
        small = inference.joint or (series <= _MOST_SAMPLED and self.likelihood != "composite")
        method = super().method(inference, series) if inference.method or small else "mle"
        if method == "nuts" and self.likelihood == "composite":
            raise InputError(
                "A composite likelihood gives no posterior. Use inference.method=mle, or "
                "copula.likelihood=full."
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
                "With copula.targeting, rho is the sample's: it can have no prior and cannot be "
                "fixed."
            )
        large = series > _MOST_FULL and method == "mle"
        return self.replace(
            targeting=targeting, likelihood=self.likelihood or ("composite" if large else "full")
        )
