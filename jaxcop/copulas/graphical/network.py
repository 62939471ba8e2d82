"""What a graphical fit says about its factors' graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.copulas.fitted import Network
from jaxcop_samplers.graphs import dags


class Search(NamedTuple):
    """What the search found of the best graphs, and of each edge over every graph that it
    scored.
    """

    graph_scores: Float[np.ndarray, " graphs"]
    graph_probabilities: Float[np.ndarray, " graphs"]
    edge_probability: Float[np.ndarray, "factors factors"]
    edge_class_probability: Float[np.ndarray, "factors factors"]
    edge_frequency: Float[np.ndarray, "factors factors"]
    score_trace: Float[np.ndarray, "chains iterations"]


def describe(
    factors: Sequence[str], graphs: np.ndarray, graph_of: np.ndarray, search: Search | None
) -> Network:
    """The network of a fit whose draws have these `graphs`."""
    names = np.array(factors, object)
    best = dags.from_adjacency(graphs[0])
    in_class = dags.equivalence_class(best)
    if search is None:  # the graph was given, and so is certain
        certain = 1.0 * graphs[0], 1.0 * in_class, 1.0 * graphs[0]
        search = Search(np.full(1, np.nan), np.ones(1), *certain, np.zeros((0, 0)))
    at = np.nonzero(~np.eye(len(names), dtype=bool))
    edges = {
        "parent": names[at[0]],
        "child": names[at[1]],
        "best": graphs[0][at],
        "in_class": in_class[at],
        "probability": search.edge_probability[at],
        "class_probability": search.edge_class_probability[at],
        "frequency": search.edge_frequency[at],
    }
    ranked = {
        "score": search.graph_scores,
        "probability": search.graph_probabilities,
        "weight": np.bincount(graph_of, minlength=len(graphs)) / len(graph_of),
        "edges": [[tuple(names[pair]) for pair in np.argwhere(graph)] for graph in graphs],
    }
    trace = pd.DataFrame(search.score_trace.T).rename_axis(index="iteration", columns="chain")
    return Network(pd.DataFrame(edges), pd.DataFrame(ranked), list(names[dags.order(best)]), trace)
