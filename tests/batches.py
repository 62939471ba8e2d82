"""What every pure copula is tested for: batches, single fits and a caller's `vmap` agree."""

import warnings

import jax
import numpy as np
from scipy import special

import jaxcop as jc
from jaxcop.copulas.estimator import Sample
from jaxcop.core.schema import Inference
from jaxcop.inference.executors import Traced
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel, Request, fit_all
from tests.models import estimator_of


def panels(count, days, series):
    """Heavy-tailed scores with one factor, and a missing cell."""
    rng = np.random.default_rng(0)
    x = 0.7 * rng.normal(size=(count, days, 1)) + 0.7 * rng.normal(size=(count, days, series))
    ranks = (x / np.sqrt(rng.chisquare(5, (count, days, 1)))).argsort(1).argsort(1)
    scores = special.ndtri((ranks + 1) / (days + 1))
    scores[:, 3, 1] = np.nan
    return scores


def fit_batch(spec, names, by_seed, **settings):
    """Each seed's fit and report of its scores, or its error."""
    requests = []
    for seed, scores in by_seed.items():
        sample = Sample(scores, names, np.zeros((len(scores), 0, len(names))))
        job = Job(Inference(seed=seed, **settings))
        requests.append(Request(sample, scores, sample.covariates, job))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxcopWarning)
        return fit_all(estimator_of(spec).pure(names, Inference(**settings)), requests)


def assert_same_fit(one, other, tolerance):
    figures = ["estimate", "sd", "lower", "upper"]
    np.testing.assert_allclose(one[1].table[figures], other[1].table[figures], atol=tolerance)
    assert np.isfinite(one[1].table[figures]).all(axis=None)
    for name, values in one[0].to_arrays().items():
        np.testing.assert_allclose(
            values, other[0].to_arrays()[name], 2e-3, tolerance, err_msg=name
        )


def assert_traced_agrees(spec, names, scores, tolerance, **settings):
    """The means of the draws under `jit(vmap)` are the estimates in the engine's summary."""
    inference = Inference(**settings)
    steps = estimator_of(spec).pure(names, inference)
    days, series = scores.shape[1:]

    def draws(seed, values):
        run = Traced(inference, jax.random.key(seed))
        panel = Panel(values, np.zeros((days, 0, series)), np.array(days))
        return steps.draws(run, steps.estimate(run, panel))

    traced = jax.jit(jax.vmap(draws))(np.arange(len(scores)), scores)
    for seed, (_, report) in enumerate(fit_batch(spec, names, dict(enumerate(scores)), **settings)):
        assert {f"copula.{name}" for name in traced} == set(report.table["parameter"])
        for name, values in traced.items():
            rows = report.table[report.table["parameter"] == f"copula.{name}"]
            np.testing.assert_allclose(values[seed].mean((0, 1)), rows["estimate"], atol=tolerance)
