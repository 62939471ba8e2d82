"""With no length set, chains stop once they agree, and go on up to a limit while they do not."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcop.core.schema import Inference
from jaxcop.inference import stopping
from jaxcop.inference.diagnostics import convergence
from jaxcop.inference.job import Job
from jaxcop.runs.resuming import begin_fit
from jaxcop.storage.checkpoints import Checkpoints
from jaxcop_samplers.chains import runner

RUN = {"settings": {}, "data_fingerprint": "none"}


@dataclass(frozen=True)
class Autoregression(runner.AdaptsAlone):
    def step(self, key, state, data, warming):
        state = data * state + jnp.sqrt(1 - data**2) * jax.random.normal(key, state.shape)
        return state, runner.Record({"x": state, "fixed": jnp.ones(1)}, {}, {"x": state})


def sample(persistence, job=None, **settings):
    job = job or Job(Inference(kept=40, **settings))
    plan = job.plan(10, 1000, chunk=100, fewest=300)
    return job.sample("copula", Autoregression(), np.arange(4.0)[:, None], persistence, plan)


def length(chains):
    return chains.draws["x"].shape[1]


def test_chains_that_agree_stop_at_the_first_check():
    assert length(sample(0.0)) == 300


def test_slower_chains_go_on_until_they_agree_and_keep_paths_from_the_whole_run():
    chains = sample(0.96)
    assert 1000 <= length(chains) < 3000 and convergence(chains.draws["x"])[0] >= 100
    np.testing.assert_array_equal(chains.latent["x"], chains.draws["x"][:, chains.kept])
    assert len(chains.kept) == 10 and np.diff(chains.kept, prepend=-1).max() < length(chains) / 4


def test_chains_that_never_agree_stop_at_the_limit_and_the_progress_says_why(capsys):
    assert length(sample(0.99999, Job(Inference(), True))) == stopping.LIMIT * 1000
    assert "going on, up to 3000 draws, as R-hat was" in capsys.readouterr().err


def test_a_length_that_the_user_sets_is_kept():
    assert length(sample(0.99999, draws=77)) == 77
    assert length(sample(0.0, draws=1234)) == 1234


@pytest.mark.parametrize("stop", [110, 310, 410])
def test_a_resumed_run_has_the_same_numbers(tmp_path, monkeypatch, stop):
    """It is stopped inside the first stretch, at its end, and inside a later one."""
    offer = Checkpoints.offer

    def interrupted(self, stage, contents, last):
        offer(self, stage, contents, True)
        if contents()["iteration"] == stop:
            raise KeyboardInterrupt

    settings = Inference(kept=40)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "offer", interrupted)
        sample(0.96, Job(settings, checkpoints=begin_fit(tmp_path, RUN, False, False)))
    resumed = sample(0.96, Job(settings, checkpoints=begin_fit(tmp_path, RUN, True, False)))
    jax.tree.map(np.testing.assert_array_equal, resumed, sample(0.96))
