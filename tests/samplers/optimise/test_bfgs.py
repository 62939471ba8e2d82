"""BFGS beside SciPy's, alone, under `vmap` and a call at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

from jaxcop_samplers.optimise import bfgs

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(200, 4)) * [1, 10, 0.1, 3]
OUTCOME = RNG.random(200) < special.expit(DESIGN @ [1, 0.1, -5, 0.3])


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def logistic(weights, xp=jnp):
    return (xp.logaddexp(0, DESIGN @ weights) - OUTCOME * (DESIGN @ weights)).sum()


def minimised(function, start, **settings):
    return bfgs.minimise(jax.value_and_grad(function), jnp.asarray(start, float), **settings)


def test_a_badly_scaled_regression_has_scipys_optimum():
    ours = minimised(logistic, np.zeros(4))
    theirs = optimize.minimize(logistic, np.zeros(4), args=(np,))
    assert ours.converged
    assert ours.value == pytest.approx(theirs.fun, abs=1e-7)
    np.testing.assert_allclose(ours.position, theirs.x, rtol=1e-3)


def test_each_problem_under_vmap_is_solved_whatever_the_others_do(form):
    def solved(shift):
        return minimised(lambda x: rosenbrock(x - shift), np.ones(2))

    shifts = np.array([0, 1, np.nan, 4])
    together = jax.jit(jax.vmap(solved))
    batch = together(shifts)
    assert batch.converged.tolist() == [True, True, False, True]
    for row in (0, 1, 3):
        theirs = optimize.minimize(optimize.rosen, np.ones(2) - shifts[row]).x + shifts[row]
        np.testing.assert_allclose(batch.position[row], theirs, atol=2e-3)
        np.testing.assert_array_equal(batch.position[row], together(shifts[[row] * 4]).position[0])


@pytest.mark.parametrize("guess", [None, np.eye(3) / 100])
def test_a_call_at_a_time_takes_the_same_steps(guess):
    start = jnp.array([-1.2, 1, -2])
    objective = jax.value_and_grad(rosenbrock)
    advance = jax.jit(lambda search: bfgs.advanced(search, *objective(bfgs.trial(search))))
    search = bfgs.begin(start, 1e-8, guess)
    while bfgs.goes_on(search, 600):
        search = advance(search)
    assert search.round > 2
    whole = minimised(rosenbrock, start, inverse_hessian=guess)
    np.testing.assert_allclose(bfgs.solution(search).position, whole.position, atol=1e-7)
    np.testing.assert_allclose(whole.position, 1, atol=2e-3)


def test_it_steps_back_from_nan_and_settles_at_a_kink():
    edge = minimised(lambda x: (x - 0.01 * jnp.log(x)).sum(), [0.3])
    kink = minimised(lambda x: jnp.abs(x - 0.3).sum(), [2.0])
    assert edge.converged and kink.converged
    np.testing.assert_allclose([edge.position, kink.position], [[0.01], [0.3]], rtol=2e-3)


def test_an_endless_slope_is_reported():
    assert not minimised(jnp.sum, np.zeros(2), steps=20).converged
