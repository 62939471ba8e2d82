"""A checkpoint's arrays go back where they came from, or it is refused."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from jaxcop.runs.resuming import begin_fit
from jaxcop_samplers.chains import runner
from jaxcop_samplers.mcmc import hamiltonian, jumps, nuts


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
    return runner.Chains(4, state, {}, {}, {}).flatten()


def by_index(state):
    """As the first release wrote it."""
    flat = {f"state/{i}": leaf for i, leaf in enumerate(jax.tree.leaves(state))}
    return flat | {"iteration": np.asarray(4)}


def resume(folder, stored, like):
    checkpoints = begin_fit(folder, {}, False, False)
    checkpoints.offer("copula", lambda: stored, last=True)
    job = Job(Inference(chains=2), checkpoints=checkpoints)
    with checkpoints.active():
        return job.sample("copula", Still(), like, (), runner.Plan(2, 2)).state


def test_fields_are_found_by_name_in_any_order(tmp_path):
    state = resume(tmp_path, by_name(STATE), Reordered(*np.full((2, 2, 3), 9.0)))
    assert (state.position == 1).all() and (state.gradient == 0).all()


def test_the_first_releases_checkpoints_resume(tmp_path):
    many = tuple(np.full(2, float(number)) for number in range(12))
    state = resume(tmp_path, by_index(many), tuple(np.zeros((12, 2))))
    np.testing.assert_array_equal(state, many)


@pytest.mark.parametrize(
    ("write", "like", "words"),
    [
        (by_name, Renamed(*STATE), "it lacks state.slope"),
        (by_name, STATE._replace(gradient=None), "the sampler has no state.gradient"),
        (by_name, STATE._replace(gradient=np.zeros(2)), r"gradient is float64 of shape \(2, 3\)"),
        (by_index, (*STATE, np.zeros(2)), "it has 2 arrays of state, and 3 are needed"),
        (by_index, STATE._replace(gradient=np.zeros(2)), r"float64 of shape \(2,\) is needed"),
        (by_index, STATE._replace(position=np.ones((2, 3), int)), "position is float64.* int32"),
    ],
)
def test_another_samplers_state_is_refused_and_kept(tmp_path, write, like, words):
    with pytest.raises(jc.InputError, match=f"copula.npz does not fit.*{words}.*BlackJAX"):
        resume(tmp_path, write(STATE), like)
    assert (tmp_path / "checkpoint/copula.npz").exists()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("iteration", [10, 20])
def test_a_checkpoint_straight_after_retuning_fits_the_first_state(dtype, iteration):
    state = hamiltonian.initial(np.ones((2, 4)), np.ones(4), np.array([[0, 1]]), 0.5)
    state = state._replace(jumps=jumps.candidates(np.array([3]), -np.ones(1), np.ones(1), 2))
    narrow = {"f": dtype, "i": np.int32, "b": bool}
    state = jax.tree.map(lambda leaf: leaf.astype(narrow[leaf.dtype.kind]), state)
    retuned = nuts.Nuts(None).retune(
        state._replace(moments=jax.tree.map(lambda leaf: leaf + 9, state.moments)), iteration, 20
    )
    back = runner.Chains.unflatten(by_name(retuned), state).state
    jax.tree.map(np.testing.assert_array_equal, back, retuned)
