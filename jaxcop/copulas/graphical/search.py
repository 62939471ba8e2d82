"""Learning the factors' graph: structure MCMC on the BIC of sequential estimates (the paper's
section 4.3).
"""

import functools

import numpy as np

from jaxcop.copulas.fitted import days_seen
from jaxcop.copulas.graphical import construction, mle
from jaxcop.copulas.graphical.network import Search
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.copulas.graphical.structure import Limits
from jaxcop.copulas.graphical.structure import limits as limits_of
from jaxcop.core import progress
from jaxcop.inference.job import Job
from jaxcop_samplers import execution
from jaxcop_samplers.graphs import dags, structure
from jaxcop_samplers.graphs.dags import Graph

_CHAINS = 16
_KEPT_GRAPHS = 200
_FEWEST_PAIRS = 16
# The chains start where annealing on the static Gaussian score ends. That takes this many proposals
# a pair of nodes.
_ROUGH_SWEEPS = 25
# The first power of the posterior in the annealing, on that score and on the true one.
_HOTTEST = 0.05
_WARMEST = 0.1
# Scores this close differ by the optimiser's tolerance alone.
_TIED = 1e-3


class Scores:
    """Graphs' BIC scores. A pair copula is known by its two arguments, and is fitted only once.

    An implied pair is fitted like any pair here, and adds nothing to the score.
    """

    def __init__(
        self, scores: np.ndarray, limits: Limits, window: int, exact: bool = False
    ) -> None:
        self._exact = exact
        self._limits = limits
        self._window = window
        self._nodes = scores.shape[1]
        self.penalty = np.count_nonzero(limits.is_free) * np.log(days_seen(scores)) / 2
        self._slots = list(scores.T.astype(np.float32))
        self._gains = [0.0] * self._nodes
        self._fitted: dict[tuple[int, int], int] = {}
        self._wanted: dict[tuple[int, int], None] = {}
        self._construct = functools.lru_cache(4 * _CHAINS)(construction.construct)
        self.known: dict[Graph, float] = {}

    @property
    def pairs(self) -> int:
        """How many pair copulas have been fitted."""
        return len(self._fitted)

    def __call__(self, graph: Graph) -> float | None:
        """The score; or None, with the pairs that could be fitted next noted for `catch_up`."""
        if graph not in self.known:
            built = self._construct(graph)
            if self._exact and built.implied:
                return self.known.setdefault(graph, -np.inf)
            steps = built.steps
            slots: list[int | None] = [*range(self._nodes), *[None] * len(steps)]
            for step in built.forward:
                left = slots[steps[step].left]
                right = slots[steps[step].right]
                if left is not None and right is not None:
                    slots[self._nodes + step] = self._slot((left, right))
            if None in slots:
                return None
            paired = slots[: self._nodes + len(built.edges)]
            self.known[graph] = sum(self._gains[slot or 0] for slot in paired)
        return self.known[graph]

    def _slot(self, pair: tuple[int, int]) -> int | None:
        if pair not in self._fitted:
            self._wanted[pair] = None
        return self._fitted.get(pair)

    def catch_up(self) -> None:
        """Fit the pairs that were asked for."""
        count = len(self._wanted)
        # An accelerator's program takes all the pairs, so they are padded to one of a few numbers.
        room = _FEWEST_PAIRS
        while room < count:
            room *= 4
        wanted = np.resize(list(self._wanted), (execution.piece(room, count), 2))
        left, right = (np.array([self._slots[slot] for slot in side], float) for side in wanted.T)
        optima, given = execution.mapped(
            mle.maximise,
            (left, self._limits.take(np.zeros(len(wanted), int)), right),
            mle.FIRST_START,
            bytes_each=mle.BYTES_A_DAY * left.shape[1],
            window=self._window,
        )
        self._fitted |= {pair: len(self._slots) + i for i, pair in enumerate(self._wanted)}
        self._slots.extend(np.asarray(given[:count], np.float32))
        self._gains.extend(np.nan_to_num(optima.log_likelihood[:count], nan=-np.inf) - self.penalty)
        self._wanted.clear()


def _gaussian_score(scores: np.ndarray, penalty: float, exact: bool) -> structure.Score:
    """The score with static Gaussian pairs, which has a closed form."""
    x = np.nan_to_num(scores)
    moment = x.T @ x + 1e-6 * np.eye(x.shape[1])
    days = np.count_nonzero(x.any(1))

    @functools.cache
    def log_det(bits: int) -> float:
        return np.linalg.slogdet(moment[np.ix_(*[dags.members(bits)] * 2)])[1] if bits else 0.0

    @functools.cache
    def score(graph: Graph) -> float:
        if exact and construction.construct(graph).implied:
            return -np.inf
        return sum(
            days / 2 * (log_det(parents) - log_det(parents | 1 << node))
            - penalty * parents.bit_count()
            for node, parents in enumerate(graph)
        )

    return score


def _starts(
    scores: np.ndarray, penalty: float, exact: bool, rng: np.random.Generator
) -> list[Graph]:
    """Annealed from both ends: from no edges, and from all edges in a random order."""
    nodes = scores.shape[1]
    ranks = [rng.permutation(nodes) * (chain % 2) for chain in range(_CHAINS)]
    first = [dags.from_adjacency(rank[:, None] < rank) for rank in ranks]
    powers = np.geomspace(_HOTTEST, 1, _ROUGH_SWEEPS * min(nodes, 12) ** 2)
    traces = structure.anneal(_gaussian_score(scores, penalty, exact), first, rng, powers)
    return [trace[-1] for trace in traces]


def ranked(known: dict[Graph, float]) -> tuple[list[Graph], np.ndarray]:
    """The usable graphs, best first, and their scores.

    Two graphs can be one model of the factors and yet hang the stocks in different orders. Tied
    graphs share a score and come in a fixed order, so that rounding does not choose between them.
    """
    scores = {}
    leader = np.inf
    for graph in sorted(known, key=lambda graph: -known[graph]):
        if known[graph] > -np.inf:
            leader = leader if leader - known[graph] < _TIED else known[graph]
            scores[graph] = leader
    graphs = sorted(scores, key=lambda graph: (-scores[graph], graph))
    return graphs, np.array([scores[graph] for graph in graphs])


def learn(scores: np.ndarray, spec: Graphical, job: Job) -> tuple[np.ndarray, Search]:
    """The best graphs with their scores, and the edges' probabilities, from the factors' (days,
    factors) scores.
    """
    exact = spec.graphs == "exact"
    iterations = spec.iterations
    score = Scores(scores, limits_of(spec, [""])[0], spec.window, exact)
    rng = job.rng("graph")
    warmup = iterations // 2
    with progress.track("Learning the graph", iterations, job.show_progress) as show:

        def catch_up(done: int, before: int = 0) -> None:
            score.catch_up()
            show(before + done, f"{score.pairs} pairs fitted")

        powers = np.geomspace(_WARMEST, 1, warmup)
        first = _starts(scores, score.penalty, exact, rng)
        warm = structure.anneal(score, first, rng, powers, catch_up)
        ends = [trace[-1] for trace in warm]
        later = functools.partial(catch_up, before=warmup)
        traces = structure.sample(score, ends, rng, np.ones(iterations - warmup), later)
    graphs, values = ranked(score.known)
    weights = np.exp(values - values[0])
    edges = np.array([dags.adjacency(graph) for graph in graphs])
    classes = np.array([dags.equivalence_class(graph) for graph in graphs])
    job.note(f"The search scored {len(graphs)} graphs from {score.pairs} pair copulas.")
    visited = [first + second for first, second in zip(warm, traces, strict=True)]
    return edges[:_KEPT_GRAPHS], Search(
        graph_scores=values[:_KEPT_GRAPHS],
        graph_probabilities=(weights / weights.sum())[:_KEPT_GRAPHS],
        edge_probability=np.average(edges, 0, weights),
        edge_class_probability=np.average(classes, 0, weights),
        edge_frequency=np.mean([dags.adjacency(graph) for trace in traces for graph in trace], 0),
        score_trace=np.array([[score.known[graph] for graph in chain] for chain in visited]),
    )
