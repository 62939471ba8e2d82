"""DCC fits give the same numbers alone, in a batch, in parts and inside a caller's `vmap`."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

from bench.coverage import dcc as dcc_coverage
from jaxcop.copulas import Dcc
from jaxcop.copulas.dcc import mle, moments
from jaxcop.copulas.estimator import Sample
from jaxcop.core.schema import Inference
from jaxcop.inference.executors import Traced
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel, Request, fit_all, only
from jaxcop_kernels.copulas.dcc import composite
from tests.dcc import Applied
from tests.models import estimator_of

pytestmark = [
    pytest.mark.usefixtures("x64", "unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
CASES = {
    "composite": (Dcc(family="gaussian", window=3), 6, {"method": "mle"}),
    "full": (Dcc(dynamics="adcc"), 2, {"method": "mle"}),
    "nuts": (
        Dcc(family="gaussian", dynamics="dcc", targeting=True, target="sample"),
        2,
        {"method": "nuts", "chains": 2, "warmup": 5, "draws": 10, "precision": "float64"},
    ),
    "shrunk": (Dcc(dynamics="shrunk", half_life=10, fixed={"b": 0.9}), 3, {"method": "mle"}),
}


def panels(series, days=60):
    rng = np.random.default_rng(0)
    common = np.sin(np.arange(days) / 8)[:, None] * rng.normal(size=(3, days, 1))
    return 0.7 * rng.normal(size=(3, days, series)) + common


def names_of(scores):
    return [f"S{column}" for column in range(scores.shape[-1])]


def fits(spec, batch, seeds, **settings):
    requests = []
    for scores, seed in zip(batch, seeds, strict=True):
        sample = Sample(scores, names_of(scores), np.zeros((len(scores), 0, scores.shape[1])))
        job = Job(Inference(seed=seed, **settings))
        requests.append(Request(sample, scores, sample.covariates, job))
    return fit_all(estimator_of(spec).pure(sample.names, job.inference), requests)


def assert_same_tables(one, other, tolerance=1e-4):
    pd.testing.assert_frame_equal(one[1].table, other[1].table, rtol=tolerance, atol=1e-6)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.long_when("full", "accelerator-nuts")
def test_a_batch_equals_its_fits_run_singly_and_a_failure_leaves_the_rest_whole(form, case):
    spec, series, settings = CASES[case]
    batch = panels(series)
    batch[1, :, 0] = np.inf if case == "shrunk" else 0
    together = fits(spec, batch, range(3), **settings)
    assert isinstance(together[1], Exception)
    for seed in (0, 2):
        assert_same_tables(together[seed], only(fits(spec, [batch[seed]], [seed], **settings)))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.long_when("full", "nuts")
def test_a_callers_vmap_on_unpadded_panels_gives_the_engines_estimates(case):
    spec, series, settings = CASES[case]
    batch = panels(series)
    inference = Inference(**settings)
    model = estimator_of(spec).pure(names_of(batch), inference)

    def draws(seed, scores):
        run = Traced(inference, jax.random.key(seed))
        panel = Panel(scores, np.zeros((60, 0, series)), np.array(60))
        return model.draws(run, model.estimate(run, panel))

    traced = jax.jit(jax.vmap(draws))(np.arange(3), batch)
    for seed, (_, report) in enumerate(fits(spec, batch, range(3), **settings)):
        assert set(report.table["parameter"]) == {f"copula.{name}" for name in traced}
        for name, rows in report.table.groupby("parameter"):
            means = traced[name.removeprefix("copula.")][seed].mean((0, 1))
            np.testing.assert_allclose(means, rows["estimate"], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("likelihood", ["composite", "full"])
@pytest.mark.long_when("accelerator", "full")
def test_a_likelihood_in_parts_has_the_same_maximum_and_errors(form, likelihood, monkeypatch):
    spec = Dcc(family="gaussian", dynamics="dcc", likelihood=likelihood)
    rho = dcc_coverage.correlations(24 if likelihood == "composite" else 6, mixed=True)
    truth = {"a": 0.04, "b": 0.93, "nu": 1e6}
    batch = [
        special.ndtri(dcc_coverage.uniforms(np.random.default_rng(seed), "dcc", 200, rho, truth))
        for seed in range(2)
    ]
    monkeypatch.setattr(mle, "_TOLERANCE", 1e-9)
    whole = fits(spec, batch, range(2), method="mle")
    monkeypatch.setattr(composite, "MOST_OFFSETS", 4)
    monkeypatch.setattr(mle, "_FEWEST_SPLIT", 6)
    assert len(mle.Parts.of(200, 24, np.arange(1, 13)).every) == 3
    for one, other in zip(whole, fits(spec, batch, range(2), method="mle"), strict=True):
        assert_same_tables(one, other, 1e-3)
    run = Traced(Inference(method="mle"), jax.random.key(0))
    model = estimator_of(spec).pure(names_of(batch[0]), run.inference)
    panel = Panel(batch[0], np.zeros((200, 0, len(rho))), np.array(200))
    traced = jax.jit(lambda panel: model.draws(run, model.estimate(run, panel)))(panel)
    assert traced["a"].item() == pytest.approx(whole[0][1].table["estimate"][0], rel=1e-3)


@pytest.mark.parametrize("gaps", [True, False])
def test_gaps_are_drawn_from_their_conditional_normal(gaps):
    scores = panels(3)[0]
    scores[:4] = np.nan
    if gaps:
        scores[20:30, 1] = scores[25, 2] = np.nan
    precision = Applied(scores).prepared.precision
    shocks = moments.shocks(60, 3)
    expected = scores.copy()
    for row, shock in zip(expected, shocks, strict=True):
        gap = np.isnan(row)
        covariance = np.linalg.inv(precision)
        slope = covariance[gap][:, ~gap] @ np.linalg.inv(covariance[~gap][:, ~gap])
        left = covariance[gap][:, gap] - slope @ covariance[~gap][:, gap]
        root = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(left))).T
        row[gap] = slope @ row[~gap] + root @ shock[gap]
    np.testing.assert_allclose(moments.filled(scores, precision, 0), expected)
    np.testing.assert_allclose(moments.filled_panel(scores, shocks, precision, gaps), expected)
