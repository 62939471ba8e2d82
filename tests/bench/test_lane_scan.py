"""The one-kernel scan, in Pallas's interpreter, against loops in NumPy."""

import jax
import numpy as np
import pytest

pytestmark = pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="it needs JAX 0.11")


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("days", [7, 8])
def test_a_linear_recursion_of_any_length_and_width(days, reverse):
    from bench.device import lane_scan

    coefficient, drive = np.random.default_rng(0).normal(size=(2, days, 5)).astype(np.float32)
    y = start = np.arange(5, dtype=np.float32)
    before = np.zeros_like(drive)
    for day in range(days)[:: -1 if reverse else 1]:
        before[day], y = y, coefficient[day] * y + drive[day]
    last, path = lane_scan.solve(coefficient, drive, start, reverse, interpret=True)
    np.testing.assert_allclose(last, y, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(path, before, rtol=1e-5, atol=1e-6)
