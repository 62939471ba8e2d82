"""What a graphical fit says about its factors' graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.component import Arrays
from jaxcop_samplers import dags


class Network(NamedTuple):
    """The result of `Fit.network`."""

    edges: pd.DataFrame
    """A row for each `parent` and `child`. `best`: the best graph has the edge. `in_class`: some graph with
    the same independences has. `probability` and `class_probability` weigh those two over every graph scored,
    and `frequency` is the share of the chains' draws that had the edge."""
    graphs: pd.DataFrame
    """The best graphs: `score`, `probability`, `weight` in forecasts, and `edges` as `Graphical` takes them."""
    order: list[str]
    """The best graph's topological order, in which each stock meets the factors."""
    trace: pd.DataFrame
    """Each chain's score by iteration. It is empty for a given graph."""


def describe(factors: Sequence[str], arrays: Arrays) -> Network:
    """The network that a fit's arrays hold."""
    names, graphs = np.array(factors, object), arrays["graphs"]
    best, at = dags.from_adjacency(graphs[0]), np.nonzero(~np.eye(len(names), dtype=bool))
    in_class = dags.equivalence_class(best)
    columns = {
        "best": graphs[0],
        "in_class": in_class,
        "probability": arrays.get("edge_probability", 1.0 * graphs[0]),
        "class_probability": arrays.get("edge_class_probability", 1.0 * in_class),
        "frequency": arrays.get("edge_frequency", 1.0 * graphs[0]),
    }
    edges = {"parent": names[at[0]], "child": names[at[1]]} | {
        name: v[at] for name, v in columns.items()
    }
    ranked = {
        "score": arrays.get("graph_scores", np.nan),
        "probability": arrays.get("graph_probabilities", 1.0),
        "weight": np.bincount(arrays["graph_of"], minlength=len(graphs)) / len(arrays["graph_of"]),
        "edges": [[tuple(names[pair]) for pair in np.argwhere(graph)] for graph in graphs],
    }
    trace = pd.DataFrame(arrays.get("score_trace", np.zeros((0, 0))).T).rename_axis(
        index="iteration", columns="chain"
    )
    return Network(pd.DataFrame(edges), pd.DataFrame(ranked), list(names[dags.order(best)]), trace)
