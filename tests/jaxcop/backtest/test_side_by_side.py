"""Replications and windows in batches as wide as a made-up device's memory."""

import threading
from types import SimpleNamespace

import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.backtest import daily, windows
from jaxcop.core import errors, host
from jaxcop.runs import width
from jaxcop.study import engine
from jaxcop_kernels.numerics import backend

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
GB = 2**30
MARGINS = jc.margins.Garch(ar=0, dist="normal")
MODEL = jc.Model(MARGINS, jc.copulas.Dcc(family="gaussian", dynamics="dcc", targeting=True))
ROLLING = {
    "inference": {"method": "mle", "kept": 2},
    "progress": False,
    "start": 240,
    "refit_every": 45,
    "horizon": 5,
    "draws": 200,
    "portfolio": {"A": 0.5, "C": 0.3},
}


@pytest.fixture
def free(monkeypatch):
    """Say how many gigabytes the device and the host have free."""

    def give(on_device, on_host=1000):
        stats = {"bytes_limit": int((on_device + 1) * GB), "bytes_in_use": GB}
        device = SimpleNamespace(memory_stats=lambda: stats)
        monkeypatch.setattr(backend, "devices", lambda: [device])
        monkeypatch.setattr(host, "free_memory", lambda: on_host * GB)

    return give


@pytest.mark.parametrize(
    ("memories", "memory", "batch", "expected"),
    [
        (None, None, None, 16),
        (None, None, 99, 32),
        (None, 1, None, 8),
        (None, 0.01, None, 1),
        ((40,), None, None, 256),
        ((2,), None, None, 16),
        ((0,), None, None, 1),
        ((40, 10), None, None, 32),
        ((40, 0), None, None, 1),
        ((40,), None, 5, 5),
        ((2,), None, 99, 16),
        ((40, 1), 4, None, 32),
        ((2,), 30, None, 16),
        ((2, 1), 30, 99, 99),
    ],
)
def test_what_is_not_set_follows_the_free_memory(free, memories, memory, batch, expected):
    if memories:
        free(*memories)
    assert width.Demand(GB / 8, GB / 16, memory, batch).width() == expected


def test_a_study_is_as_wide_as_the_device_holds(free, monkeypatch):
    def first_batch(design, numbers):
        raise KeyboardInterrupt(len(numbers))

    def asked(**settings):
        with pytest.raises(KeyboardInterrupt) as stopped:
            jc.Model().study(3 * 2048, 1000, 100, progress=False, **settings)
        return stopped.value.args[0]

    monkeypatch.setattr(engine, "run_batch", first_batch)
    monkeypatch.setattr("jaxcop.study.engine.true_parts", lambda *_: None)
    assert asked() == 16
    free(8)
    narrow = asked()
    free(32)
    assert asked() == 4 * narrow > 64
    assert asked(batch=3) == 3


def test_each_thread_collects_its_own_warnings():
    both = threading.Barrier(2)
    found = {}

    def say(word):
        with errors.collected() as found[word]:
            both.wait()
            errors.warn(word)
            errors.warn(word)
            both.wait()

    other = threading.Thread(target=say, args=["theirs"])
    other.start()
    say("ours")
    other.join()
    assert found == {"ours": ["ours"], "theirs": ["theirs"]}
    with pytest.warns(jc.JaxcopWarning, match="afterwards"):
        errors.warn("afterwards")


@pytest.fixture(scope="module")
def returns():
    return MODEL.simulate(340, list("ABC"), {"copula.a": 0.06, "copula.b": 0.9}, seed=4).returns


@pytest.fixture
def batches(monkeypatch):
    """The first rows of each batch's pieces."""
    found = []
    run_pieces = windows.run_pieces

    def noted(first, tasks):
        found.append([task.piece.first for task in tasks])
        return run_pieces(first, tasks)

    monkeypatch.setattr(windows, "run_pieces", noted)
    return found


@pytest.mark.long
def test_windows_side_by_side_are_those_one_by_one_and_resume(
    returns, batches, tmp_path, monkeypatch
):
    """The jackknife is off: its finite differences turn a last bit's change into about 1e-9."""
    model = jc.Model(MARGINS, MODEL.copula.replace(regularised=False))
    forecasts = daily.forecasts
    stop = []

    def doubtful(plan, fit, piece, held):
        errors.warn(f"row {piece.first}")
        if piece.first in stop:
            raise MemoryError("No room.")
        return forecasts(plan, fit, piece, held)

    monkeypatch.setattr(daily, "forecasts", doubtful)
    with backend.using("accelerator"):
        alone = model.backtest(returns, batch=1, **ROLLING)
        batches.clear()
        wide = model.backtest(returns, **ROLLING)
        assert batches == [[240, 285, 330]]
        stop.append(330)
        with pytest.raises(MemoryError, match="No room"):
            model.backtest(returns, batch=2, out=tmp_path, **ROLLING)
        stop.clear()
        batches.clear()
        resumed = model.backtest(returns, out=tmp_path, resume=True, **ROLLING)
        assert batches == [[330]]
    assert sum(": row " in message for message in alone.info["every_warning"]) == 3
    assert not any("weights sum" in message for message in alone.warnings)
    for found in (wide, resumed):
        pd.testing.assert_frame_equal(found.forecasts, alone.forecasts, rtol=1e-9, atol=0)
        pd.testing.assert_frame_equal(found.weights, alone.weights)
        assert found.warnings == alone.warnings


def test_on_a_plain_cpu_windows_go_one_by_one():
    demand = width.Demand(1, 1, None, 8, only_accelerated=True)
    with backend.using("cpu"):
        assert demand.width() == 1
    with backend.using("accelerator"):
        assert demand.width() == 8


@pytest.mark.long
def test_sampled_windows_are_one_batch_of_fits(returns, monkeypatch):
    model = jc.Model(MARGINS, jc.copulas.StaticFactor(family="gaussian"))
    short = {"inference": {"chains": 2, "warmup": 2, "draws": 4, "kept": 2}, "progress": False}
    settings = ROLLING | short | {"start": 315, "refit_every": 5}
    fit_models = windows.fit_models
    widths = []
    monkeypatch.setattr(
        windows, "fit_models", lambda all: widths.append(len(all)) or fit_models(all)
    )
    with backend.using("accelerator"):
        wide = model.backtest(returns, **settings)
        assert widths == [4] and wide.failures.empty
        alone = model.backtest(returns, batch=1, **settings)
    pd.testing.assert_frame_equal(wide.forecasts, alone.forecasts, rtol=1e-6)
