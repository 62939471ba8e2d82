"""A model of pure steps gives the same numbers alone, in a batch and inside a caller's `vmap`."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.inference.executors import Batched, Traced
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel, PureFit, Request, fit_all, only, rehearse
from jaxcop_samplers.execution.fits import PerFit
from jaxcop_samplers.mcmc import hamiltonian, nuts
from jaxcop_samplers.optimise import bfgs

pytestmark = pytest.mark.usefixtures("unoptimised", "x64")


@dataclass(frozen=True)
class Means:
    def log_density(self, position, values):
        return -jnp.nansum((jnp.nan_to_num(values) - position) ** 2 * ~jnp.isnan(values)) / 2

    def describe(self, position, values):
        return {"mean": position}, {"path": 2 * position}


def mode(start, panel):
    objective = jax.value_and_grad(lambda at: -Means().log_density(at, panel.values))
    return bfgs.minimise(objective, start).position


def first_states(key, modes, chains):
    position = modes[0] + 0.1 * jax.random.normal(key, (chains, modes.shape[1]))
    return hamiltonian.initial(position, jnp.full(2, 0.2), np.array([[0, 1]]), 0.5)


class Normal(PureFit):
    pads = True

    def screen(self, given, job):
        if (given == 9).any():
            raise InputError("No nines.")

    def estimate(self, run, panel):
        modes = run.map(mode, (np.eye(2),), panel)
        state = run.call(first_states, run.key("start"), modes, chains=run.inference.chains)
        plan = run.plan(40, 400, kept=8)
        return modes, run.sample(
            "means", nuts.Nuts(Means(), max_depth=4), state, panel.values, plan
        )

    def report(self, result, given, job):
        if not np.isfinite(result[1].stats["lp"]).all() or np.isinf(given).any():
            raise InputError("It has no finite density.")
        return result


PANELS = np.random.default_rng(0).normal(size=(5, 25, 2))


def request(values, seed, **settings):
    job = Job(Inference(seed=seed, chains=2, **settings))
    return Request(values, values, np.zeros((len(values), 0, 2)), job)


def test_a_batch_equals_its_fits_run_singly_and_a_failure_leaves_the_rest_whole(form):
    panels = PANELS.copy()
    panels[1, 3, 0] = 9
    panels[3, 0, 0] = np.inf
    batch = fit_all(Normal(), [request(one, seed, draws=30) for seed, one in enumerate(panels)])
    assert [str(batch[1]), str(batch[3])] == ["No nines.", "It has no finite density."]
    for seed in (0, 2, 4):
        modes, alone = only(fit_all(Normal(), [request(panels[seed], seed, draws=30)]))
        np.testing.assert_allclose(modes, [panels[seed].mean(0)] * 2, atol=1e-5)
        np.testing.assert_allclose(batch[seed][1].draws["mean"], alone.draws["mean"], atol=1e-6)
        np.testing.assert_array_equal(alone.latent["path"], 2 * alone.thinned["mean"])
    assert not np.allclose(batch[0][1].stats["energy"], batch[2][1].stats["energy"])


def test_each_fit_of_a_batch_stops_where_it_would_alone(form):
    batch = fit_all(Normal(), [request(one, seed) for seed, one in enumerate(PANELS)])
    lengths = [len(chains.draws["mean"][0]) for _, chains in batch]
    assert len(set(lengths)) > 1
    for seed in (np.argmin(lengths), np.argmax(lengths)):
        alone = only(fit_all(Normal(), [request(PANELS[seed], int(seed))]))[1]
        np.testing.assert_allclose(batch[seed][1].draws["mean"], alone.draws["mean"], atol=1e-5)
        np.testing.assert_allclose(batch[seed][1].latent["path"], alone.latent["path"], atol=1e-5)


def test_a_callers_vmap_gives_the_engines_draws():
    def draws(seed, values):
        run = Traced(Inference(chains=2, draws=30), jax.random.key(seed))
        chains = Normal().estimate(run, Panel(values, np.zeros((25, 0, 2)), np.array(25)))[1]
        return chains.draws["mean"], chains.latent["path"]

    traced = jax.jit(jax.vmap(draws))(np.arange(2), PANELS[:2])
    for seed in range(2):
        alone = only(fit_all(Normal(), [request(PANELS[seed], seed, draws=30)]))[1]
        np.testing.assert_allclose(traced[0][seed], alone.draws["mean"], atol=1e-6)
        np.testing.assert_allclose(traced[1][seed], alone.latent["path"], atol=1e-6)


def test_a_rehearsal_prepares_every_program_of_the_fit(form, compiled):
    requests = [request(np.tile(PANELS[0], (3, 1)), seed, draws=30) for seed in range(2)]
    rehearse(Normal(), requests)
    assert "jit(chunk)" in compiled
    compiled.clear()
    fit_all(Normal(), requests)
    assert not compiled


def halved(state):
    return state[0] / 2, state[0] / 2 > 1


def test_each_fit_repeats_its_steps_for_as_long_as_it_would_alone(form):
    def last(run, values):
        first = run.call(halved, (values, True))
        return run.repeat(lambda state: run.call(halved, state), first, lambda state: state[1])[0]

    values = np.array([1.5, 40, 7])
    batch = last(Batched([Job(Inference())] * 3), PerFit(values)).values
    traced = jax.vmap(lambda one: last(Traced(Inference(), jax.random.key(0)), one))(values)
    np.testing.assert_array_equal([batch, traced], [[0.75, 0.625, 0.875]] * 2)
