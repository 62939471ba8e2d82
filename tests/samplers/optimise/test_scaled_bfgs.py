"""Scaled BFGS under `vmap`, on a problem whose minimum is known."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcop_samplers.optimise import scaled_bfgs


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def test_each_start_finds_the_minimum_and_a_bad_one_says_so(x64):
    starts = jnp.array([[0.0] * 6, [1.5] * 6, [np.nan] * 6])
    objective = jax.value_and_grad(rosenbrock)
    limits = scaled_bfgs.Limits(1e-12, 0.3)
    ends = jax.jit(jax.vmap(lambda start: scaled_bfgs.minimise(objective, start, limits)))(starts)
    np.testing.assert_allclose(ends.position[:2], 1, atol=1e-5)
    assert ends.settled.tolist() == [True, True, False]
    assert ends.value[2] == np.inf
