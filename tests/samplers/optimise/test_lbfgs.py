import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxcop_samplers.optimise import lbfgs

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")


def test_a_batch_finds_scipys_minima_and_flags_a_start_with_no_value():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 30)) / 10
    counts = rng.poisson(2, (3, 200)).astype(float)
    counts[1, 0] = np.nan

    def cost(at, counts, xp=jnp):
        return (xp.exp(design @ at) - counts * (design @ at)).sum()

    def search(counts):
        objective = jax.value_and_grad(lambda at: cost(at, counts))
        return lbfgs.minimise(objective, jnp.zeros(30), lbfgs.Limits(1e-10, jnp.ones(30)))

    ends = jax.jit(jax.vmap(search))(counts)
    assert ends.converged.tolist() == [True, False, True] and ends.value[1] == np.inf
    for row in (0, 2):
        peer = optimize.minimize(cost, np.zeros(30), (counts[row], np))
        np.testing.assert_allclose(ends.position[row], peer.x, atol=1e-4)


def test_it_follows_a_curved_valley_and_leaves_a_concave_start():
    def cost(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def search(start):
        return lbfgs.minimise(jax.value_and_grad(cost), start, lbfgs.Limits(1e-12, 0.3))

    ends = jax.jit(jax.vmap(search))(jnp.array([[0.0] * 6, [1.5] * 6, [0.2, 2.0] * 3]))
    assert ends.converged.all()
    np.testing.assert_allclose(ends.position, 1, atol=1e-5)
