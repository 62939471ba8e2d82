"""Graph algorithms beside NetworkX and brute force, and structure MCMC beside exact enumeration."""

import collections
import itertools

import networkx as nx
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxcop_samplers.graphs import dags, structure


def all_graphs(nodes):
    masks = [[m for m in range(2**nodes) if not m >> node & 1] for node in range(nodes)]
    return [graph for graph in itertools.product(*masks) if len(dags.order(graph)) == nodes]


@given(st.integers(0, 10**6))
def test_d_separation_agrees_with_networkx(seed):
    rng = np.random.default_rng(seed)
    rank = rng.permutation(7)
    matrix = (rank[:, None] < rank) & (rng.random((7, 7)) < 0.3)
    for _ in range(10):
        first, second, *rest = rng.permutation(7).tolist()[: rng.integers(2, 6)]
        expected = nx.is_d_separator(nx.DiGraph(matrix), first, second, set(rest))
        assert (
            dags.separated(dags.from_adjacency(matrix), 1 << first, 1 << second, dags.mask(rest))
            == expected
        )


def test_equivalence_classes_share_skeleton_and_colliders():
    classes = collections.defaultdict(list)
    for graph in all_graphs(4):
        edges = dags.adjacency(graph)
        joined = edges | edges.T
        colliders = edges[:, None] & edges[None] & ~(joined | np.eye(4, dtype=bool))[..., None]
        classes[joined.tobytes(), colliders.tobytes()].append(graph)
    assert (sum(map(len, classes.values())), len(classes)) == (543, 185)
    for members in classes.values():
        union = np.any([dags.adjacency(graph) for graph in members], 0)
        assert all((dags.equivalence_class(graph) == union).all() for graph in members)


def test_the_chains_draw_the_exact_posterior_while_scores_keep_them_waiting():
    graphs = all_graphs(3)
    rng = np.random.default_rng(0)
    scores = dict(zip(graphs, np.r_[rng.normal(size=22), [-np.inf] * 3], strict=True))
    ready = {}
    asked = set()

    def score(graph):
        asked.add(graph)
        return ready.get(graph)

    def distance(power):
        traces = structure.sample(
            score,
            [graphs[0]] * 4,
            rng,
            np.full(20_000, power),
            lambda _: ready.update({g: scores[g] for g in asked}),
        )
        counts = collections.Counter(sum(traces, []))
        exact = np.exp(list(scores.values()))
        return np.abs([counts[graph] / 80_000 for graph in graphs] - exact / exact.sum()).sum()

    assert distance(1.0) < 0.05 < distance(0.8)
