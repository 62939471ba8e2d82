"""The graphical copula at known parameters, to simulate from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas.graphical import construction, structure
from jaxcop.copulas.graphical.fitted import GraphicalFit
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.core.errors import InputError
from jaxcop.inference import parameters
from jaxcop.inference.truth import require_within, true_values, truth_table
from jaxcop_samplers.graphs import dags


def example(
    spec: Graphical, names: Sequence[str], given: Mapping[str, Any]
) -> tuple[GraphicalFit, pd.DataFrame]:
    """Values are drawn once, as in the paper's section 6.1.

    With no graph, the first factor is the others' parent.
    """
    structure.check(spec, names)
    named = (
        [(spec.factors[0], name) for name in spec.factors[1:]] if spec.graph is None else spec.graph
    )
    layout = construction.Layout(names, spec.factors, construction.given_graph(spec.factors, named))
    labels = layout.labels
    limits = structure.limits(spec, layout.labels)[0]
    typical = np.random.default_rng(0).uniform(
        [0.3, 0.8, -0.9, 5], [0.7, 0.96, 0.9, 10], (len(labels), 4)
    )
    typical = limits.with_fixed(typical[:, : len(spec.parameters)])
    b = true_values("copula", dict(zip(spec.parameters, typical.T, strict=True)), given, labels)[
        "b"
    ]
    typical[:, 0] *= np.where(limits.is_free[:, 0], 1 - b, 1)
    values = true_values(
        "copula", dict(zip(spec.parameters, typical.T, strict=True)), given, labels
    )
    require_within(values, structure.LIMITS.__getitem__)
    if (explosive := values["a"] + values["b"] >= 1).any():
        raise InputError(
            f"The true copula.a and copula.b of {labels[explosive.argmax()]} must sum to less "
            "than 1."
        )
    edges, stocks = layout.values(np.stack(list(values.values()), -1)[None])
    graphs = dags.adjacency(layout.graph)[None]
    fit = GraphicalFit(spec, tuple(names), graphs, np.zeros(1, int), edges, stocks)
    truth = {name: (parameters.Axis("pair", labels), value) for name, value in values.items()}
    return fit.started(), truth_table("copula", truth)
