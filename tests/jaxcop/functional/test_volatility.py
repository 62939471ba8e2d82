"""The variance recursions beside a plain loop."""

import jax
import numpy as np
import pytest

from jaxcop import functional as jf
from tests import twins

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
SHOCKS = np.random.default_rng(0).standard_t(6, (50, 2))


@pytest.mark.parametrize("kind", [jf.Garch, jf.Gjr, jf.Egarch])
def test_variances_follow_the_recursion(kind):
    leverage = [] if kind is jf.Garch else [0.05]
    found = kind([0.1, 0.2], 0.08, [[0.6, 0.6], [0.2, 0.2]], *leverage).variances(SHOCKS)
    for column, omega in enumerate([0.1, 0.2]):
        given = omega, [0.08], leverage, [0.6, 0.2], kind is jf.Egarch
        np.testing.assert_allclose(
            found[:, column], twins.garch(SHOCKS[:, column], 0, [], *given)[1]
        )


def test_a_gap_moves_nothing_and_float32_stays():
    shocks = SHOCKS[:, 0].astype(np.float32)
    model = jf.Garch(0.1, 0.08, 0.9)
    found = jax.jit(lambda x: model.variances(x))(np.insert(shocks, 20, np.nan))
    assert found.dtype == np.float32
    expected = twins.garch(SHOCKS[:, 0], 0, [], 0.1, [0.08], [], [0.9])[1]
    np.testing.assert_allclose(np.delete(found, 20), expected, rtol=1e-5)


def test_unequal_lags_and_an_empty_series_change_nothing_else(form):
    shocks = SHOCKS * [1, np.nan]

    def variances(alpha):
        return jf.Egarch(0, alpha, 0.9, -0.2).variances(shocks)

    alpha = np.array([[0.1], [0.05]])
    expected = twins.garch(SHOCKS[:, 0], 0, [], 0, [0.1, 0.05], [-0.2], [0.9], True)[1]
    np.testing.assert_allclose(variances(alpha), np.c_[expected, np.nan * expected])
    assert np.isfinite(jax.grad(lambda alpha: variances(alpha)[:, 0].sum())(alpha)).all()
