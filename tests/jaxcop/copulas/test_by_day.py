"""A copula's days at once are its days one at a time."""

import jax
import numpy as np
import pytest

from jaxcop.copulas import Graphical, Max, StochasticFactor
from jaxcop.inference.component import rows
from tests import batches
from tests.models import estimator_of

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
NAMES = list("SABT")
KEY = jax.random.key(0)


def unstarted(spec):
    fit = estimator_of(spec).example(NAMES, {})[0]
    if spec.model == "stochastic":
        return fit.replace(paths=np.zeros((1, 1, 0, 4)), covariates=np.zeros((0, 0, 4)))
    return fit


@pytest.mark.parametrize(
    "spec",
    [
        Graphical(factors=["A", "B"], family="gaussian"),
        Max(family="gumbel"),
        StochasticFactor(family="gaussian"),
    ],
    ids=lambda spec: spec.model,
)
def test_each_day_has_the_log_score_and_the_scenarios_of_a_fit_that_ends_before_it(spec):
    scores = batches.panels(1, 40, 4)[0]
    none = np.zeros((40, 0, 4))
    start = unstarted(spec)
    last, log_scores, daily = start.advance_by_day(KEY, scores, 0)
    before, early = start.advance(KEY, scores[:35], 0, none[:35])
    after, late = before.advance(KEY, scores[35:], 35, none[35:])
    np.testing.assert_allclose(log_scores, np.r_[early, late], atol=1e-9)
    for name, values in after.to_arrays().items():
        np.testing.assert_allclose(last.to_arrays()[name], values, atol=1e-9, err_msg=name)
    simulate = jax.jit(lambda scores, state: scores(KEY, 0, state, 20))
    expected = before.simulate(KEY, 0, 20, 1)[0]
    np.testing.assert_allclose(simulate(daily.scores, rows(daily.states, 35)), expected, atol=1e-5)
