"""Directed acyclic graphs. A graph is a tuple that holds each node's parents as a bit mask."""

from collections.abc import Iterable

import numpy as np

Graph = tuple[int, ...]


def mask(nodes: Iterable[int]) -> int:
    """The bit mask of some nodes."""
    return sum(1 << node for node in set(nodes))


def members(bits: int) -> list[int]:
    """The nodes in a bit mask."""
    return [node for node in range(bits.bit_length()) if bits >> node & 1]


def adjacency(graph: Graph) -> np.ndarray:
    """True at (parent, child)."""
    return (np.array(graph, np.int64) >> np.arange(len(graph))[:, None] & 1).astype(bool)


def from_adjacency(matrix: np.ndarray) -> Graph:
    """The inverse of `adjacency`."""
    return tuple(mask(np.flatnonzero(column).tolist()) for column in matrix.T)


def order(graph: Graph) -> list[int]:
    """The topological order that takes the lowest-numbered node whenever it can.

    A cycle cuts it short.
    """
    placed: list[int] = []
    done = 0
    waiting = list(range(len(graph)))
    while (node := next((n for n in waiting if not graph[n] & ~done), None)) is not None:
        waiting.remove(node)
        placed.append(node)
        done |= 1 << node
    return placed


def ancestry(graph: Graph, nodes: int) -> int:
    """The nodes and all their ancestors."""
    fresh = nodes
    while fresh:
        above = 0
        for node in members(fresh):
            above |= graph[node]
        fresh = above & ~nodes
        nodes = nodes | above
    return nodes


def separated(graph: Graph, first: int, second: int, given: int) -> bool:
    """Whether `given` d-separates two sets: no path joins them in their moralised ancestry
    (Lauritzen, 1996).
    """
    kept = members(ancestry(graph, first | second | given))
    families = [(graph[node] | 1 << node) & ~given for node in kept]
    before = 0
    while first != before:
        before = first
        for family in families:
            if family & first:
                first |= family
    return not first & second


def equivalence_class(graph: Graph) -> np.ndarray:
    """True at (i, j) if some graph with the same independences has that edge (Chickering, 1995)."""
    rank = {node: place for place, node in enumerate(order(graph))}
    compelled = [0] * len(graph)
    for child in rank:
        if parents := graph[child]:
            last = max(members(parents), key=rank.__getitem__)
            forced = compelled[last] & ~parents or parents & ~graph[last] & ~(1 << last)
            compelled[child] = parents if forced else compelled[last]
    edges = adjacency(graph)
    return edges | (edges & ~adjacency(tuple(compelled))).T
