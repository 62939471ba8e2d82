"""The stages of a graphical fit: the graph, the factors' pair copulas, and then the stocks'."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas.estimator import CopulaEstimator, Sample
from jaxcop.copulas.fitted import days_seen
from jaxcop.copulas.graphical import construction, filtering, mle, search, structure
from jaxcop.copulas.graphical.construction import Layout
from jaxcop.copulas.graphical.example import example
from jaxcop.copulas.graphical.fitted import GraphicalFit
from jaxcop.copulas.graphical.network import Search
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.copulas.graphical.stages import Stages
from jaxcop.core.errors import counted
from jaxcop.core.schema import Inference
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.stopping import ROUGHLY_MOST
from jaxcop_samplers.graphs import dags

_MAny_GAPS = 0.05


def _shares(scores: np.ndarray, draws: int) -> np.ndarray:
    """How many of the draws each graph gets, in proportion to exp(score)."""
    ends = np.cumsum(np.exp(scores - scores[0]))
    return np.diff(np.r_[0, np.ceil(draws * ends / ends[-1] - 0.5).clip(1)]).astype(int)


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
        return 2**30 + 400.0 * days * len(names) + sampled + search

    def compile_ahead(self, days: int, names: Sequence[str], inference: Inference) -> None:
        """Compile the pairs' likelihood."""
        mle.compile_for(self.spec.window, len(self.spec.parameters), days)

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        structure.check(self.spec, names)

    def _graphs(self, sample: Sample, job: Job) -> tuple[np.ndarray, Search | None]:
        """The given graph, or the best ones with their search."""
        spec = self.spec
        own = sample.scores[:, [list(sample.names).index(name) for name in spec.factors]]
        if gaps := int((np.isnan(own).any(1) & ~np.isnan(sample.scores).all(1)).sum()):
            (job.warn if gaps > _MAny_GAPS * len(own) else job.note)(
                f"A factor is missing on {counted(gaps, 'day')}. Its pair copulas skip those "
                "days, as do the stocks' with every later factor."
            )
        if not spec.learns:
            return dags.adjacency(construction.given_graph(spec.factors, spec.graph or []))[
                None
            ], None
        with job.timed("graph"):
            return search.learn(own, spec, job)

    def fit(self, sample: Sample, job: Job) -> tuple[GraphicalFit, Estimates]:
        """The fit, which averages the best graphs, and the report of the very best."""
        spec = self.spec
        scores = sample.scores
        self.compile_ahead(len(scores), sample.names, job.inference)
        graphs, found = self._graphs(sample, job)
        heights = found.graph_scores[: spec.average] if found else np.zeros(1)
        counts = _shares(heights, job.inference.kept or spec.kept)
        used = {rank: dags.from_adjacency(graphs[rank]) for rank in np.flatnonzero(counts)}
        spare = max(len(construction.construct(graph).bridges) for graph in used.values())
        if spare:
            job.note(
                f"The graph needs conditional distributions that only integration would give. "
                f"They come from {counted(spare, 'implied pair copula')}."
            )
        stages = []
        for rank, graph in used.items():
            layout = Layout(sample.names, spec.factors, graph, spare)
            suffix = f" of graph {rank + 1}" * bool(rank)
            stages.append(Stages(spec, layout, scores, job, counts[rank], suffix))
        reports = [stage.run() for stage in stages]

        best = stages[0]
        edges, stocks = zip(*(stage.layout.values(stage.draws) for stage in stages), strict=True)
        value = filtering.log_likelihood(spec.window, best.layout, best.point, scores)
        free = np.count_nonzero(best.limits.low < best.limits.high)
        fit = GraphicalFit(
            spec,
            tuple(sample.names),
            graphs,
            graph_of=np.repeat(np.arange(len(counts)), counts),
            edges=np.concatenate(edges),
            stocks=np.concatenate(stocks),
            search=found,
            criteria_values=np.array([value, free, days_seen(scores)]),
        )
        return fit.started().filtered(scores)[0], reports[0]

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[GraphicalFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
