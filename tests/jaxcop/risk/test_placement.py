"""An accelerator keeps a forecast's scenarios, and gives the figures that NumPy gives of them."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop import copulas, margins
from jaxcop.data.markets import Response
from jaxcop.risk import intervals, measures
from jaxcop.risk.calendar import Calendar, on_trading_days
from jaxcop.risk.scenarios import source_of
from jaxcop_kernels.numerics import backend
from jaxcop_samplers import execution
from jaxcop_samplers.execution import capacity

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
NAMES = list("ABCDEFGH")
WEIGHTS = {"A": 0.7, "C": 0.5, "E": -0.2}
PRESET = jc.Model.preset("portfolio")
GAS = jc.Model(margins.Garch(), copulas.GasFactor(), flip="B")


@pytest.fixture(scope="module")
def returns():
    """With a delisting, and a series so wild that its returns reach their bounds."""
    panel = PRESET.simulate(300, NAMES, seed=1).returns
    panel.iloc[-20:, 3] = np.nan
    panel["E"] *= 8
    return panel


@pytest.fixture(scope="module", params=[PRESET, GAS], ids=["preset", "gas"])
def fit(request, returns, quick_fit):
    if request.param is PRESET:
        return PRESET.fit(returns, progress=False)
    return quick_fit(GAS, returns, warmup=20, draws=20, kept=8)


def figures(scenarios):
    return [
        scenarios.risk(WEIGHTS, 0.05, replay=0),
        scenarios.contributions(WEIGHTS, 0.05, replay=0, measure="both"),
        scenarios.covariance(replay=0),
    ]


@pytest.mark.parametrize("horizon", [1, pytest.param(3, marks=pytest.mark.long)])
def test_both_forms_give_the_same_figures(fit, horizon):
    theirs = fit.forecast(horizon, 1003)
    expected = figures(theirs)
    assert isinstance(source_of(theirs).sample.paths, np.ndarray)
    assert source_of(theirs).sample.ends("simple") is not None
    with backend.using("accelerator"):
        ours = fit.forecast(horizon, 1003)
        for own, other in zip(figures(ours), expected, strict=True):
            pd.testing.assert_frame_equal(own, other, rtol=1e-5, atol=1e-12)
    assert isinstance(source_of(ours).sample.paths, jax.Array)
    assert isinstance(ours.paths, np.ndarray)
    np.testing.assert_allclose(ours.paths, theirs.paths, rtol=1e-7, atol=1e-10)


def test_no_table_of_scenarios_reaches_the_host(fit, monkeypatch):
    """A CPU hands over an array without copying it. So this watches what NumPy is asked to take,
    and also what it allocates.
    """
    draws = 40_000
    fetched = []

    def watched(convert):
        def call(values, *rest, **named):
            if isinstance(values, jax.Array):
                fetched.append(values.size)
            return convert(values, *rest, **named)

        return call

    with backend.using("accelerator"):
        figures(first := fit.forecast(draws=draws))  # so that all is compiled
        scenarios = fit.forecast(draws=draws)
        source_of(scenarios).by_draw._paths.simulator = source_of(first).by_draw._paths.simulator
        for name in ("asarray", "array"):
            monkeypatch.setattr(np, name, watched(getattr(np, name)))
        tracemalloc.start()
        repr(fit.forecast(draws=draws))
        figures(scenarios)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert 0 < max(fetched) < draws and peak < 8 * draws * len(scenarios.assets) / 2
    assert scenarios.paths.size == fetched[-1]


def test_paths_that_would_crowd_the_device_go_to_the_host(returns, monkeypatch):
    fit = PRESET.fit(returns, progress=False)
    expected = fit.forecast(draws=1003).paths
    monkeypatch.setattr(capacity, "free_bytes", lambda: 4 * expected.nbytes)
    with backend.using("accelerator"):
        paths = source_of(fit.forecast(draws=1003)).sample.paths
    assert isinstance(paths, np.ndarray)
    np.testing.assert_allclose(paths, expected, rtol=1e-7, atol=1e-10)


def test_both_forms_give_the_same_stress_test(returns):
    fit = PRESET.fit(returns, progress=False)
    tables = []
    for form in backend.FORMS:
        with backend.using(form):
            tables.append(fit.stress_test("A", draws=1003, replay=0))
    pd.testing.assert_frame_equal(*tables, rtol=1e-7)


@pytest.mark.parametrize("place", [np.asarray, jax.numpy.asarray])
def test_errors_and_contributions_are_as_defined(place, x64):
    returns, held = np.random.default_rng(0).normal(size=(1003, 3)), np.array([0.5, 0.7, -0.2])
    losses = -returns @ held
    each = [measures.measures(batch, batch, 0.1) for batch in np.array_split(losses, 10)]
    errors = intervals.simulation_errors(place(losses), 0.1)
    np.testing.assert_allclose(errors, np.std(each, 0) / 3)
    slopes = [  # Euler's: each weight times the CVaR's slope in it
        (measures.var_and_cvar(losses - step, 0.1)[1] - measures.var_and_cvar(losses, 0.1)[1])
        for step in 1e-7 * returns.T
    ]
    parts = measures.contributions(place(returns), held, 0.1)
    np.testing.assert_allclose(parts, held * slopes / 1e-7, rtol=1e-6)


def test_closed_days_and_late_answers_stay_on_the_device(x64):
    random = np.random.default_rng(0)
    trading = np.array([[1, 1, 0], [1, 0, 0], [1, 1, 0]], bool)
    lagged = Response(np.zeros(3), np.array([[1.0, 0, 0]]), np.array([[0], [0.3], [0.2]]))
    calendar = Calendar.plain(3)._replace(lagged=lagged, pending=random.normal(size=3))
    scores = random.normal(size=(3, 5, 3))
    theirs, ours = (
        calendar.with_answers(on_trading_days(lambda own: own.cumsum(0), place, trading), trading)
        for place in (scores, jax.numpy.asarray(scores))
    )
    assert isinstance(ours, jax.Array) and not ours[..., 2].any()
    np.testing.assert_allclose(ours, theirs)


def test_results_stay_on_the_device_across_unequal_tiles(monkeypatch):
    monkeypatch.setattr(capacity, "free_bytes", lambda: 4)
    values = jax.numpy.arange(5.0)
    with backend.using("accelerator"):
        whole = execution.mapped(jax.numpy.negative, (values,), bytes_each=1, stay=True)
        each = list(execution.each(jax.numpy.negative, (values,), bytes_each=1, stay=True))
    assert isinstance(whole, jax.Array) and all(isinstance(row, jax.Array) for row in each)
    np.testing.assert_array_equal([whole, each], [-values, -values])
