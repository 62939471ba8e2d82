"""The settings of the GARCH family."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import Field

from jaxcop.margins.settings import Parametric


def _numbered(name: str, count: int) -> list[str]:
    return [name if lag == 0 else f"{name}{lag + 1}" for lag in range(count)]


def parameter_names(model: str, ar: int, ma: int, p: int, q: int, dist: str) -> list[str]:
    """In the order of a parameter vector."""
    return [
        "mu",
        *(f"phi{lag + 1}" for lag in range(ar)),
        *(f"theta{lag + 1}" for lag in range(ma)),
        "omega",
        *_numbered("alpha", p),
        *_numbered("leverage", 0 if model == "garch" else p),
        *_numbered("beta", q),
        *{"t": ["nu"], "skew-t": ["nu", "gamma"]}.get(dist, []),
    ]


class Garch(Parametric):
    """An ARMA(`ar`, `ma`) mean, and a GARCH variance with `p` lagged shocks and `q` lagged
    variances.

    `dist` is the innovations' distribution. `empirical` fits by normal quasi-likelihood and then
    uses the residuals' own; `evt` gives the outer `tail_share` of those, on each side, a
    generalised Pareto law. `method` is maximum likelihood with robust standard errors, or NUTS.
    `fixed` holds parameters, as in `{"mu": 0}`, and `priors` replaces those of NUTS.
    """

    model = "garch"
    meanings: ClassVar[Mapping[str, str]] = {
        "mu": "intercept of the daily mean",
        "phi": "weight of a past return in the mean",
        "theta": "weight of a past shock in the mean",
        "omega": "intercept of the variance",
        "alpha": "reaction of the variance to a shock",
        "leverage": "how falls and rises differ in effect",
        "beta": "persistence of the variance",
        "nu": "degrees of freedom (few: fat tails)",
        "gamma": "skewness (negative: large falls)",
        "lower_threshold": "where the loss tail starts",
        "lower_shape": "heaviness of the loss tail",
        "lower_scale": "width of the loss tail",
        "upper_threshold": "where the gain tail starts",
        "upper_shape": "heaviness of the gain tail",
        "upper_scale": "width of the gain tail",
    }

    ar: int = Field(1, ge=0, le=20)
    ma: int = Field(0, ge=0, le=10)
    p: int = Field(1, ge=1, le=10)
    q: int = Field(1, ge=0, le=10)
    dist: Literal["t", "normal", "skew-t", "empirical", "evt"] = "t"
    tail_share: float = Field(0.1, ge=0.01, le=0.3)
    method: Literal["mle", "mcmc"] = "mle"
    nu_prior: Literal["gamma", "half-cauchy"] | None = None
    """When sampled. The default is `half-cauchy` in a joint fit, and otherwise `gamma`."""

    def model_post_init(self, context: Any, /) -> None:
        """Refuse a setting that would be ignored."""
        super().model_post_init(context)
        if self.dist != "evt" and self.tail_share != type(self).model_fields["tail_share"].default:
            raise ValueError("tail_share applies only to margins.dist = 'evt'.")

    @property
    def parameters(self) -> list[str]:
        """The names of the model's parameters."""
        return parameter_names(self.model, self.ar, self.ma, self.p, self.q, self.dist)

    @property
    def ranked(self) -> bool:
        """Whether the innovations' distribution comes from the residuals."""
        return self.dist in ("empirical", "evt")

    @property
    def allows_joint(self) -> bool:
        """Ranks have no gradient."""
        return not self.ranked

    @property
    def fewest_days(self) -> int:
        """Ten observations for each coefficient, and ten in each Pareto tail."""
        in_tails = math.ceil(10 / self.tail_share) * (self.dist == "evt")
        return max(10 * (2 + self.ar + self.ma + self.p + self.q), in_tails)


class Gjr(Garch):
    """Like `Garch`, with `leverage` added to `alpha` after a negative shock."""

    model = "gjr"


class Egarch(Garch):
    """Like `Garch`, for the log variance and with `leverage` times the standardised shock."""

    model = "egarch"
