"""Rows and fits give the numbers of a plain loop, however they are cut into tiles."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxcop_kernels.numerics import backend, compilation
from jaxcop_samplers import execution
from jaxcop_samplers.execution import capacity, fits, programs
from jaxcop_samplers.execution.fits import PerFit
from jaxcop_samplers.execution.tiles import Tiled

pytestmark = pytest.mark.usefixtures("unoptimised", "x64")


def affine(row, scale, shift, power):
    return {"value": row**power * scale + shift, "total": row.sum()}


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(1, 5), st.integers(1, 7), st.integers(1, 4), st.integers(25, 29))
def test_a_grid_of_fits_and_rows_equals_a_loop(form, count, rows, cpu_rows, log_bytes):
    rng = np.random.default_rng(count)
    values, scales, shift = rng.random((count, rows, 3)), rng.random(count), rng.random(3)
    arguments = (PerFit(values),), (PerFit(scales), shift)
    work = Tiled(affine, *arguments, {"power": 2}, 2.0**log_bytes, cpu_rows)
    result = work.every_fit()
    np.testing.assert_allclose(result["value"].values, values**2 * scales[:, None, None] + shift)
    np.testing.assert_allclose(result["total"].values, values.sum(2))
    blank = Tiled(affine, *fits.shapes_only(arguments), {"power": 2}, 2.0**log_bytes, cpu_rows)
    assert blank.every_fit()["value"].values.shape == values.shape


@pytest.mark.parametrize("cpu_rows", [1, 4])
def test_rows_come_whole_or_one_at_a_time(form, cpu_rows):
    values = np.arange(22.0).reshape(11, 2)
    options = {"bytes_each": 2**27, "cpu_rows": cpu_rows, "power": 3}
    whole = execution.mapped(affine, (values,), 2.0, np.ones(2), **options)
    np.testing.assert_array_equal(whole["value"], 2 * values**3 + 1)
    single = execution.each(affine, (values,), 2.0, np.ones(2), **options)
    np.testing.assert_array_equal([one["total"] for one in single], values.sum(1))


def doubled(row):
    return 2 * row


@pytest.fixture
def small_device(monkeypatch):
    """An accelerator that holds three rows, and notes the widths that it is asked for."""
    widths = []
    call = programs.Program.__call__

    def limited(self, rows):
        widths.append(len(rows))
        if rows.size > 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, rows)

    monkeypatch.setattr(programs.Program, "__call__", limited)
    monkeypatch.setattr(capacity, "_narrowed", {})
    with backend.using("accelerator"):
        yield widths


@pytest.mark.parametrize("stay", [False, True])
def test_a_batch_that_does_not_fit_is_halved_once_and_for_all(small_device, stay):
    for expected in ([7, 3, 3, 3], [3, 3, 3]):
        small_device.clear()
        result = Tiled(doubled, (), (PerFit(np.arange(7.0)),), {}).every_fit(stay)
        np.testing.assert_array_equal(result.values, 2 * np.arange(7.0))
        assert small_device == expected


def test_a_row_that_does_not_fit_alone_is_the_devices_error(small_device):
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        execution.mapped(doubled, (np.ones((4, 5)),))


def test_other_errors_are_not_tried_again(small_device, monkeypatch):
    def faulty(self, rows):
        small_device.append(len(rows))
        raise ValueError("a bug")

    monkeypatch.setattr(programs.Program, "__call__", faulty)
    with pytest.raises(ValueError, match="a bug"):
        execution.mapped(doubled, (np.ones(4),))
    assert small_device == [4]


def test_a_program_is_compiled_once_until_it_is_forgotten(compiled):
    def tripled(row):
        return 3 * row

    for _ in range(2):
        execution.mapped(tripled, (np.arange(9.0),))
    assert compiled.count("jit(tripled)") == 1
    compilation.forget()
    execution.mapped(tripled, (np.arange(9.0),))
    assert compiled.count("jit(tripled)") == 2


def test_a_program_that_was_dropped_from_the_queue_compiles_when_it_is_called(monkeypatch):
    def halved(value):
        return value / 2

    release = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(programs, "_compilers", lambda: pool)
        pool.submit(release.wait)
        values = PerFit(np.arange(3.0))
        Tiled(halved, (), (fits.shapes_only(values),), {}).every_fit()
        waiting = list(programs._queued)
        programs.stop_compiling_ahead()
        release.set()
    assert waiting and any(future.cancelled() for future in waiting)
    np.testing.assert_array_equal(Tiled(halved, (), (values,), {}).every_fit().values, [0, 0.5, 1])


def test_a_step_cannot_branch_on_one_fits_data():
    with pytest.raises(TypeError, match="mask"):
        bool(PerFit(np.ones(3)))


def test_lanes_equal_a_loop(form):
    rows = jnp.arange(10.0).reshape(5, 2)
    np.testing.assert_array_equal(
        execution.lanes(jnp.dot, rows, rows, cpu_rows=2), (rows**2).sum(1)
    )
