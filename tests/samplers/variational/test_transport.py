from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcop_samplers.chains import runner
from jaxcop_samplers.mcmc import metric
from jaxcop_samplers.variational import ascent
from jaxcop_samplers.variational.transport import Frame, Transport
from tests.chains import run

DAYS = 6
SIZE = 4 + DAYS + 2 * DAYS
# Two groups: one has the sum of two parameters as its driver, and the other has one of its own.
FRAME = Frame(np.full(SIZE, 0.5), np.array([[[0.5**0.5, 0.5**0.5, 0, 0], [0, 0, 1, 0]]]))


def random_transport(rng):
    plain = Transport.at(np.zeros(SIZE), FRAME, DAYS)
    return jax.tree.map(lambda leaf: 0.4 * rng.normal(size=leaf.shape), plain)


@jax.jit
def both_ways(transport, white):
    deviation, log_volume = transport.deviation(white, FRAME)
    jacobian = jax.jacfwd(lambda at: transport.deviation(at, FRAME)[0])(white)
    by_change = -(white**2).sum() / 2 - jnp.linalg.slogdet(jacobian)[1]
    return -(white**2).sum() / 2 - log_volume, transport.log_density(deviation, FRAME), by_change


@jax.jit
def there_and_back(transport, white):
    return transport.normals(transport.deviation(white, FRAME)[0], FRAME)


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_the_volume_and_the_density_follow_the_change_of_variables(seed):
    rng = np.random.default_rng(seed)
    transport = random_transport(rng)
    with jax.enable_x64(True):
        found = np.array([both_ways(transport, 2 * rng.normal(size=SIZE)) for _ in range(2)])
    np.testing.assert_allclose(*np.diff(found, axis=0)[0, [0, 2]], atol=1e-8)
    np.testing.assert_allclose(*np.diff(found, axis=0)[0, [1, 2]], atol=1e-8)


@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_a_position_leads_back_to_its_normals_through_the_map_and_a_metric(seed):
    rng = np.random.default_rng(seed)
    transport = random_transport(rng)
    soft = np.linalg.qr(rng.normal(size=(SIZE, 2)))[0].T * [[2.0], [0.5]]
    wide = metric.diagonal(rng.uniform(0.5, 2, SIZE), np.zeros((0, 1), int))._replace(soft=soft)
    white = rng.normal(size=SIZE)
    with jax.enable_x64(True):
        position = wide.apply(jnp.array(white))
        np.testing.assert_allclose(wide.undo(there_and_back(transport, position)), white)


@dataclass(frozen=True)
class Normal:
    def log_density(self, position, data):
        return -((data[1] @ (position - data[0])) ** 2).sum() / 2


@pytest.mark.usefixtures("x64")
def test_a_normal_with_this_structure_is_fitted_exactly():
    """Each group's daily variables follow its driver closely, which independent normals miss."""
    rng = np.random.default_rng(0)
    root = np.diag(rng.uniform(1, 3, SIZE))
    root[4 + DAYS :: 2, :2] = 2 * rng.normal(size=(DAYS, 1))
    root[5 + DAYS :: 2, 2] = 2 * rng.normal(size=DAYS)
    root[0, 0] = root[1, 1]
    mean = rng.normal(size=SIZE)
    steps = 4000
    lanes = run(
        ascent.Ascent(Normal()),
        ascent.initial(Transport.at(np.zeros(SIZE), FRAME, DAYS)),
        ascent.Objective((mean, root), FRAME, np.array(float(steps))),
        runner.Plan(steps - 50, 50, chunk=50),
    )
    fitted = ascent.fitted(lanes.state)
    slopes = jax.jit(jax.jacfwd(fitted.place))(np.zeros(SIZE), FRAME)
    np.testing.assert_allclose(fitted.centre, mean, atol=0.02)
    np.testing.assert_allclose(
        slopes @ slopes.T, np.linalg.inv(root.T @ root), atol=0.03, rtol=0.05
    )
    assert not lanes.stats["invalid"].any()


def test_a_wide_direction_is_found_from_fewer_draws_than_coordinates():
    rng = np.random.default_rng(0)
    direction = np.r_[0, np.ones(50), np.zeros(949)] / np.sqrt(50)
    white = rng.normal(size=(60, 1000))
    along = np.outer(white @ direction, direction)
    recent = np.stack([white + 4 * along, -(white - 0.8 * along)], 1)  # an sd of 5 along it
    recent = np.concatenate([recent, np.full((9, 2, 1000), 50.0)])  # rows that were never drawn
    soft = metric.soft_directions(recent, np.arange(69) < 60, np.arange(1000) == 0, 3)
    one = metric.diagonal(np.ones(1000), np.zeros((0, 1), int))._replace(soft=soft)
    np.testing.assert_allclose(one.apply(jnp.array(direction)), 5 * direction, atol=0.12)
    assert not one.soft[1:].any() and not one.soft[:, 0].any()
