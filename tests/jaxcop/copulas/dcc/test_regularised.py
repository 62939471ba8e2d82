"""The default estimator: its priors, its correction of the target's bias, and its intervals."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxcop as jc
from bench.coverage import dcc as dcc_coverage
from jaxcop.copulas import Dcc
from jaxcop.copulas.dcc import moments

PERSISTENT = {"a": 0.025, "b": 0.96, "nu": 9.0}


def panel(seed, truth, series=8, days=1000):
    rho = dcc_coverage.correlations(series, mixed=True)
    return dcc_coverage.uniforms(np.random.default_rng(seed), "dcc", days, rho, truth)


def fitted(uniforms, kept=4, **settings):
    model = jc.Model(None, Dcc(dynamics="dcc", **settings))
    return model.fit(uniforms, method="mle", progress=False, kept=kept)


def rows(fit):
    summary = fit.summary()
    return summary.set_index(summary["parameter"].str.removeprefix("copula."))


def test_the_default_is_unbiased_where_the_plain_maximum_reverts_too_soon():
    panels = [panel(seed, PERSISTENT) for seed in range(30)]
    default, plain = (
        pd.concat(rows(fitted(one, **settings)).loc[list(PERSISTENT)] for one in panels)
        for settings in ({}, {"regularised": False, "likelihood": "composite"})
    )
    assert plain.loc["b", "estimate"].mean() < 0.956
    assert default.loc["b", "estimate"].mean() == pytest.approx(0.96, abs=0.003)
    truth = default.index.map(PERSISTENT)
    assert ((default["lower"] < truth) & (truth < default["upper"])).mean() > 0.88


def test_data_with_little_persistence_overrule_the_prior():
    b = rows(fitted(panel(0, {"a": 0.1, "b": 0.6, "nu": 9.0}))).loc["b"]
    assert b["lower"] < 0.6 < b["upper"] < 0.8


def test_the_intervals_allow_constant_correlations_and_thin_tails():
    found = [rows(fitted(panel(seed, {"a": 0, "b": 0, "nu": 1e6}))) for seed in range(5)]
    assert np.median([one.loc["a", "lower"] for one in found]) == 0
    assert np.median([one.loc["nu", "upper"] for one in found]) > 300


def test_the_defaults_criteria_are_those_of_the_full_likelihood():
    fit = fitted(panel(0, PERSISTENT), kept=100)
    assert "composite likelihood of 28 pairs" in fit.info["notes"][0]
    held = rows(fit).loc[list(PERSISTENT), "estimate"].to_dict()
    exact = fitted(panel(0, PERSISTENT), fixed=held, likelihood="full").criteria()
    assert fit.criteria()["log_likelihood"] == pytest.approx(exact["log_likelihood"], abs=0.5)


@pytest.mark.parametrize("regularised", [True, False])
def test_the_estimate_is_the_mode_that_scipy_finds(regularised):
    x = special.ndtri(panel(1, {"a": 0.06, "b": 0.9, "nu": 1e6}, series=2, days=400))

    def log_posterior(position):
        b = special.expit(position[0])
        a = (1 - b) * special.expit(position[1])
        long_run = np.array([[1, 0.3], [0.3, 1]])
        q = [long_run]
        for today in x[:-1]:
            q.append((1 - a - b) * long_run + a * np.outer(today, today) + b * q[-1])
        q = np.array(q)
        rho = q[:, 0, 1] / np.sqrt(q[:, 0, 0] * q[:, 1, 1])
        value = stats.norm.logpdf(x[:, 0], rho * x[:, 1], np.sqrt(1 - rho**2)).sum()
        if regularised:
            value += stats.halfcauchy.logpdf(a, scale=0.02) + stats.cauchy.logpdf(b, 0.98, 0.025)
            value += np.log(a * b * (1 - a - b))  # the logits' Jacobian
        return value

    best = optimize.minimize(lambda at: -log_posterior(at), [2.0, 0.0])
    fit = fitted(special.ndtr(x), family="gaussian", fixed={"rho": 0.3}, regularised=regularised)
    a, b = rows(fit).loc[["a", "b"], "estimate"]
    assert log_posterior(special.logit([b, a / (1 - b)])) == pytest.approx(-best.fun, abs=0.005)


def test_effective_pairs_match_the_spread_of_a_sum_of_scores():
    rho = dcc_coverage.correlations(10, mixed=False)
    x = np.random.default_rng(0).multivariate_normal(np.zeros(10), rho, 100_000)
    left, right = (x[:, side] for side in np.triu_indices(10, 1))
    surprise = left * right - 0.5 * (left**2 + right**2) / 2
    scores = surprise[1:] * surprise[:-1]
    measured = scores.var(0).mean() / scores.mean(1).var()
    assert float(moments.effective_pairs(np.corrcoef(x.T), 45)) == pytest.approx(measured, rel=0.1)
