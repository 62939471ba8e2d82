"""The one-kernel scan, in Pallas's interpreter, against loops in NumPy."""

import jax
import numpy as np
import pytest

from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.numerics import backend, forms, trials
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


def test_the_gas_gradient_of_two_chains_is_the_cpus(x64):
    group = np.arange(5) % 2
    parameters, factor, log_mixing, scores, table = problem("skew-t", 12, group)

    def gradients(factors):
        panel = likelihood.prepare(scores, group, 2, table)
        both = jax.value_and_grad(likelihood.total, (0, 1, 2))
        return jax.vmap(lambda z: both(parameters, z, log_mixing, panel, table))(factors)

    factors = np.stack([factor, factor / 2])
    assert str(jax.make_jaxpr(gradients)(factors)).count("kernel") >= 2
    by_kernel = jax.jit(gradients)(factors)
    with backend.using("cpu"):
        by_scan = jax.jit(gradients)(factors)
    jax.tree.map(lambda *two: np.testing.assert_allclose(*two, atol=1e-9), by_kernel, by_scan)
