"""The diagnostics of many entries at once are ArviZ's of each."""

import numpy as np
from arviz_stats.base import array_stats

from jaxcop.inference import diagnostics


def test_tied_draws_in_several_lots_give_arvizs_figures(monkeypatch):
    monkeypatch.setattr(diagnostics, "_CELLS_AT_ONCE", 1000)
    # Each entry's largest draw ties with the next one's smallest.
    draws = np.random.default_rng(0).integers(0, 6, (4, 100, 5)) + 5.0 * np.arange(5)
    bulk, _, r_hat = diagnostics.convergence(draws)
    each = np.moveaxis(draws, -1, 0)
    np.testing.assert_allclose(bulk, array_stats.ess(each, method="bulk"), rtol=1e-9)
    np.testing.assert_allclose(r_hat, array_stats.rhat(each), rtol=1e-9)
