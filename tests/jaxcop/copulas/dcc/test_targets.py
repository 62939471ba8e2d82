"""A targeted long-run matrix is that of the recursion, which the sample's correlation is not."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxcop as jc
from jaxcop.copulas.dcc import moments, targets
from jaxcop.copulas.dcc.structure import Equations
from jaxcop_kernels.numerics.compilation import jit
from tests.dcc import Applied

pytestmark = pytest.mark.usefixtures("unoptimised")


def normal_scores(dynamics, days, a=0.04, b=0.95, rho=0.5, series=5, window=5, seed=0):
    """The Gaussian copula's recursion, a day at a time."""
    long_run = rho + (1 - rho) * np.eye(series)
    q = long_run
    x = np.random.default_rng(seed).standard_normal((days, series))
    for day in range(days):
        x[day] = np.linalg.cholesky(unit(q)) @ x[day]
        recent = x[max(day + 1 - window, 0) : day + 1]
        if dynamics == "dcc":
            q = (1 - a - b) * long_run + a * np.outer(x[day], x[day]) + b * q
        elif len(recent) == window:
            q = (1 - a - b) * long_run + a * unit(recent.T @ recent) + b * q
    return x


def unit(moment):
    return moment / np.sqrt(np.outer(np.diag(moment), np.diag(moment)))


def fitted(scores, **settings):
    uniforms = pd.DataFrame(special.ndtr(scores), columns=list("ABCDE"))
    model = jc.Model(None, jc.copulas.Dcc(family="gaussian", **settings))
    return model.fit(uniforms, progress=False, kept=4)


def correlations(fit):
    summary = fit.summary()
    return summary[summary["parameter"] == "copula.rho"]


def test_the_default_fit_of_five_series_recovers_the_long_run_correlation():
    scores = normal_scores("tse-tsui", 20_000)
    found = correlations(fitted(scores))
    assert np.corrcoef(scores.T)[np.triu_indices(5, 1)].mean() < 0.41
    assert found["estimate"].mean() == pytest.approx(0.5, abs=0.04)
    assert ((found["estimate"] - 0.5).abs() < 2 * found["sd"]).sum() >= 9
    assert found["sd"].max() < 0.08


def target_at(scores, a, b, **settings):
    applied = Applied(scores, family="gaussian", shrinkage=0, **settings)
    values = {"a": np.array([a]), "b": np.array([b])}
    return jit(applied.steps.equations.targets)(values, scores, np.ones(len(scores)), 0.0)


def test_engles_target_is_consistent_where_the_samples_is_not(x64):
    scores = normal_scores("dcc", 100_000, a=0.15, b=0.83, rho=0.6)
    corrected, plain = (
        unit(np.asarray(target_at(scores, 0.15, 0.83, dynamics="dcc", target=kind).target))
        for kind in ("consistent", "sample")
    )
    pairs = np.triu_indices(5, 1)
    np.testing.assert_allclose(plain, unit(scores.T @ scores), atol=1e-6)
    assert plain[pairs].mean() < 0.55
    assert corrected[pairs].mean() == pytest.approx(0.6, abs=0.025)


def test_tse_and_tsuis_target_gives_the_recursion_the_samples_mean(x64):
    scores = normal_scores("tse-tsui", 300, b=0.9)
    mean = unit(scores.T @ scores)
    windows = [scores[day - 5 : day] for day in range(5, 301)]
    news = np.mean([mean] * 4 + [unit(recent.T @ recent) for recent in windows], 0)
    target = target_at(scores, 0.04, 0.9).target
    np.testing.assert_allclose(0.06 * target + 0.04 * news + 0.9 * mean, mean, atol=1e-6)


def test_a_correction_too_large_for_a_correlation_matrix_is_held_at_the_edge(x64):
    scores = normal_scores("tse-tsui", 300, b=0.9)
    found = target_at(scores, 0.04, 0.9599)
    np.testing.assert_allclose(np.diag(found.target), 1)
    assert 0 < np.linalg.eigvalsh(found.target).min() < 0.02
    with pytest.warns(jc.JaxcopWarning, match="held at the edge"):
        fitted(normal_scores("tse-tsui", 3000, a=0, b=0), fixed={"a": 0.04, "b": 0.9599})


def test_the_floor_has_the_slopes_of_its_values(x64):
    rng = np.random.default_rng(0)
    whole = 0.5 + 0.5 * np.eye(4)
    turns = [turn + turn.T for turn in rng.normal(size=(3, 4, 4))]
    for matrix in (whole + 0.6 * turns[0] * (1 - np.eye(4)), 1.05 - 0.05 * np.eye(4)):
        assert np.linalg.eigvalsh(matrix).min() < 0

        def floored(step, matrix=matrix):
            return targets._definite(matrix + step * turns[1], whole + step * turns[2])

        slope = (floored(1e-7) - floored(-1e-7)) / 2e-7
        np.testing.assert_allclose(jax.jacrev(floored)(0.0), slope, atol=1e-5)


def test_the_recursion_starts_at_the_samples_correlation(x64):
    scores = normal_scores("tse-tsui", 300, b=0.9)
    first = fitted(scores, shrinkage=0).correlation("A", "B").iloc[0, 0]
    assert first == pytest.approx(unit(scores.T @ scores)[0, 1], abs=1e-6)


def test_the_error_of_an_asymmetric_target_is_its_spread_over_samples(x64):
    a = 0.01
    b = 0.96
    g = 0.04
    long_run = np.array([[1, 0.5], [0.5, 1]])
    falls = np.asarray(targets.implied(long_run).negative)
    x = np.random.default_rng(0).standard_normal((200, 3000, 2))
    q = np.tile(long_run, (200, 1, 1))
    for today in x.swapaxes(0, 1):
        rho = q[:, 0, 1] / np.sqrt(q[:, 0, 0] * q[:, 1, 1])
        today[:, 1] = rho * today[:, 0] + np.sqrt(1 - rho**2) * today[:, 1]
        news, down = (v[:, None] * v[..., None] for v in (today, today.clip(max=0)))
        q = (1 - a - b) * long_run + a * news + g * (down - falls) + b * q
    form = Equations.of(jc.copulas.Dcc(family="gaussian", dynamics="adcc"))
    values = {"a": np.array([a]), "b": np.array([b]), "g": np.array([g])}
    target = jit(lambda one: form.targets(values, one, np.ones(3000), 0.0).target)
    found = [unit(np.asarray(target(one)))[0, 1] for one in x]
    gains = np.array([a, g]) / (1 - a - b)
    stated = [moments.target_errors(one, np.isfinite(one), *gains) for one in x]
    assert np.mean(found) == pytest.approx(0.5, abs=0.02)
    assert np.mean(stated) == pytest.approx(np.std(found), rel=0.25)


def test_the_implied_mean_of_joint_falls_is_that_of_a_sample(x64):
    matrix = np.array([[1, -0.4, 0.7], [-0.4, 1, 0], [0.7, 0, 1]])
    falls = np.minimum(np.random.default_rng(0).multivariate_normal([0] * 3, matrix, 10**6), 0)
    np.testing.assert_allclose(targets.implied(matrix).negative, falls.T @ falls / 10**6, atol=3e-3)
