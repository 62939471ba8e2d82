"""A graphical fit: any search for the graph, and then the pure steps of each graph that it uses."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxcop.copulas.estimator import CopulaEstimator, Sample
from jaxcop.copulas.fitted import CopulaFit, days_seen
from jaxcop.copulas.graphical import construction, search, structure, summary
from jaxcop.copulas.graphical.construction import Layout
from jaxcop.copulas.graphical.fitted import GraphicalFit
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.copulas.graphical.stages import Result, Stages
from jaxcop.core.errors import InputError, counted
from jaxcop.core.schema import Inference
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis, Parameter
from jaxcop.inference.pure import Request, fit_all, only
from jaxcop.inference.stopping import ROUGHLY_MOST
from jaxcop.inference.truth import truth_table
from jaxcop_kernels.copulas.graphical import implied
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.graphs import dags

_MANY_GAPS = 0.05
_BY_DRAW = "edges", "stocks", "edge_states", "stock_states"
_completed = quick_jit(implied.completed)


def _shares(scores: np.ndarray, draws: int) -> np.ndarray:
    """How many of the draws each graph gets, in proportion to exp(score)."""
    ends = np.cumsum(np.exp(scores - scores[0]))
    return np.diff(np.r_[0, np.ceil(draws * ends / ends[-1] - 0.5).clip(1)]).astype(int)


def _note_gaps(factors: np.ndarray, sample: Sample, job: Job) -> None:
    """Say on how many days one of the `factors`' columns is missing."""
    missing = np.isnan(sample.scores)
    if gaps := int((missing[:, factors].any(1) & ~missing.all(1)).sum()):
        (job.warn if gaps > _MANY_GAPS * len(missing) else job.note)(
            f"A factor is missing on {counted(gaps, 'day')}. Its pair copulas skip those "
            "days, as do the stocks' with every later factor."
        )


def _note_implied(count: int, job: Job) -> None:
    if count:
        job.note(
            f"The graph needs conditional distributions that only integration would give. "
            f"They come from {counted(count, 'implied pair copula')}."
        )


class OneGraph(Stages):
    """The fit of one graph's pair copulas."""

    def screen(self, given: Sample, job: Job) -> None:
        """Refuse pairs with too few days. A search has already made the notes of its graphs."""
        if not self.spec.learns:
            _note_gaps(self.layout.factors, given, job)
            _note_implied(self.layout.spare, job)
        summary.require_days(self, given.scores)

    def report(self, result: Result, given: Sample, job: Job) -> tuple[GraphicalFit, Estimates]:
        """The criteria are those at the estimates, or at the posterior medians."""
        report = summary.summarise(self, result, given.scores, job)
        value = sum(map(np.sum, result.factors.log_likelihoods + result.stocks.log_likelihoods))
        free = np.count_nonzero(self.limits.is_free)
        fit = GraphicalFit(
            self.spec,
            tuple(given.names),
            dags.adjacency(self.layout.graph)[None],
            np.zeros(self.kept, int),
            *result.values,
            *result.states,
            scores=given.scores,
            criteria_values=np.array([value, free, days_seen(given.scores)]),
        )
        return fit, report

    def draws(self, run: Executor, result: Result) -> dict[str, Array]:
        """Beside pairs that have chains, another's estimate is the same in every draw."""
        values = summary.sequential_values(self, result)[None, None]
        if summary.is_sampled(self, result).any():
            sampled = summary.sampled_values(self, result)
            values = jnp.concatenate([sampled, jnp.tile(values, (*sampled.shape[:2], 1, 1))], 2)
        return {name: values[..., i] for i, name in enumerate(self.spec.parameters)}


class Estimator(CopulaEstimator[Graphical]):
    """Learns the graph, estimates the factors' copulas, and then the stocks'."""

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """The search keeps a series for each pair that it fits, and sampled stocks keep all their
        draws.
        """
        factors = len(self.spec.factors)
        draws = inference.chains * (inference.draws or ROUGHLY_MOST)
        sampled = 100.0 * len(names) * factors * (draws + 2 * days) * (self.spec.stocks == "mcmc")
        search = 8.0 * days * self.spec.iterations * factors * self.spec.learns
        # The intervals take a few arrays of a thousand draws of every pair.
        return 2**30 + len(names) * (400.0 * days + 250_000 * factors) + sampled + search

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        structure.check(self.spec, names)

    def pure(self, names: Sequence[str], inference: Inference) -> OneGraph | None:
        """The steps for a given graph. The search for one is not pure."""
        spec = self.spec
        if spec.learns:
            return None
        graph = construction.given_graph(spec.factors, spec.graph or [])
        return OneGraph(spec, Layout(names, spec.factors, graph), inference.kept or spec.kept, "")

    def fit(self, sample: Sample, job: Job) -> tuple[CopulaFit[Graphical], Estimates]:
        """After a search: the fit that averages the best graphs, and the very best's report."""
        spec = self.spec
        if not spec.learns:
            return super().fit(sample, job)
        factors = np.array([list(sample.names).index(name) for name in spec.factors])
        _note_gaps(factors, sample, job)
        with job.timed("graph"):
            graphs, searched = search.learn(sample.scores[:, factors], spec, job)
        counts = _shares(searched.graph_scores[: spec.average], job.inference.kept or spec.kept)
        used = {rank: dags.from_adjacency(graphs[rank]) for rank in np.flatnonzero(counts)}
        spare = max(len(construction.construct(graph).implied) for graph in used.values())
        _note_implied(spare, job)
        request = Request(sample, sample.scores, sample.covariates, job)
        each = []
        for rank, graph in used.items():
            layout = Layout(sample.names, spec.factors, graph, spare)
            model = OneGraph(spec, layout, counts[rank], f" of graph {rank + 1}" if rank else "")
            each.append(only(fit_all(model, [request])))
        best, report = each[0]
        own = ({name: getattr(fit, name) for name in _BY_DRAW} for fit, _ in each)
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *own)
        graph_of = np.repeat(np.arange(len(counts)), counts)
        return best.replace(graphs=graphs, graph_of=graph_of, search=searched, **joined), report

    def priors(self, names: Sequence[str]) -> dict[str, Parameter]:
        """Those of the pairs of a given graph."""
        if self.spec.graph is None and len(self.spec.factors) > 1:
            raise InputError("To draw from the prior, give copula.graph.")
        labels = self.example(names, {})[1]["label"].unique().tolist()
        return structure.priors(self.spec, labels)

    def example(
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
    ) -> tuple[GraphicalFit, pd.DataFrame]:
        """A fit with one draw. With no graph, the first factor is the others' parent."""
        spec = self.spec
        self.check(names)
        star = [(spec.factors[0], name) for name in spec.factors[1:]]
        graph = construction.given_graph(spec.factors, star if spec.graph is None else spec.graph)
        layout = Layout(names, spec.factors, graph)
        values = structure.example_values(spec, layout.labels, given)
        by_pair = np.stack(list(values.values()), -1)
        edges = layout.padded(by_pair)
        if layout.spare:
            edges = np.asarray(_completed(layout.wiring, edges))
        stocks = by_pair[len(layout.edges) :].reshape(1, len(graph), -1, len(values))
        graphs = dags.adjacency(graph)[None]
        fit = GraphicalFit(
            spec, tuple(names), graphs, np.zeros(1, int), edges[None, :, None], stocks
        )
        truth = {name: (Axis("pair", layout.labels), value) for name, value in values.items()}
        return fit.started(), truth_table("copula", truth)
