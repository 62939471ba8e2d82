"""From a graph to its pair copulas: which conditional distributions each one joins."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcop.core.errors import InputError, listed, suggest
from jaxcop_kernels.copulas.graphical.pair_network import Wiring
from jaxcop_samplers.graphs import dags
from jaxcop_samplers.graphs.dags import Graph


class Edge(NamedTuple):
    """The copula of `child` and `parent` given the child's earlier parents, and the slots of its
    arguments.
    """

    child: int
    parent: int
    given: tuple[int, ...]
    left: int
    right: int | None
    """None if the parent's conditional distribution would need integration."""


def edges(graph: Graph) -> list[Edge]:
    """The pair copulas of an acyclic graph, in an order in which they can be computed.

    The h-functions give a node's distribution given its first few parents. That serves for any
    set which holds those parents, if they d-separate the node from the rest of it.
    """
    order = dags.order(graph)
    found = list[Edge]()
    parents = [[node for node in order if bits >> node & 1] for bits in graph]
    slots = [[node] for node in range(len(graph))]
    for child in order:
        given = 0
        for place, parent in enumerate(parents[child]):
            own = parents[parent]
            known = next((k for k, node in enumerate(own) if not given >> node & 1), len(own))
            first = dags.mask(own[:known])
            exact = (
                known == len(own)
                or given == first
                or dags.separated(graph, 1 << parent, given & ~first, first)
            )
            right = slots[parent][known] if exact else None
            found.append(
                Edge(child, parent, tuple(parents[child][:place]), slots[child][-1], right)
            )
            slots[child].append(len(graph) + len(found) - 1)
            given |= 1 << parent
    return found


def given_graph(factors: Sequence[str], named: Sequence[tuple[str, str]]) -> Graph:
    """The graph with these (parent, child) edges, or an error that names the edge at fault."""
    graph = [0] * len(factors)
    for edge in named:
        text = " -> ".join(edge)
        for name in edge:
            if name not in factors:
                raise InputError(
                    f"The edge {text} in copula.graph names {name!r}, which is not a factor. "
                    f"{suggest(name, factors)}"
                )
        parent, child = map(factors.index, edge)
        if dags.ancestry(tuple(graph), 1 << parent) >> child & 1:
            raise InputError(f"The edge {text} in copula.graph closes a cycle.")
        graph[child] |= 1 << parent
    for one in edges(tuple(graph)):
        if one.right is None:
            name = factors[one.parent]
            others = listed(factors[node] for node in one.given)
            raise InputError(
                f"The edge {name} -> {factors[one.child]} in copula.graph needs the distribution "
                f"of {name} given {others}, which only integration would give. Remove the edge, "
                f"give {factors[one.child]} the parents of {name} too, or change the order of "
                "copula.factors."
            )
    return tuple(graph)


class Layout:
    """An admissible graph on a panel.

    Pairs are numbered with the edges first, and then level by level.
    """

    def __init__(self, names: Sequence[str], factors: Sequence[str], graph: Graph) -> None:
        self.names = list(names)
        self.graph = graph
        self.edges = edges(graph)
        self.order = dags.order(graph)
        self.factors = np.array([self.names.index(name) for name in factors])
        self.stocks = np.setdiff1d(np.arange(len(names)), self.factors)
        self.capacity = max(len(graph) * (len(graph) - 1) // 2, 1)
        """The most edges that any graph of these factors has."""

    @cached_property
    def labels(self) -> list[str]:
        """`X,Y|Z` for every pair."""
        factor = [self.names[column] for column in self.factors]
        pairs = [(factor[edge.child], edge.parent, edge.given) for edge in self.edges] + [
            (self.names[stock], node, tuple(self.order[:level]))
            for level, node in enumerate(self.order)
            for stock in self.stocks
        ]
        return [
            f"{first},{factor[second]}"
            + "|" * bool(given)
            + ",".join(factor[node] for node in given)
            for first, second, given in pairs
        ]

    @cached_property
    def wiring(self) -> Wiring:
        """The graph as the kernels take it, padded so that all graphs have one shape."""
        count = len(self.edges)
        last = {e.child: len(self.graph) + i for i, e in enumerate(self.edges)}
        backward = sorted(range(count), key=lambda i: (self.order.index(self.edges[i].child), -i))
        columns = [e.left for e in self.edges], [e.right for e in self.edges], backward
        left, right, steps = (
            np.pad(np.array(part, np.int32), (0, self.capacity - count)) for part in columns
        )
        residual = np.array([last.get(node, node) for node in self.order], np.int32)
        own = range(len(self.graph), len(self.graph) + count)
        forwards = [(i, (left[i], right[i]), own[i]) for i in range(count)]
        backwards = [(i, (own[i], right[i]), left[i]) for i in backward]
        rounds = self._rounds(forwards), self._rounds(backwards)
        return Wiring(left, right, steps, residual, np.int32(count), *rounds)

    def _rounds(self, steps: Sequence[tuple[int, Sequence[int], int]]) -> np.ndarray:
        """Each edge in the first round after those that write what it reads.

        A step is an edge, those slots, and its own. A factor's edges wait for each other, so a
        round has at most one of each.
        """
        width = max(len(self.graph) - 1, 1)
        table = np.tile(self.capacity + np.arange(width, dtype=np.int32), (self.capacity, 1))
        ready: dict[int, int] = {}
        for edge, reads, writes in steps:
            row = max(ready.get(slot, 0) for slot in reads)
            table[row, np.count_nonzero(table[row] < self.capacity)] = edge
            ready[writes] = row + 1
        return table

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., pairs, parameter) values as the padded edges' (..., capacity, 1, parameter) and the
        stocks' (..., levels, stocks, parameter).
        """
        count = len(self.edges)
        lead = values.shape[:-2]
        size = values.shape[-1]
        own = np.broadcast_to(np.array([0.0, 0, 0, 8])[:size], (*lead, self.capacity, size)).copy()
        own[..., :count, :] = values[..., :count, :]
        return own[..., None, :], values[..., count:, :].reshape(
            *lead, len(self.graph), len(self.stocks), size
        )
