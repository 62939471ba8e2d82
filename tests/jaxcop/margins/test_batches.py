"""Margins give the same numbers alone, in a batch and inside a caller's `vmap`."""

import jax
import numpy as np
import pytest

from jaxcop import InputError, margins
from jaxcop.core.schema import Inference
from jaxcop.inference.executors import Traced
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel, Request, fit_all, only
from jaxcop.margins import breaks, packing
from jaxcop.margins.estimator import Returns
from jaxcop.margins.sv import filtering
from tests.models import estimator_of

pytestmark = [
    pytest.mark.usefixtures("x64", "unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
SETTINGS = {"chains": 2, "warmup": 4, "draws": 8, "precision": "float64"}
HELD = {
    "mu": 0,
    "phi1": 0.1,
    "level": -9,
    "persistence": 0.9,
    "sigma2": 0.1,
    "leverage": 0,
    "nu": 9,
}
SPECS = {
    "garch": margins.Garch(ar=0),
    "sampled garch": margins.Garch(ar=0, dist="normal", method="mcmc"),
    "pooled": margins.Pooled(damping=0.5),
    "sampled sv": margins.StochasticVolatility(dist="normal", filter_particles=32),
    "mixed": margins.Mixed(
        default=margins.Garch(ar=0),
        by={"B": margins.StochasticVolatility(fixed=HELD, filter_particles=32)},
    ),
}


@pytest.fixture
def panels(garch_panel):
    """Three panels of nearly one length, with a gap in each."""
    cut = [garch_panel[200 * i :][: 190 - i].copy() for i in range(3)]
    for i, panel in enumerate(cut):
        panel[30 + i : 35, 1] = np.nan
    return cut


def fitted(spec, panels, seeds):
    requests = []
    for values, seed in zip(panels, seeds, strict=True):
        given = Returns(values, values[:, None][:, :0])
        requests.append(Request(given, *given, Job(Inference(seed=seed, **SETTINGS))))
    return fit_all(estimator_of(spec).pure(["A", "B"], Inference(**SETTINGS)), requests)


def assert_same_table(stage, other):
    """Optimisers stop within a small share of a standard error."""
    ours, theirs = stage.estimates.table, other.estimates.table
    assert (np.abs(ours["estimate"] - theirs["estimate"]) <= 1e-3 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=5e-3)


@pytest.mark.long_when("sampled garch", "accelerator-sampled", "accelerator-mixed")
@pytest.mark.parametrize("kind", SPECS)
def test_a_batch_equals_its_fits_run_singly_and_a_failure_leaves_the_rest_whole(kind, panels, form):
    panels[1][:, 0] = 0
    batch = fitted(SPECS[kind], panels, range(3))
    assert isinstance(batch[1], InputError)
    for seed in (0, 2):
        alone = only(fitted(SPECS[kind], [panels[seed]], [seed]))
        assert_same_table(batch[seed], alone)
        np.testing.assert_allclose(batch[seed].filtered, alone.filtered, atol=1e-4)
        assert (np.isnan(alone.filtered.scores) == np.isnan(panels[seed])).all()


@pytest.mark.parametrize("kind", SPECS)
@pytest.mark.long_when("sampled", "mixed")
def test_a_callers_vmap_gives_the_engines_fit_and_empty_rows_change_nothing(kind, panels):
    model = estimator_of(SPECS[kind]).pure(["A", "B"], Inference(**SETTINGS))
    panels = np.stack([panel[:180] for panel in panels])
    none = np.zeros((180, 0, 2))

    def steps(seed, values):
        run = Traced(Inference(**SETTINGS), jax.random.key(seed))
        return model.estimate(run, Panel(values, none, np.array(180)))

    results = jax.device_get(jax.jit(jax.vmap(steps))(np.arange(3), panels))
    own = jax.tree.map(lambda leaf: leaf[2], results)
    traced = model.report(own, Returns(panels[2], none), Job(Inference()))
    alone = only(fitted(SPECS[kind], panels[2:], [2]))
    assert_same_table(traced, alone)
    for name, values in alone.fit.to_arrays().items():
        np.testing.assert_allclose(traced.fit.to_arrays()[name], values, rtol=1e-3, atol=1e-7)


def test_lags_and_stale_days_skip_gaps():
    returns = np.array([[1, 0], [np.nan, 0], [2, np.nan], [3, 0], [np.nan, 5]])
    before, after = packing.lagged(returns, np.array([[8.0, 8], [9, 9]]))
    assert before[..., 0].tolist() == [[8, 1, 1, 2, 3], [9, 8, 8, 1, 2]]
    assert after.tolist() == [[3, 5], [2, 0]]
    stale, last = jax.jit(filtering.stale_days)(returns, np.array([True, False]))
    assert np.argwhere(stale).tolist() == [[1, 1], [3, 1]] and not last.any()


def test_breaks_are_the_same_on_the_device_as_on_the_host(garch_panel):
    returns = garch_panel.copy()
    returns[300:, 0] *= 60
    returns[500:502, 1] = 0.9, -0.9
    returns[[303, 600], 0] = np.nan
    host, device = breaks.scaled(returns), jax.jit(breaks.scaled)(returns)
    assert host.broke.any(0).all()
    for ours, theirs in zip(*map(jax.tree.leaves, (host, device)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
