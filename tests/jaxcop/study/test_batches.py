"""A batch of fits equals the same fits run singly, and one that fails leaves the others whole."""

import gc

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.copulas.gas.estimate import PureGas
from jaxcop.core import host
from jaxcop.core.schema import Inference
from jaxcop.fitting import pipeline
from jaxcop.fitting.pipeline import FitRequest, fit_models
from jaxcop.runs import width
from jaxcop.study import engine
from jaxcop.study import panels as simulating
from jaxcop_kernels.numerics import backend
from jaxcop_samplers.execution import capacity, fits, programs

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
MODEL = jc.Model(None, jc.copulas.GasFactor(family="gaussian", groups=list("xxyy")))
# The paper's scheme works in float64 throughout, so a batch rounds much as a single fit does.
CHAINS = {"method": "gibbs", "chains": 2, "warmup": 10, "draws": 20, "kept": 4}


def study(count, inference=CHAINS, **settings):
    return MODEL.study(count, 80, 4, inference=inference, progress=False, **settings)


def alone(number, **inference):
    """A replication as a user would make it."""
    for_data, for_fit = np.random.SeedSequence([0, number]).generate_state(2).tolist()
    returns = MODEL.simulate(80, 4, seed=for_data).returns
    return MODEL.fit(returns, seed=for_fit, progress=False, **inference)


def test_each_replication_is_the_users_own_fit_of_its_panel(form):
    rows = study(3).estimates.query("replication == 2")
    fit = alone(2, **CHAINS)
    both = rows.merge(fit.summary(), on=["parameter", "label"], suffixes=("", "_alone"))
    assert len(both) == len(rows) == 8
    for column in ("estimate", "sd", "lower", "upper", "r_hat"):
        np.testing.assert_allclose(both[column], both[f"{column}_alone"], rtol=1e-6)
    f_c = rows.query("parameter == 'copula.f_c'")
    below = fit.posterior["copula.f_c"] < f_c["truth"].to_numpy()
    np.testing.assert_array_equal(f_c["rank"], below.mean(("chain", "draw")))


@pytest.mark.long
@pytest.mark.parametrize(("name", "tolerance"), [("cpu", 1e-12), ("accelerator", 0.02)])
def test_so_is_one_of_the_default_sampler(name, tolerance):
    """Its forces are in float32, whose rounding in a vectorised batch soon parts the chains."""
    chains = {"chains": 2, "warmup": 2, "draws": 2, "kept": 2}
    with backend.using(name):
        rows = study(3, chains).estimates.query("replication == 3")
        both = rows.merge(alone(3, **chains).summary(), on=["parameter", "label"])
    np.testing.assert_allclose(both["estimate_x"], both["estimate_y"], atol=tolerance)


def test_a_replication_that_fails_leaves_the_others_whole(form, monkeypatch):
    whole = study(3).estimates
    simulate = simulating.simulate_panels
    estimate, report = PureGas.estimate, PureGas.report

    def marked(*arguments):
        panels, truth = simulate(*arguments)
        panels[1].iloc[0, 0] = 0.5
        return panels, truth

    def spoilt(self, run, panel):
        if not fits.is_rehearsal(panel):
            panel.values.values[1, 1] = 1e200
        return estimate(self, run, panel)

    def refusing(self, result, given, job):
        if given.scores[0, 0] == 0 and not np.isfinite(result.at_draws).all():
            raise jc.InputError("Its likelihood is not a number.")
        return report(self, result, given, job)

    monkeypatch.setattr(simulating, "simulate_panels", marked)
    monkeypatch.setattr(PureGas, "estimate", spoilt)
    monkeypatch.setattr(PureGas, "report", refusing)
    broken = study(3)
    assert broken.failures.to_numpy().tolist() == [[2, "Its likelihood is not a number."]]
    expected = whole.query("replication != 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(broken.estimates, expected, rtol=1e-6)


def test_calls_to_the_device_do_not_grow_with_the_batch(monkeypatch):
    calls = []
    call = programs.Program.__call__
    monkeypatch.setattr(programs.Program, "__call__", lambda *all: calls.append(1) or call(*all))
    with backend.using("accelerator"):
        study(3)
        few = len(calls)
        study(17)
    assert len(calls) == 2 * few


def test_a_batch_that_runs_out_of_memory_starts_again_in_halves(monkeypatch):
    whole = study(5).estimates
    widths = []
    fit_in_stages = pipeline.fit_in_stages

    def small(model, cases):
        widths.append(len(cases))
        if len(cases) > 2:
            raise MemoryError
        return fit_in_stages(model, cases)

    monkeypatch.setattr(pipeline, "fit_in_stages", small)
    pd.testing.assert_frame_equal(study(5).estimates, whole)
    assert widths == [5, 2, 3, 1, 2]


def test_batches_are_equal_and_share_a_few_widths(monkeypatch):
    sizes = []
    run_batch = engine.run_batch
    monkeypatch.setattr(engine, "run_batch", lambda *two: sizes.append(two[1]) or run_batch(*two))
    study(5, batch=4)
    assert sizes == [[1, 2, 3], [4, 5]] and gc.isenabled()
    with backend.using("accelerator"):
        assert [fits.width(count) for count in (1, 15, 49, 52, 100)] == [1, 15, 52, 52, 104]
        assert [fits.width(count, 52) for count in (6, 7)] == [6, 52] and fits.width(1, 32) == 32


def test_an_h100_takes_the_gas_papers_study_as_one_batch(monkeypatch):
    monkeypatch.setattr(capacity, "free_bytes", lambda: 58 * 2**30)  # JAX's 75% of the card
    monkeypatch.setattr(host, "free_memory", lambda: 100 * 2**30)
    copula = jc.copulas.GasFactor(family="skew-t", groups=np.arange(100) // 10)
    each = width.bytes_each(copula, 1000, copula.series_names(100), Inference(method="hmc"))
    assert width.Demand(*each, None, None).width() >= 100


def test_requests_of_several_kinds_each_get_their_own_fit_or_error():
    returns = MODEL.simulate(80, 4).returns
    settings = Inference(**CHAINS)
    requests = [
        FitRequest(MODEL, returns, settings),
        FitRequest(MODEL, returns[:3], settings),
        FitRequest(MODEL, returns, settings.replace(draws=10)),
        FitRequest(MODEL, returns, settings.replace(seed=5)),
    ]
    first, short, brief, other = fit_models(requests)
    assert isinstance(short, jc.InputError) and "Too few observations" in str(short)
    assert brief.datasets["posterior"].sizes["draw"] == 10
    for fit, seed in ((first, 0), (other, 5)):
        expected = MODEL.fit(returns, seed=seed, progress=False, **CHAINS)
        pd.testing.assert_frame_equal(fit.estimates, expected.estimates)


def test_a_design_that_is_too_short_is_refused_before_any_work():
    with pytest.raises(jc.InputError, match="Too few observations.*days is 3"):
        MODEL.study(10, days=3, series=4)
