"""What a device holds, with made-up devices."""

from types import SimpleNamespace

import jax
import pytest

from jaxcop_kernels.numerics import backend
from jaxcop_samplers.execution import capacity

EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes."


@pytest.fixture
def devices(monkeypatch):
    def present(*stats):
        found = [SimpleNamespace(memory_stats=lambda one=one: one) for one in stats]
        monkeypatch.setattr(backend, "devices", lambda: found)

    return present


def test_free_memory_is_the_fullest_devices_on_each(devices):
    devices({"bytes_limit": 1000, "bytes_in_use": 200}, {"bytes_limit": 1000, "bytes_in_use": 700})
    assert capacity.free_bytes() == 600
    devices({"bytes_limit": 1000})
    assert capacity.free_bytes() == 1000


@pytest.mark.parametrize("stats", [None, {}, {"bytes_in_use": 5}])
def test_a_device_without_a_limit_shares_the_hosts_memory(devices, stats):
    devices(stats)
    assert capacity.free_bytes() is None
    assert capacity.width(2**26) == 8


@pytest.mark.parametrize(("each", "width"), [(10, 32), (31, 16), (32, 8), (10**6, 1), (0, 256)])
def test_a_width_is_a_power_of_two_within_half_of_one_devices_memory(devices, each, width):
    devices(*[{"bytes_limit": 1500, "bytes_in_use": 500}] * 2)
    assert capacity.width(each) == width


def test_only_a_devices_lack_of_memory_counts_as_exhaustion():
    assert capacity.is_exhausted(jax.errors.JaxRuntimeError(EXHAUSTED))
    assert capacity.is_exhausted(ValueError(EXHAUSTED))
    assert not capacity.is_exhausted(jax.errors.JaxRuntimeError("INTERNAL: something else"))
    assert not capacity.is_exhausted(KeyError(EXHAUSTED))
