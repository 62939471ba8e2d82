"""Fits side by side: one program, halved when memory is short, with the numbers of each alone."""

import threading
from dataclasses import dataclass
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcop_kernels.numerics import backend, noise
from jaxcop_samplers.chains import batching, placement, runner
from jaxcop_samplers.mcmc import hmc, jumps, nuts

pytestmark = pytest.mark.usefixtures("unoptimised", "x64")
EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes."


@dataclass(frozen=True)
class Walk(runner.AdaptsAlone):
    def step(self, key, state, data, warming):
        state = state + data * jax.random.normal(key)
        return state, runner.Record({"x": state}, {}, {})


def walk(number):
    chains = runner.begin(np.zeros(2))
    plan = runner.Plan(0, 6, chunk=2)
    return runner.run(Walk(), chains, np.float64(number), jax.random.key(number), plan).draws["x"]


@pytest.fixture
def device(monkeypatch):
    """An accelerator that holds `room` fits, and notes the `widths` that it is asked for."""
    found = SimpleNamespace(room=99, widths=[])

    def limited(run, count):
        def call(*arguments):
            found.widths.append(count(arguments))
            if count(arguments) > found.room:
                raise jax.errors.JaxRuntimeError(EXHAUSTED)
            return run(*arguments)

        return call

    monkeypatch.setattr(
        placement, "replications", limited(placement.replications, lambda given: len(given[1]))
    )
    monkeypatch.setattr(placement, "chains", limited(placement.chains, lambda _: 1))
    with backend.using("accelerator"):
        yield found


def test_a_batch_that_does_not_fit_is_halved_once_and_for_all(device):
    alone = [walk(number) for number in range(7)]
    device.widths.clear()
    np.testing.assert_allclose(batching.together(walk, range(7)), alone, rtol=1e-13)
    assert device.widths == [7, 7, 7]
    device.widths.clear()
    device.room = 3
    np.testing.assert_allclose(batching.together(walk, range(7)), alone, rtol=1e-13)
    assert device.widths == [7, 4, *[2] * 12]


def test_a_fit_that_does_not_fit_alone_is_a_memory_error(device):
    device.room = 0
    with pytest.raises(MemoryError, match="one fit alone.*RESOURCE_EXHAUSTED"):
        batching.together(walk, range(4))


def test_those_that_run_out_of_memory_outside_the_sampler_start_again_with_fewer(device):
    started = []

    def crowded(number):
        started.append(number)
        if number >= 2 and started.count(number) == 1:
            raise MemoryError
        return walk(number)

    found = batching.together(crowded, range(6))
    assert sorted(started) == [0, 1, 2, 2, 3, 3, 4, 4, 5, 5]
    assert device.widths == [2] * 3 + [3] * 3 + [1] * 3
    np.testing.assert_allclose(found, [walk(number) for number in range(6)], rtol=1e-13)


def test_members_work_under_the_callers_settings():
    with backend.using("accelerator"), jax.default_device(backend.host()):
        wanted = backend.Settings.current()
        assert batching.together(lambda _: backend.Settings.current(), range(3)) == [wanted] * 3
    assert wanted == (True, backend.host(), "accelerator")


def test_members_take_turns_but_all_meet(device, monkeypatch):
    monkeypatch.setattr(batching, "cores", lambda: 1)
    turn = threading.Lock()

    def exclusive(number):
        assert turn.acquire(blocking=False)
        jnp.ones(number + 1).block_until_ready()  # lets other threads run
        turn.release()
        return walk(number)

    batching.together(exclusive, range(7))
    assert device.widths == [7, 7, 7]


def test_an_interrupted_member_ends_the_batch(device):
    def interrupted(number):
        if number == 0:
            raise KeyboardInterrupt
        return number

    with pytest.raises(KeyboardInterrupt):
        batching.together(interrupted, range(3))


@dataclass(frozen=True)
class TwoModes:
    def log_density(self, position, data):
        return jnp.logaddexp(-((position - data) ** 2) / 2, -((position + data) ** 2) / 2).sum()

    def describe(self, position, data):
        return {"x": position}, {}


@pytest.mark.parametrize("kind", [hmc.Hmc, pytest.param(nuts.Nuts, marks=pytest.mark.long)])
def test_fits_with_different_numbers_of_jumps_share_a_batch_and_keep_their_draws(
    kind, device, monkeypatch
):
    # The forces and the fused normals are float32, and so round differently in a batch.
    monkeypatch.setattr(hmc, "rough", lambda log_density, data: lambda at: log_density(at, data))
    monkeypatch.setattr(noise, "normal", lambda key, _, *form: jax.random.normal(key, *form))

    def fit(count):
        state = nuts.initial(np.full((2, 3), 3.0), np.ones(3), np.zeros((0, 2), int), 0.5)
        if count:
            modes = np.full(count, 3.0)
            state = state._replace(jumps=jumps.candidates(np.arange(count), -modes, modes, 2))
        state = jax.tree.map(lambda x: x.astype(np.int32) if x.dtype.kind == "i" else x, state)
        plan = runner.Plan(20, 20)
        return runner.run(
            kind(TwoModes()), runner.begin(state), np.float64(3), jax.random.key(count), plan
        )

    batched = batching.together(fit, [0, 1, 2])
    assert set(device.widths) == {3}
    assert batched[0].state.jumps is None and batched[1].state.jumps.tried.sum() > 0
    for count in (0, 1):
        found = batched[count].flatten()
        alone = fit(count).flatten()
        assert found.keys() == alone.keys()
        for name in alone:
            np.testing.assert_allclose(found[name], alone[name], atol=1e-9, err_msg=name)
