"""The active-set solver beside Clarabel, and the highest mean beside SciPy's linear program."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from jaxcop.core.schema import Portfolio
from jaxcop.portfolio import active_set, solvers
from jaxcop.portfolio.limits import Limits

COUNT = 60
NAMES = [f"S{i}" for i in range(COUNT)]
GROUPS = {name: "xyz"[i % 3] for i, name in enumerate(NAMES)}
LIMITS = st.fixed_dictionaries(
    {"long_only": st.booleans()},
    optional={
        "max_weight": st.sampled_from([0.2, 0.03, 1 / COUNT, {"S0": 0.002, "S1": 0.02}]),
        "min_weight": st.sampled_from([0.0, 0.002, {"S2": 0.01}]),
        "max_group": st.sampled_from([0.4, {"x": 0.35}]),
        "min_group": st.sampled_from([0.3, {"z": 1 / 3}]),
    },
)


def posed(seed, given, share=None):
    """The target is a `share` of the way from the assets' mean to the highest in reach."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(200, 3)) @ rng.uniform(0, 1, (3, COUNT))
    returns = 0.01 * (returns + rng.normal(size=(200, COUNT))) * rng.lognormal(0, 0.5, COUNT)
    means = rng.normal(4e-4, 2e-4, COUNT)
    limits = Limits(Portfolio(**given), NAMES, means, GROUPS, None)
    if share is not None:
        target = share * limits.highest_mean() + (1 - share) * means.mean()
        limits = Limits(Portfolio(**given, target_mean=target), NAMES, means, GROUPS, None)
    return np.cov(returns.T), limits


def in_small_rounds(covariance, limits):
    with mock.patch.multiple(active_set, _ASSETS_A_ROUND=4, _FEW_ASSETS=0):
        return active_set.least_variance(covariance, limits)


def clarabels(covariance, limits):
    with mock.patch.object(active_set, "least_variance", return_value=None):
        return solvers.least_variance(covariance, limits)[0]


@settings(max_examples=80)
@given(st.integers(0, 10**6), LIMITS, st.sampled_from([None, 0.3, 0.95, 1]))
def test_an_optimum_is_clarabels(seed, given, share):
    covariance, limits = posed(seed, given, share)
    ours, theirs = in_small_rounds(covariance, limits), clarabels(covariance, limits)
    if ours is None:  # only weights that are far beyond any use may be left to Clarabel
        assert np.abs(theirs).max() > 5
        return
    assert (limits.rows @ ours - limits.ends).min() > -1e-9
    assert ours @ covariance @ ours == pytest.approx(theirs @ covariance @ theirs, rel=1e-6)
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_rounds_hold_the_same_assets_as_one_factorisation():
    covariance, limits = posed(0, {})
    ours = limits.swept(in_small_rounds(covariance, limits))
    whole = active_set.least_variance(covariance, limits)
    np.testing.assert_array_equal(ours == 0, whole == 0)
    np.testing.assert_allclose(ours, whole, atol=1e-10)


def test_a_riskless_asset_is_left_to_clarabel():
    covariance, limits = posed(0, {"max_weight": 0.5})
    covariance[7] = covariance[:, 7] = 0
    assert in_small_rounds(covariance, limits) is None
    assert solvers.least_variance(covariance, limits)[0][7] == pytest.approx(0.5, abs=1e-6)


@given(st.integers(0, 10**6), LIMITS)
def test_the_highest_mean_is_that_of_the_whole_linear_program(seed, given):
    limits = posed(seed, given)[1]
    rows, ends = limits.rows, limits.ends
    best = optimize.linprog(-1e4 * limits.mean, -rows[1:], -ends[1:], rows[:1], [1], (None, None))
    assert limits.highest_mean() == pytest.approx(-best.fun / 1e4, rel=1e-9)
