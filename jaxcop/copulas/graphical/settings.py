"""The settings of the graphical copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator

from jaxcop.copulas.settings import Copula
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.data.checks import default_names
from jaxcop.inference.settings import Names


class Graphical(Copula):
    r"""Dynamic pair copulas on a directed acyclic graph of observed factors.

    Some of the series are factors, such as indices. The others are stocks, which are independent of
    each other given the factors. Forecasts and portfolios leave the factors out by default.

    Parameters
    ----------
    factors : list of str
        The series that are factors. Their order breaks ties in the graph's order.
    graph : list of str or list of tuple, optional
        The edges among the factors, each as `(parent, child)` or `"parent -> child"`. By default
        the graph is learnt, by Markov chains that add, remove and reverse edges.
    family : {"t", "gaussian"}, default "t"
        The family of every pair copula. A t pair has its own degrees of freedom `nu`.
    window : int, default 2
        The number of days whose correlation is a pair's news, from 2 to 50.
    iterations : int, default 2000
        The proposals that each chain makes in the search for a graph, from 2 to 1,000,000.
    graphs : {"all", "exact"}, default "all"
        The graphs that the search may visit. Some graphs need a conditional distribution that has
        no closed form, which jaxcop approximates by an implied pair copula. `"exact"` leaves those
        out, and is quicker.
    average : int, default 1
        How many of the best graphs forecasts average, in proportion to their posterior
        probabilities. It lies from 1 to 100.
    stocks : {"sequential", "mcmc"}, default "sequential"
        Whether the stocks' pair copulas are estimated one factor at a time, or sampled as the
        factors' are.
    groups : dict, pandas.Series, list, path or "auto", optional
        Each series' group: a mapping by name, a list in column order, the path of a groups file, or
        `"auto"` to learn the groups from the data. They do not enter this copula's density, and
        only name sets of series, as for a portfolio's group limits.
    priors : dict, optional
        Priors that replace the defaults, by parameter name. Each is a NumPyro distribution or its
        text, such as `"Beta(40, 2)"`, and is cut off at the parameter's limits. All the pairs share
        a prior.
    fixed : dict, optional
        Parameters to hold, by name. Each value is a number, a list, or a dict by label for only
        some entries. The pair of X and Y given Z is labelled `"X,Y|Z"`.

    Notes
    -----
    Each series :math:`i` has parents :math:`p_1, \dots, p_{m_i}`, in the graph's order. A factor's
    parents are those in the graph, and a stock's are all the factors. The copula's density on day
    :math:`t` has a pair copula :math:`c` for each series and parent, given the earlier parents
    :math:`D = \{p_1, \dots, p_{k-1}\}`:

    .. math::

        c_t(u_t) = \prod_i \prod_{k=1}^{m_i} c_{i, p_k \mid D}
            \left( F(u_{it} \mid u_{Dt}), \, F(u_{p_k t} \mid u_{Dt}); \, r_t \right)

    Here :math:`u_t` holds the uniforms and :math:`F` is a conditional distribution function. Each
    pair has its own correlation :math:`r_t`, which starts at :math:`\rho` and follows

    .. math::

        r_{t+1} = (1 - a - b) \rho + a \xi_t + b r_t

    The news :math:`\xi_t` is the correlation about 0 of the pair's quantiles over the last `window`
    days. :math:`\rho` is the level `rho`, :math:`a` is the reaction `a` and :math:`b` is the
    persistence `b`, all by pair. The news is on average nearer 0 than :math:`r_t`, so the path's
    mean is nearer 0 than `rho`.

    `Model.fit` takes the methods `"nuts"` (the No-U-Turn sampler, the default), `"ram"` (the
    paper's robust adaptive Metropolis) and `"mle"` (sequential maximum likelihood). `Fit.network`
    gives the graph.

    References
    ----------
    Chan, L. S. H., Chu, A. M. Y. and So, M. K. P. Graphical copula GARCH modeling with dynamic
    conditional dependence.

    Tse, Y. K. and Tsui, A. K. C. (2002). A multivariate generalized autoregressive conditional
    heteroscedasticity model with time-varying correlations. *Journal of Business and Economic
    Statistics*.

    Examples
    --------
    >>> copula = jc.copulas.Graphical(factors=["A", "B"], graph=["A -> B"])
    >>> graphical = jc.Model(jc.margins.Garch(), copula)
    >>> graphical.copula.graph
    [('A', 'B')]
    >>> graphical.copula.parameters
    ('a', 'b', 'rho', 'nu')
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
    def _edges_as_pairs(
        cls, given: str | Sequence[str | Sequence[str]] | None
    ) -> list[tuple[str, ...]] | None:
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
