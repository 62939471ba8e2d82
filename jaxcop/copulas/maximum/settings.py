"""The settings of the max-copula and the mixture copula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field

from jaxcop.copulas.settings import Copula


class Max(Copula):
    """Each series' loss is the larger of two components' losses, of which the first has the weight
    `c`.

    `family` names the two, or one to fit alone. A Gaussian or t in the first place has factor
    loadings `beta` and, with two `groups` or more, group loadings `gamma`. Any other component has
    the parameter `alpha`, between groups and within each. The composite likelihood of at most
    `pairs` pairs is maximised from `starts` points. It often peaks where the second component is
    independence, too; only `optimum="highest"` prefers that peak. `bootstrap` replications replace
    the sandwich standard errors, and give the Cramer-von Mises test.
    """

    model = "max"
    meanings: ClassVar[Mapping[str, str]] = {
        "c": "weight of the first component",
        "alpha": "strength of a component's dependence",
        "beta": "loading on the common factor",
        "gamma": "loading on the group's factor",
        "nu": "degrees of freedom (few: fat tails)",
    }
    methods = ("mle",)
    kept = 100

    family: Literal[
        "gaussian-gumbel",
        "gaussian-clayton",
        "gaussian-t",
        "t-gumbel",
        "t-clayton",
        "gaussian",
        "t",
        "gumbel",
        "clayton",
    ] = "gaussian-gumbel"
    starts: int = Field(3, ge=1, le=100)
    optimum: Literal["dependent", "highest"] = "dependent"
    pairs: int = Field(6000, ge=1)
    bootstrap: int = Field(0, ge=0, le=100_000)

    @property
    def components(self) -> tuple[str, ...]:
        """The components' families."""
        return tuple(self.family.split("-"))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters. `gamma` applies only to two groups or more."""
        two = len(self.components) == 2
        factors = self.components[0] in ("gaussian", "t")
        has = {
            "c": two,
            "alpha": two or not factors,
            "beta": factors,
            "gamma": factors,
            "nu": "t" in self.components,
        }
        return tuple(name for name in has if has[name])


class Mixture(Max):
    """Like `Max`, but each day all the series follow the first component with probability `c`, and
    else the second.
    """

    model = "mixture"
