"""A checkpoint's arrays go back where they came from, or it is refused."""

from typing import Any, NamedTuple

import numpy as np
import pytest

import jaxcop as jc
from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from jaxcop.runs.resuming import begin_fit
from jaxcop_samplers.chains import runner
from jaxcop_samplers.execution import fits
from jaxcop_samplers.execution.sampling import Chains


class State(NamedTuple):
    position: Any
    gradient: Any


class Reordered(NamedTuple):
    gradient: Any
    position: Any


class Renamed(NamedTuple):
    position: Any
    slope: Any


class Still(runner.AdaptsAlone):
    def step(self, key, state, data, warming):
        return state, runner.Record({}, {}, {})


STATE = State(np.ones((2, 3)), np.zeros((2, 3)))


def by_name(state):
    return Chains(4, fits.stacked([state]), np.array([0, 1]), {}, {}, {}).flatten()


def resume(folder, stored, like):
    checkpoints = begin_fit(folder, {}, False, False)
    checkpoints.offer("copula", lambda: stored, last=True)
    job = Job(Inference(chains=2), checkpoints=checkpoints)
    with checkpoints.active():
        return job.sample("copula", Still(), like, (), runner.Plan(2, 2)).state


def test_fields_are_found_by_name_in_any_order(tmp_path):
    state = resume(tmp_path, by_name(STATE), Reordered(*np.full((2, 2, 3), 9.0)))
    assert (state.position == 1).all() and (state.gradient == 0).all()


@pytest.mark.parametrize(
    ("like", "words"),
    [
        (Renamed(*STATE), "it lacks state.slope"),
        (STATE._replace(gradient=None), "the sampler has no state.gradient"),
        (STATE._replace(gradient=np.zeros(2)), r"gradient is float64 of shape \(2, 3\)"),
        (STATE._replace(position=np.ones((2, 3), int)), "position is float64.* int32"),
    ],
)
def test_another_samplers_state_is_refused_and_kept(tmp_path, like, words):
    with pytest.raises(jc.InputError, match=f"copula.npz does not fit.*{words}.*BlackJAX"):
        resume(tmp_path, by_name(STATE), like)
    assert (tmp_path / "checkpoint/copula.npz").exists()
