"""From a graph to its pair copulas: which conditional distributions each one joins."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcop.core.errors import InputError, suggest
from jaxcop_kernels.copulas.graphical.pair_network import Wiring
from jaxcop_samplers.graphs import dags
from jaxcop_samplers.graphs.dags import Graph

UNUSED = np.array([0.0, 0, 0, 8])
"""The a, b, rho and nu of the rows that pad a graph's edges."""


class Edge(NamedTuple):
    """The copula of `child` and `parent` given the child's earlier parents, and the slots of its
    arguments.
    """

    child: int
    parent: int
    given: tuple[int, ...]
    left: int
    right: int


class Construction(NamedTuple):
    """The steps that filter a graph. Each writes the slot after the nodes' and the earlier steps'.

    An implied pair is a step with no density of its own. It conditions its `child` on one more
    node, where no edge does that: see the kernels' `implied`.
    """

    edges: list[Edge]
    implied: list[Edge]
    serves: list[int]
    """The first edge that needs each implied pair."""

    @property
    def steps(self) -> list[Edge]:
        """The edges, and then the implied pairs."""
        return self.edges + self.implied

    @property
    def needed_by(self) -> list[int]:
        """The first edge that needs each step. An edge's is itself."""
        return [*range(len(self.edges)), *self.serves]

    @property
    def forward(self) -> list[int]:
        """An order in which the steps can be filtered."""
        count = len(self.edges)
        needed = self.needed_by
        return sorted(range(len(needed)), key=lambda step: (needed[step], step < count))


def _exact_slot(graph: Graph, own: list[int], slots: list[int], given: list[int]) -> int | None:
    """That of a node's distribution given some nodes, if h-functions give it.

    They give it for its first few parents, which are `own`. That serves for any set which holds
    those parents, if they d-separate the node from the rest of it.
    """
    known = next((k for k, node in enumerate(own) if node not in given), len(own))
    first = dags.mask(own[:known])
    rest = dags.mask(given) & ~first
    exact = known == len(own) or not rest or dags.separated(graph, 1 << slots[0], rest, first)
    return slots[known] if exact else None


def construct(graph: Graph) -> Construction:
    """The pair copulas of an acyclic graph, and the implied pairs that they need."""
    order = dags.order(graph)
    built = Construction([], [], [])
    parents = [[node for node in order if bits >> node & 1] for bits in graph]
    slots = [[node] for node in range(len(graph))]
    first_implied = len(graph) + sum(map(len, parents))

    def conditional(node: int, given: list[int], rights: list[int]) -> int:
        """The slot of a node given others, whose `rights` are each given those before it."""
        if (slot := _exact_slot(graph, parents[node], slots[node], given)) is not None:
            return slot
        *earlier, last = given
        slot = conditional(node, earlier, rights[:-1])
        if dags.separated(graph, 1 << node, 1 << last, dags.mask(earlier)):
            return slot
        pair = Edge(node, last, tuple(earlier), slot, rights[-1])
        if pair not in built.implied:
            built.implied.append(pair)
            built.serves.append(len(built.edges))
        return first_implied + built.implied.index(pair)

    for child in order:
        rights = list[int]()
        for place, parent in enumerate(parents[child]):
            given = parents[child][:place]
            rights.append(conditional(parent, given, rights))
            built.edges.append(Edge(child, parent, tuple(given), slots[child][-1], rights[-1]))
            slots[child].append(len(graph) + len(built.edges) - 1)
    return built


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
    return tuple(graph)


def most_edges(factors: int) -> int:
    """Those of a complete graph, and at least one."""
    return max(factors * (factors - 1) // 2, 1)


class Layout:
    """A graph on a panel.

    Pairs are numbered with the edges first, and then level by level. There is room for at least
    `spare` implied pairs, so that several graphs can have one shape.
    """

    def __init__(
        self, names: Sequence[str], factors: Sequence[str], graph: Graph, spare: int = 0
    ) -> None:
        self.names = list(names)
        self.graph = graph
        self.construction = construct(graph)
        self.edges = self.construction.edges
        self.spare = max(spare, len(self.construction.implied))
        self.order = dags.order(graph)
        self.factors = np.array([self.names.index(name) for name in factors])
        self.stocks = np.setdiff1d(np.arange(len(names)), self.factors)
        self.columns = np.r_[self.factors, self.stocks]
        """The series in the order that the kernels take them."""
        self.capacity = most_edges(len(graph)) + self.spare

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
    def bearing(self) -> np.ndarray:
        """(steps, steps): whether an edge lies among the ancestors of an implied pair's nodes."""
        bearing = np.zeros((self.capacity, self.capacity), bool)
        for row, one in enumerate(self.construction.implied, len(self.edges)):
            above = dags.ancestry(self.graph, dags.mask([one.child, one.parent, *one.given]))
            bearing[row, : len(self.edges)] = [above >> edge.child & 1 for edge in self.edges]
        return bearing

    @cached_property
    def wiring(self) -> Wiring:
        """The graph as the kernels take it, padded so that all graphs have one shape."""
        steps = self.construction.steps
        paired = len(self.edges)
        own = range(len(self.graph), len(self.graph) + len(steps))
        last = {edge.child: own[i] for i, edge in enumerate(self.edges)}
        needed = self.construction.needed_by

        def turn(step: int) -> tuple[int, bool, int]:
            """A factor's implied pairs come first, and then its edges from the last."""
            place = self.order.index(steps[needed[step]].child)
            return place, step < paired, -step if step < paired else step

        forward = self.construction.forward
        backward = sorted(range(len(steps)), key=turn)
        columns = [one.left for one in steps], [one.right for one in steps], backward, forward
        left, right, *orders = (
            np.pad(np.array(part, np.int32), (0, self.capacity - len(steps))) for part in columns
        )
        residual = np.array([last.get(node, node) for node in self.order], np.int32)
        forwards = {i: (i, (left[i], right[i]), own[i]) for i in forward}
        backwards = [
            (i, (own[i], right[i]), left[i]) if i < paired else forwards[i] for i in backward
        ]
        rounds = self._rounds(list(forwards.values())), self._rounds(backwards)
        plain = Wiring(left, right, orders[0], residual, np.int32(len(steps)), *rounds)
        with_implied = {"forward": orders[1], "paired": np.int32(paired), "bearing": self.bearing}
        return plain._replace(**with_implied) if self.spare else plain

    def _rounds(self, steps: Sequence[tuple[int, Sequence[int], int]]) -> np.ndarray:
        """Each edge in the first round after those that write what it reads.

        A step is an edge, those slots, and its own. A factor's edges wait for each other, so a
        round has room for one of each.
        """
        width = max(len(self.graph) - 1, 1)
        table = np.tile(self.capacity + np.arange(width, dtype=np.int32), (self.capacity, 1))
        ready: dict[int, int] = {}
        for edge, reads, writes in steps:
            row = max(ready.get(slot, 0) for slot in reads)
            while table[row, -1] < self.capacity:  # implied pairs have filled it
                row += 1
            table[row, np.count_nonzero(table[row] < self.capacity)] = edge
            ready[writes] = row + 1
        return table

    def padded(self, values: np.ndarray) -> np.ndarray:
        """The edges' rows of (pairs, parameter) values, and unused ones up to the `capacity`."""
        unused = np.tile(UNUSED[: values.shape[1]], (self.capacity - len(self.edges), 1))
        return np.r_[values[: len(self.edges)], unused]
