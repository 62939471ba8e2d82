"""The settings of the max-copula and the mixture copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field

from jaxcop.component import Arrays
from jaxcop.copulas.base import Copula
from jaxcop.data.groups import assign_groups

if TYPE_CHECKING:
    import pandas as pd

    from jaxcop.copulas.maximum.fitted import MaxFit
    from jaxcop.estimates import Estimates
    from jaxcop.job import Job
    from jaxcop.schema import Inference


class Max(Copula):
    """Each series' loss is the larger of two components' losses, of which the first has the weight `c`.

    `family` names the two, or one to fit alone. A Gaussian or t in the first place has factor loadings `beta`
    and, with two `groups` or more, group loadings `gamma`. Any other component has the parameter `alpha`, between
    groups and within each. The composite likelihood of at most `pairs` pairs is maximised from `starts` points.
    It often peaks where the second component is independence, too; only `optimum="highest"` prefers that peak.
    `bootstrap` replications replace the sandwich standard errors, and give the Cramer-von Mises test.
    """

    model = "max"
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
        two, factors = len(self.components) == 2, self.components[0] in ("gaussian", "t")
        has = {
            "c": two,
            "alpha": two or not factors,
            "beta": factors,
            "gamma": factors,
            "nu": "t" in self.components,
        }
        return tuple(name for name in has if has[name])

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        from jaxcop.copulas.maximum.structure import Structure

        Structure(self, names)

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """The sandwich holds a panel for each parameter."""
        groups = len(assign_groups(self.groups, names)[0])
        return 2**30 + 8.0 * days * len(names) * (
            150 + 2 * (3 * groups if groups > 1 else len(names))
        )

    def compile_ahead(self, days: int, names: Sequence[str], inference: Inference) -> None:
        """Compile the likelihood, on made-up scores."""
        from jaxcop.copulas.maximum.likelihood import Likelihood
        from jaxcop.copulas.maximum.structure import Structure

        Likelihood(Structure(self, names), np.zeros((1, days, len(names)))).compile()

    def fit(
        self, scores: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> tuple[MaxFit, Estimates]:
        """Maximise the composite likelihood."""
        from jaxcop.copulas.maximum.estimate import estimate

        return estimate(self, scores, names, job)

    def restore(self, names: Sequence[str], arrays: Arrays) -> MaxFit:
        """The fit that was saved as `arrays`."""
        from jaxcop.copulas.maximum.fitted import MaxFit

        return MaxFit(self, names, arrays)

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[MaxFit, pd.DataFrame]:
        """The copula at values like those of the paper's simulations."""
        from jaxcop.copulas.maximum.example import example

        return example(self, names, given)


class Mixture(Max):
    """Like `Max`, but each day all the series follow the first component with probability `c`, and else the second."""

    model = "mixture"
