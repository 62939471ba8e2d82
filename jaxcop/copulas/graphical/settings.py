"""The settings of the graphical copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator

from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.data.checks import default_names
from jaxcop.inference.settings import Names


class Graphical(Copula):
    """Dynamic pair copulas on a directed acyclic graph of the observed `factors`.

    The other series are stocks, independent of each other given the factors. `graph` lists edges as
    (parent, child) or `"parent -> child"`. Without it the graph is learnt, in `iterations`
    proposals a chain, and forecasts average the `average` best. `stocks="mcmc"` samples the stocks'
    copulas too. Each pair's correlation reverts to `rho`, persists by `b`, and reacts by `a` to the
    correlation of the last `window` days.
    """

    model = "graphical"
    meanings: ClassVar[Mapping[str, str]] = {
        "a": "reaction of the pair to news",
        "b": "persistence of the pair's correlation",
        "rho": "long-run correlation of the pair",
        "nu": "degrees of freedom (few: fat tails)",
    }
    methods = ("nuts", "ram", "mle")
    kept = 100

    family: Literal["t", "gaussian"] = "t"
    factors: Names = Field(default_factory=list)
    graph: list[tuple[str, str]] | None = None
    window: int = Field(2, ge=2, le=50)
    iterations: int = Field(2000, ge=2, le=1_000_000)
    graphs: Literal["all", "exact"] = "all"
    """Those that the search may visit. `exact` ones need no implied pair copula."""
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

    def unlearnt(self) -> Self:
        """These settings without their graph."""
        return self.replace(graph=None)

    @property
    def residual_advice(self) -> str:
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
