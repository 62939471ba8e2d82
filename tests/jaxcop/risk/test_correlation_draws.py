import numpy as np

from jaxcop.margins.uncertainty import day_weights
from jaxcop.risk.correlation_draws import CorrelationDraws


def test_a_correlation_has_its_textbook_error_and_the_scores_stay_standard():
    rng = np.random.default_rng(0)
    sample, future = (rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n) for n in (900, 9000))
    draws = CorrelationDraws(sample, day_weights(np.zeros(2, np.uint32), 200, 900))
    moved = [draws.applied(draw, future) for draw in range(draws.draws)]
    correlations = [np.corrcoef(one.T)[0, 1] for one in moved]
    np.testing.assert_allclose(np.std(correlations), (1 - 0.6**2) / np.sqrt(900), rtol=0.2)
    np.testing.assert_allclose(np.std(moved, 1) / future.std(0), 1, atol=0.005)


def test_with_as_many_series_as_days_the_scores_keep_their_size_and_their_limit():
    rng = np.random.default_rng(0)
    sample, future = (
        0.6 * rng.normal(size=(n, 1)) + 0.8 * rng.normal(size=(n, 200)) for n in (200, 4000)
    )
    future[0] = 6
    draws = CorrelationDraws(sample, day_weights(np.zeros(2, np.uint32), 40, 200))
    moved = np.array([draws.applied(draw, future) for draw in range(draws.draws)])
    assert np.abs(moved).max() <= 6
    np.testing.assert_allclose(moved.std(1) / future.std(0), 1, atol=0.01)
    mean_correlations = moved.mean(2).var(1)
    textbook = np.sqrt(2 / 200) * 0.36 * (1 - 0.36)  # that of an equicorrelation of many series
    np.testing.assert_allclose(mean_correlations.std(), textbook, rtol=0.3)
