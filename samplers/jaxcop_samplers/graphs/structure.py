"""Structure MCMC over directed acyclic graphs (Madigan and York, 1995).

A proposal picks an ordered pair of nodes, and adds that edge, removes it, or turns the opposite
edge round. That is symmetric, so no neighbourhood has to be counted; a cyclic graph is simply
rejected.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxcop_samplers.graphs import dags
from jaxcop_samplers.graphs.dags import Graph

# Annealing has this many rounds, and after each replaces one chain in so many.
_ROUNDS = 10
_REPLACED = 4
Score = Callable[[Graph], float | None]
"""A graph's log posterior: -inf if it is not allowed, and None if it is not worked out yet."""


def _moved(graph: Graph, parent: int, child: int) -> Graph:
    new = list(graph)
    new[child] ^= 1 << parent
    new[parent] &= ~(1 << child)
    return tuple(new)


def _chain(
    score: Score, graph: Graph, rng: np.random.Generator, powers: np.ndarray, trace: list[Graph]
) -> Iterator[bool]:
    """Fills `trace`, and pauses whenever it has to wait for a score."""
    while (height := score(graph)) is None:
        yield True
    nodes = len(graph)
    parents = rng.integers(nodes, size=len(powers))
    steps = rng.integers(1, nodes, len(powers))
    allowed = rng.exponential(size=len(powers)) / powers
    for parent, step, drop in zip(parents.tolist(), steps.tolist(), allowed, strict=True):
        proposal = _moved(graph, parent, (parent + step) % nodes)
        if len(dags.order(proposal)) == nodes:
            while (new := score(proposal)) is None:
                yield True
            if new > height - drop:
                graph = proposal
                height = new
        trace.append(graph)


def sample(
    score: Score,
    starts: Sequence[Graph],
    rng: np.random.Generator,
    powers: np.ndarray,
    catch_up: Callable[[int], None] = lambda done: None,
) -> list[list[Graph]]:
    """Each chain's graphs. Iteration i aims at the posterior to the power `powers[i]`.

    Every chain runs until it meets a graph whose score is not ready. `catch_up` is then called,
    with the iterations done a chain, so that what all of them need can be computed in one batch.
    """
    traces: list[list[Graph]] = [[] for _ in starts]
    running = [
        _chain(score, graph, own, powers, trace)
        for graph, own, trace in zip(starts, rng.spawn(len(starts)), traces, strict=True)
    ]
    while running := [chain for chain in running if next(chain, False)]:
        catch_up(sum(map(len, traces)) // len(traces))
    return traces


def anneal(
    score: Score,
    starts: Sequence[Graph],
    rng: np.random.Generator,
    powers: np.ndarray,
    catch_up: Callable[[int], None] = lambda done: None,
) -> list[list[Graph]]:
    """Like `sample`, but as a search: at intervals, the worst chains start again from the best."""
    traces: list[list[Graph]] = [[] for _ in starts]
    for part in np.array_split(powers, min(_ROUNDS, len(powers))):
        walks = sample(score, starts, rng, part, lambda done: catch_up(len(traces[0]) + done))
        ranked = sorted(range(len(walks)), key=lambda chain: -(score(walks[chain][-1]) or 0))
        starts = [trace[-1] for trace in walks]
        replaced = len(walks) // _REPLACED
        for better, worse in zip(ranked[:replaced], reversed(ranked), strict=False):
            starts[worse] = starts[better]
        for trace, new in zip(traces, walks, strict=True):
            trace += new
    return traces
