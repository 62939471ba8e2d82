"""The order of the graphs that a search has scored."""

import numpy as np
import pytest

from jaxcop.copulas.graphical import search


@pytest.mark.parametrize("rounding", [-1e-6, 1e-6])
def test_rounding_does_not_choose_between_tied_graphs(rounding):
    known = {(6, 4, 0): 50 + rounding, (4, 5, 0): 50, (0, 0, 0): 49.99, (2, 0, 0): -np.inf}
    graphs, scores = search.ranked(known)
    assert graphs == [(4, 5, 0), (6, 4, 0), (0, 0, 0)]
    assert scores[0] == scores[1] == pytest.approx(50)
    assert scores[2] == 49.99
