"""Estimates from batches, against SciPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcop.risk import batch_means
from jaxcop.risk.batch_means import Sums


@given(st.integers(0, 2**32 - 1), st.integers(1, 5))
def test_equal_batches_give_the_mean_and_its_standard_error(seed, rounds):
    figures = np.random.default_rng(seed).normal(size=(rounds, 8, 3))
    floor = np.array([0, 10, np.nan])
    value, error, relative = batch_means.pooled([Sums.of_each(one, floor) for one in figures])
    known = figures.reshape(-1, 3)[:, :2]
    np.testing.assert_allclose(value, [*known.mean(0), np.nan])
    np.testing.assert_allclose(error, [*stats.sem(known), np.nan])
    np.testing.assert_allclose(relative, [error[0] / abs(value[0]), error[1] / 10, 0])


def test_a_ratios_error_is_its_spread_over_repetitions():
    rng = np.random.default_rng(0)
    counts = rng.poisson(3, (32, 4000))
    totals = rng.normal(2 * counts, np.sqrt(counts))
    value, error, _ = batch_means.pooled([Sums(totals, counts, np.zeros(4000))])
    np.testing.assert_allclose([value.mean(), error.mean()], [2, value.std()], 0.04)


def test_a_figure_is_given_up_only_when_it_is_far_out_of_reach():
    rough = [Sums.of_each(np.array([[-3.0], [5.0]] * 4), np.zeros(1))] * 8  # an error of 50%
    assert batch_means.needs_more(rough, 0.05, most=1000)
    assert not batch_means.needs_more(rough, 0.05, most=100)
    assert not batch_means.needs_more(rough, 0.6, most=1000)
    unseen = [Sums.of_each(np.zeros((8, 1)), np.zeros(1))] * 8
    assert batch_means.needs_more(unseen, 0.05, most=100)
