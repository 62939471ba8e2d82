"""Tests of equal variances and Sharpe ratios: their size, their power and their formulas."""

import numpy as np
import pytest
from scipy import signal

from jaxcop.risk.performance_tests import (
    sharpe_difference,
    variance_difference,
)


def clustered_pairs(count, days, seed):
    """(count, 2, days) exchangeable returns, with fat tails, GARCH and autocorrelation."""
    random = np.random.default_rng(seed)
    shocks = random.standard_t(8, (days, count, 3)) * np.sqrt(0.75)
    shocks = (shocks[..., :2] + shocks[..., 2:]) / np.sqrt(2)
    variance = np.ones((count, 2))
    for day in shocks:
        day *= np.sqrt(variance)
        variance = 0.2 + 0.1 * day**2 + 0.7 * variance
    return 0.05 + signal.lfilter([1], [1, -0.2], shocks, axis=0).transpose(1, 2, 0)


@pytest.mark.parametrize("test", [variance_difference, sharpe_difference])
def test_true_nulls_are_rejected_about_as_often_as_they_should_be(test):
    rejected = [test(*pair).p_value < 0.05 for pair in clustered_pairs(1000, 750, 0)]
    assert 0.03 < np.mean(rejected) < 0.09


def test_differences_are_found_with_their_signs():
    first, second = clustered_pairs(1, 750, 1)[0]
    assert variance_difference(1.5 * first, second).statistic > 4
    assert sharpe_difference(first - 0.3, second).statistic < -4


def test_independent_normal_returns_have_the_classical_standard_errors():
    days = 1000
    rho = 0.6
    random = np.random.default_rng(2)
    pairs = random.multivariate_normal([0.5, 0.4], [[1, rho], [rho, 1]], (400, days))
    errors = []
    for first, second in pairs.transpose(0, 2, 1):
        ratios = first.mean() / first.std() - second.mean() / second.std()
        logs = np.log(first.var() / second.var())
        tests = sharpe_difference(first, second), variance_difference(first, second)
        errors.append([ratios / tests[0].statistic, logs / tests[1].statistic])
    memmel = 2 - 2 * rho + (0.5**2 + 0.4**2 - 2 * 0.5 * 0.4 * rho**2) / 2
    expected = [memmel, 4 * (1 - rho**2)]
    np.testing.assert_allclose(days * np.square(errors).mean(0), expected, rtol=0.03)


@pytest.mark.parametrize("test", [variance_difference, sharpe_difference])
def test_returns_that_cannot_inform_a_test_get_a_note(test):
    returns = np.random.default_rng(4).normal(size=50)
    for pair in [(returns, returns), (returns, 0 * returns), (returns[:5], returns[5:10])]:
        assert np.isnan(test(*pair).p_value) and test(*pair).note.startswith("uninformative")
    assert "multiple" in test(returns, 2 * returns).note
