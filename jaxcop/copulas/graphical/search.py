"""Learning the factors' graph: structure MCMC on the BIC of sequential estimates (the paper's section 4.3)."""

import functools

import numpy as np

from jaxcop import progress
from jaxcop.component import Arrays
from jaxcop.copulas.graphical import construction, sequential
from jaxcop.copulas.graphical.parameters import Limits
from jaxcop.job import Job
from jaxcop_samplers import dags, structure
from jaxcop_samplers.dags import Graph

_CHAINS, _KEPT_GRAPHS = 16, 200
# The chains start where annealing on the static Gaussian score ends. That takes this many proposals a pair of nodes.
_ROUGH_SWEEPS = 25
# The first power of the posterior in the annealing, on that score and on the true one.
_HOTTEST, _WARMEST = 0.05, 0.1


class Scores:
    """Graphs' BIC scores. A pair copula is known by its two arguments, and is fitted only once."""

    def __init__(self, scores: np.ndarray, limits: Limits, window: int) -> None:
        self._limits, self._window, self._nodes = limits, window, scores.shape[1]
        days = np.count_nonzero(~np.isnan(scores).all(1))
        self.penalty = np.count_nonzero(limits.low < limits.high) * np.log(days) / 2
        self._slots = list(scores.T.astype(np.float32))
        self._gains = [0.0] * self._nodes
        self._fitted: dict[tuple[int, int], int] = {}
        self._wanted: dict[tuple[int, int], None] = {}
        self._edges = functools.lru_cache(4 * _CHAINS)(construction.edges)
        self.known: dict[Graph, float] = {}

    @property
    def pairs(self) -> int:
        """How many pair copulas have been fitted."""
        return len(self._fitted)

    def __call__(self, graph: Graph) -> float | None:
        """The score; or None, with the pairs that could be fitted next noted for `catch_up`."""
        if graph not in self.known:
            edges, slots = self._edges(graph), list[int | None](range(self._nodes))
            if any(edge.right is None for edge in edges):
                return self.known.setdefault(graph, -np.inf)
            for edge in edges:
                left, right = slots[edge.left], slots[edge.right or 0]
                slots.append(None if left is None or right is None else self._slot((left, right)))
            if None in slots:
                return None
            self.known[graph] = sum(self._gains[slot or 0] for slot in slots)
        return self.known[graph]

    def _slot(self, pair: tuple[int, int]) -> int | None:
        if pair not in self._fitted:
            self._wanted[pair] = None
        return self._fitted.get(pair)

    def catch_up(self) -> None:
        """Fit the pairs that were asked for."""
        sides = [
            np.array([self._slots[slot] for slot in side], float)
            for side in zip(*self._wanted, strict=True)
        ]
        limits = self._limits.take(np.zeros(len(self._wanted), int))
        found = sequential.Batch(self._window, limits, *sides).maximise(sequential.STARTS[:1])
        self._fitted |= {pair: len(self._slots) + i for i, pair in enumerate(self._wanted)}
        self._slots.extend(found.given.astype(np.float32))
        self._gains.extend(np.nan_to_num(found.log_likelihood, nan=-np.inf) - self.penalty)
        self._wanted.clear()


def _gaussian_score(scores: np.ndarray, penalty: float) -> structure.Score:
    """The score with static Gaussian pairs, which has a closed form."""
    x = np.nan_to_num(scores)
    moment, days = x.T @ x + 1e-6 * np.eye(x.shape[1]), np.count_nonzero(x.any(1))

    @functools.cache
    def log_det(bits: int) -> float:
        return np.linalg.slogdet(moment[np.ix_(*[dags.members(bits)] * 2)])[1] if bits else 0.0

    @functools.cache
    def score(graph: Graph) -> float:
        if any(edge.right is None for edge in construction.edges(graph)):
            return -np.inf
        return sum(
            days / 2 * (log_det(parents) - log_det(parents | 1 << node))
            - penalty * parents.bit_count()
            for node, parents in enumerate(graph)
        )

    return score


def _starts(scores: np.ndarray, penalty: float, rng: np.random.Generator) -> list[Graph]:
    """Annealed from both ends: from no edges, and from all edges in a random order."""
    nodes = scores.shape[1]
    ranks = [rng.permutation(nodes) * (chain % 2) for chain in range(_CHAINS)]
    first = [dags.from_adjacency(rank[:, None] < rank) for rank in ranks]
    powers = np.geomspace(_HOTTEST, 1, _ROUGH_SWEEPS * min(nodes, 12) ** 2)
    return [
        trace[-1]
        for trace in structure.anneal(_gaussian_score(scores, penalty), first, rng, powers)
    ]


def learn(scores: np.ndarray, limits: Limits, window: int, iterations: int, job: Job) -> Arrays:
    """The best graphs with their scores, and the edges' probabilities, from the factors' (days, factors) scores."""
    score, rng, warmup = Scores(scores, limits, window), job.rng("graph"), iterations // 2
    with progress.track("Learning the graph", iterations, job.show_progress) as show:

        def catch_up(done: int, before: int = 0) -> None:
            score.catch_up()
            show(before + done, f"{score.pairs} pairs fitted")

        powers = np.geomspace(_WARMEST, 1, warmup)
        earlier = [
            dags.from_adjacency(graph) for graph in job.previous.get("copula", {}).get("graphs", ())
        ]
        first = (earlier * _CHAINS)[:_CHAINS] or _starts(scores, score.penalty, rng)
        warm = structure.anneal(score, first, rng, powers, catch_up)
        ends, later = [trace[-1] for trace in warm], functools.partial(catch_up, before=warmup)
        traces = structure.sample(score, ends, rng, np.ones(iterations - warmup), later)
    graphs = sorted(
        (g for g in score.known if score.known[g] > -np.inf), key=lambda g: -score.known[g]
    )
    values = np.array([score.known[graph] for graph in graphs])
    weights, edges = (
        np.exp(values - values[0]),
        np.array([dags.adjacency(graph) for graph in graphs]),
    )
    classes = np.array([dags.equivalence_class(graph) for graph in graphs])
    job.note(f"The search scored {len(graphs)} graphs from {score.pairs} pair copulas.")
    return {
        "graphs": edges[:_KEPT_GRAPHS],
        "graph_scores": values[:_KEPT_GRAPHS],
        "graph_probabilities": (weights / weights.sum())[:_KEPT_GRAPHS],
        "edge_probability": np.average(edges, 0, weights),
        "edge_class_probability": np.average(classes, 0, weights),
        "edge_frequency": np.mean(
            [dags.adjacency(graph) for trace in traces for graph in trace], 0
        ),
        "score_trace": np.array(
            [
                [score.known[graph] for graph in first + second]
                for first, second in zip(warm, traces, strict=True)
            ]
        ),
    }
