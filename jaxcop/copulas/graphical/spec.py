"""The settings of the graphical copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from jaxcop.component import Arrays, Names
from jaxcop.copulas.base import Copula
from jaxcop.data.checks import default_names
from jaxcop.errors import InputError, suggest

if TYPE_CHECKING:
    import pandas as pd

    from jaxcop.copulas.graphical.fitted import GraphicalFit
    from jaxcop.estimates import Estimates
    from jaxcop.job import Job
    from jaxcop.schema import Inference

_MOST_FACTORS = 30


class Graphical(Copula):
    """Dynamic pair copulas on a directed acyclic graph of the observed `factors`.

    The other series are stocks, independent of each other given the factors. `graph` lists edges as
    (parent, child) or `"parent -> child"`. Without it the graph is learnt, in `iterations` proposals
    a chain, and forecasts average the `average` best. `stocks="mcmc"` samples the stocks' copulas too.
    Each pair's correlation reverts to `rho`, persists by `b`, and reacts by `a` to the correlation of
    the last `window` days.
    """

    model = "graphical"
    methods = ("nuts", "ram", "mle")
    kept = 100

    family: Literal["t", "gaussian"] = "t"
    factors: Names = Field(default_factory=list)
    graph: list[tuple[str, str]] | None = None
    window: int = Field(2, ge=2, le=50)
    iterations: int = Field(2000, ge=2, le=1_000_000)
    average: int = Field(1, ge=1, le=100)
    stocks: Literal["sequential", "mcmc"] = "sequential"

    @field_validator("graph", mode="before")
    @classmethod
    def _edges_as_pairs(cls, given: Any) -> Any:
        if given is None:
            return None
        edges = given.split(",") if isinstance(given, str) else given
        pairs = [edge.split("->") if isinstance(edge, str) else edge for edge in edges]
        for edge, pair in zip(edges, pairs, strict=True):
            if np.shape(pair) != (2,):
                raise ValueError(f"{edge!r} is not an edge. Write it like 'SPY -> XLF'.")
        return [tuple(str(name).strip() for name in pair) for pair in pairs]

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        return ("a", "b", "rho", "nu")[: 3 + (self.family == "t")]

    @property
    def observed_factors(self) -> Sequence[str]:
        """The series that are factors, and so not assets."""
        return self.factors

    @property
    def learns(self) -> bool:
        """Whether there is a graph to search for."""
        return self.graph is None and len(self.factors) > 1

    @property
    def remedy(self) -> str:
        """More factors."""
        return "Add an index of those series to copula.factors."

    def series_names(self, count: int) -> list[str]:
        """The factors, and then stocks."""
        rest = [name for name in default_names(count) if name not in self.factors]
        return [*self.factors, *rest][:count]

    def method(self, inference: Inference, series: int) -> str:
        """The factors' method, which the stocks share when they are sampled."""
        if self.stocks == "mcmc" and inference.method == "mle":
            raise InputError("copula.stocks=mcmc needs inference.method=nuts or ram.")
        return super().method(inference, series)

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        from jaxcop.copulas.graphical import construction, parameters

        super().check(names)
        if not 1 <= len(self.factors) <= _MOST_FACTORS:
            raise InputError(
                f"copula.factors must name from 1 to {_MOST_FACTORS} of the series, such as market or sector indices."
            )
        for name in self.factors:
            if name not in names:
                raise InputError(
                    f"copula.factors names {name!r}, which is not a series. {suggest(name, names)}"
                )
            if self.factors.count(name) > 1:
                raise InputError(f"copula.factors names {name!r} twice.")
        if self.learns and any(not isinstance(value, float | int) for value in self.fixed.values()):
            raise InputError(
                "A learnt graph's pairs are not known in advance, so copula.fixed takes one number a parameter. "
                "Give copula.graph to fix single pairs."
            )
        graph = construction.given_graph(self.factors, self.graph or [])
        parameters.limits(self, construction.Layout(names, self.factors, graph).labels)

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """The search keeps a series for each pair that it fits, and sampled stocks keep all their draws."""
        factors, draws = len(self.factors), inference.chains * (inference.draws or 1000)
        sampled = 100.0 * len(names) * factors * (draws + 2 * days) * (self.stocks == "mcmc")
        search = 8.0 * days * self.iterations * factors * self.learns
        return 2**30 + 400.0 * days * len(names) + sampled + search

    def compile_ahead(self, days: int, names: Sequence[str], inference: Inference) -> None:
        """Compile the pairs' likelihood."""
        from jaxcop.copulas.graphical.sequential import compile_for

        compile_for(self.window, len(self.parameters), days)

    def fit(
        self, scores: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> tuple[GraphicalFit, Estimates]:
        """Learn the graph, estimate the factors' copulas, and then the stocks'."""
        from jaxcop.copulas.graphical.estimate import estimate

        return estimate(self, scores, names, job)

    def restore(self, names: Sequence[str], arrays: Arrays) -> GraphicalFit:
        """The fit that was saved as `arrays`."""
        from jaxcop.copulas.graphical.fitted import GraphicalFit

        return GraphicalFit(self, names, arrays)

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[GraphicalFit, pd.DataFrame]:
        """The copula at values like those of the paper's simulations."""
        from jaxcop.copulas.graphical.example import example

        return example(self, names, given)
