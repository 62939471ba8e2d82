import numpy as np
import pytest
from scipy import stats

from jaxcop.copulas.pair_measures import Pair, kendall_tau, tail_dependence

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("family", "nu", "gamma", "shared"),
    [
        ("gaussian", (1e9, 1e9), (0, 0), True),
        ("t", (4, 4), (0, 0), True),
        ("t", (3, 9), (0, 0), False),
        ("skew-t", (8, 8), (-0.9, -0.9), True),
        ("skew-t", (120, 120), (-6, -6), True),
        ("skew-t", (6, 20), (-0.6, 0.8), False),
    ],
)
def test_measures_match_a_large_simulation(family, nu, gamma, shared):
    rng = np.random.default_rng(0)
    count = 1_000_000
    rho = 0.55
    nu = np.array([nu], float)
    gamma = np.array([gamma], float)
    zeta = (nu / rng.chisquare(nu, (count, 2)))[:, [0, 0] if shared else [0, 1]]
    x = gamma * zeta + np.sqrt(zeta) * rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], count)
    paths = np.array([[0.2, rho, 0.8]])
    pair = Pair(family, {"nu": nu, "gamma": gamma}, shared)
    assert kendall_tau(paths, pair)[0, 1] == pytest.approx(
        stats.kendalltau(*x.T).statistic, abs=0.003
    )
    sample = [
        (side * x < np.quantile(side * x, 0.02, axis=0)).all(1).mean() / 0.02 for side in (1, -1)
    ]
    np.testing.assert_allclose(tail_dependence(paths, pair, 0.02)[:, 0, 1], sample, atol=0.01)
