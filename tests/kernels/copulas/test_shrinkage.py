import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxcop.backtest.baselines.shrinkage import quadratic_inverse
from jaxcop_kernels.copulas.dcc import shrinkage
from jaxcop_kernels.numerics.compilation import jit

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
SERIES = 100
correlation = jit(shrinkage.correlation)
eigenvalues = jit(shrinkage.eigenvalues)


def truth(series=SERIES):
    """A market and five sectors."""
    loadings = np.linspace(0.3, 0.7, series)
    sectors = np.arange(series) % 5
    matrix = np.outer(loadings, loadings) + 0.2 * (sectors[:, None] == sectors)
    return matrix + np.diag(1 - np.diag(matrix))


def drawn(days, seed=0, series=SERIES):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(series), truth(series), days)


@pytest.mark.parametrize("days", [40, 300])
def test_with_equal_weights_it_is_ledoit_and_wolfs(days):
    """Theirs is the baselines' formula, made to rise by SciPy."""
    x = drawn(days)
    sample = x.T @ x / days
    sizes, axes = np.linalg.eigh(sample)
    theirs = np.diag(axes.T @ quadratic_inverse(sample, days) @ axes)
    ours = eigenvalues(sizes, np.array(1.0 * days), np.array(1e-9))
    np.testing.assert_allclose(ours, optimize.isotonic_regression(theirs).x, rtol=1e-5)


@pytest.mark.parametrize(
    ("days", "half_life"), [(30, 250), (99, 250), (100, 250), (101, 250), (400, 250), (400, 25)]
)
def test_its_least_variance_is_near_the_best_that_its_eigenvectors_allow(days, half_life):
    """The oracle puts the true variance along each eigenvector."""
    true = truth()
    weights = 0.5 ** (np.arange(days)[::-1] / half_life)

    def variance(matrix):
        held = np.linalg.solve(matrix, np.ones(SERIES))
        return held @ true @ held / held.sum() ** 2

    excess = []
    for seed in range(6):
        x = drawn(days, seed)
        sample = (x.T * weights) @ x / weights.sum()
        sizes, axes = np.linalg.eigh(sample)
        oracle = np.einsum("ik,ij,jk->k", axes, true, axes)
        found = np.asarray(eigenvalues(sizes, np.array(1.0 * days), np.log(2) / half_life))
        excess.append(variance((axes * found) @ axes.T) / variance((axes * oracle) @ axes.T))
        assert np.median(np.abs(np.log(found / oracle))) < 0.2
    assert np.mean(excess) < 1.08


def test_a_late_listing_keeps_its_correlations():
    panels = np.stack([drawn(1000, seed, 30) for seed in range(20)])
    panels[:, :850, -1] = np.nan
    found = np.mean([correlation(x, np.array(250.0))[-1, :-1].mean() for x in panels])
    assert found == pytest.approx(truth(30)[-1, :-1].mean(), abs=0.05)


def test_a_late_twin_keeps_the_root_of_its_share_of_the_days():
    x = drawn(1500, series=30)
    x[:, 0] = 0.95 * x[:, 1] + np.sqrt(1 - 0.95**2) * np.random.default_rng(1).normal(size=1500)
    whole = correlation(x.copy(), np.array(250.0))[0, 1]
    x[:1250, 0] = np.nan  # half the weight
    assert correlation(x, np.array(250.0))[0, 1] / whole == pytest.approx(0.5**0.5, abs=0.05)


@pytest.mark.parametrize(("series", "half_life", "days"), [(400, 10, 60), (500, 250, 40)])
def test_the_market_survives_far_fewer_days_than_series(series, half_life, days):
    x = drawn(days, series=series)
    weights = 0.5 ** (np.arange(days)[::-1] / half_life)
    sample = shrinkage.unit_diagonal((x.T * weights) @ x).mean()
    assert 0.7 * sample < correlation(x, np.array(1.0 * half_life)).mean() < sample


@given(st.integers(0, 2**32 - 1), st.integers(0, 40), st.floats(0, 0.9), st.booleans())
def test_any_panel_gives_a_correlation_matrix(seed, days, missing, copied):
    rng = np.random.default_rng(seed)
    x = drawn(40, seed, 12)
    x[:, 0] = x[:, int(copied)]
    x[rng.random(x.shape) < missing] = np.nan
    x[days:] = np.nan
    found = np.asarray(correlation(x, np.array(20.0)))
    np.testing.assert_allclose(np.diag(found), 1)
    assert np.linalg.eigvalsh(found)[0] > 0.005
    moved = np.roll(x, 40 - days, 0)  # empty rows have no age
    np.testing.assert_allclose(correlation(moved, np.array(20.0)), found, atol=1e-6)
