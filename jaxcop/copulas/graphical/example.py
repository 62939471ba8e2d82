"""The graphical copula at known parameters, to simulate from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop import estimates
from jaxcop.copulas.graphical import construction, parameters
from jaxcop.copulas.graphical.fitted import GraphicalFit
from jaxcop.copulas.graphical.spec import Graphical
from jaxcop.errors import InputError
from jaxcop_samplers import dags


def example(
    spec: Graphical, names: Sequence[str], given: Mapping[str, Any]
) -> tuple[GraphicalFit, pd.DataFrame]:
    """Values are drawn once, as in the paper's section 6.1. With no graph, the first factor is the others' parent."""
    spec.check(names)
    named = (
        [(spec.factors[0], name) for name in spec.factors[1:]] if spec.graph is None else spec.graph
    )
    layout = construction.Layout(names, spec.factors, construction.given_graph(spec.factors, named))
    labels, limits = layout.labels, parameters.limits(spec, layout.labels)[0]
    typical = np.random.default_rng(0).uniform(
        [0.3, 0.8, -0.9, 5], [0.7, 0.96, 0.9, 10], (len(labels), 4)
    )
    typical = np.where(limits.low < limits.high, typical[:, : len(spec.parameters)], limits.low)
    b = spec.true_values(dict(zip(spec.parameters, typical.T, strict=True)), given, labels)["b"]
    typical[:, 0] *= np.where((limits.low < limits.high)[:, 0], 1 - b, 1)
    values = spec.true_values(dict(zip(spec.parameters, typical.T, strict=True)), given, labels)
    spec.require_within(values, parameters.LIMITS.__getitem__)
    if (explosive := values["a"] + values["b"] >= 1).any():
        raise InputError(
            f"The true copula.a and copula.b of {labels[explosive.argmax()]} must sum to less than 1."
        )
    edges, stocks = layout.split(np.stack(list(values.values()), -1)[None])
    arrays = {
        "edges": edges,
        "stocks": stocks,
        "graphs": dags.adjacency(layout.graph)[None],
        "graph_of": np.zeros(1, int),
    }
    truth = {name: (estimates.Axis("pair", labels), value) for name, value in values.items()}
    return GraphicalFit(spec, names, arrays).started(), estimates.truth_table("copula", truth)
