"""The one-kernel scan, in Pallas's interpreter, against loops in NumPy."""

from unittest import mock

import jax
import numpy as np
import pytest

from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.numerics import backend, forms, linear, trials
from tests.kernels.copulas.test_gas import problem

pytestmark = pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="it needs JAX 0.11")


@pytest.fixture(autouse=True)
def with_the_kernel(monkeypatch):
    monkeypatch.setattr(trials, "kernel_works", lambda: True)
    monkeypatch.setattr(forms, "_FEWEST_SERIES", 1)
    with backend.using("accelerator"):
        yield


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("days", [7, 8])
def test_a_linear_recursion_of_any_length_and_width(days, reverse):
    coefficient, drive = np.random.default_rng(0).normal(size=(2, days, 5)).astype(np.float32)
    y = start = np.arange(5, dtype=np.float32)
    before = np.zeros_like(drive)
    for day in range(days)[:: -1 if reverse else 1]:
        before[day], y = y, coefficient[day] * y + drive[day]
    last, path = linear.recur(coefficient, drive, start, reverse, kernel=True)
    np.testing.assert_allclose(last, y, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(path, before, rtol=1e-5, atol=1e-6)


@pytest.fixture
def x64_in_every_thread():
    """The interpreter works in callbacks."""
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def test_the_trial_of_the_kernel_asks_for_what_it_gives(x64_in_every_thread, monkeypatch):
    monkeypatch.setattr(trials, "_SHAPE", (2, 9, 3))
    monkeypatch.setattr(trials, "_RUNS", 1)
    assert trials._seconds(trials._by_kernel, {}, np.float64) > 0


def test_the_gas_gradient_of_two_chains_is_the_cpus(x64_in_every_thread):
    from jaxcop_kernels.numerics import lane_scan

    group = np.arange(5) % 2
    parameters, factor, log_mixing, scores, table = problem("skew-t", 12, group)

    def gradients(factors):
        panel = likelihood.prepare(scores, group, 2, table)
        both = jax.value_and_grad(likelihood.total, (0, 1, 2))
        return jax.vmap(lambda z: both(parameters, z, log_mixing, panel, table))(factors)

    factors = np.stack([factor, factor / 2])
    with mock.patch.object(lane_scan, "recur", wraps=lane_scan.recur) as recur:
        by_kernel = jax.jit(gradients)(factors)
    assert recur.call_count >= 2
    with backend.using("cpu"):
        by_scan = jax.jit(gradients)(factors)
    jax.tree.map(lambda *two: np.testing.assert_allclose(*two, atol=1e-9), by_kernel, by_scan)
