"""Running the chains. Series are independent, so those that are slow to agree go on alone."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxcop.inference import stopping
from jaxcop.inference.component import Arrays
from jaxcop.inference.job import Job
from jaxcop.margins.sv import gibbs
from jaxcop.margins.sv.state import Data, State
from jaxcop_samplers.chains import runner

_LENGTH = 600, 800
_CHUNK = 100
# Each later round runs this many times as long as the first, and is thinned to the same length.
_MULTIPLES = 3, 10
# No round has more work than this many times the first one's, which counts as at least ten series.
_MOST_WORK = 3
_FEWEST_SERIES = 10


class Sampled(NamedTuple):
    """(chain, draw, ..., series) draws, and (chain, draw) statistics."""

    draws: Arrays
    stats: Arrays


def _state_of(state: State, series: Int[np.ndarray, " some"]) -> State:
    """Stacked chains, cut down to some of their series."""
    last = "coefficients", "gamma", "log_nu", "h", "log_mixing", "typical"
    walks = {
        name: walk._replace(factor=walk.factor[:, series]) for name, walk in state.walks.items()
    }
    cut: PyTree = _columns({name: getattr(state, name) for name in last}, series)
    return state._replace(free=state.free[:, series], walks=walks, **cut)


def _columns(tree: PyTree, series: np.ndarray | int) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., series], tree)


def _slow(draws: Arrays) -> Int[np.ndarray, " some"]:
    """The series whose draws would be warned of."""
    doubts = stopping.shortfalls({name: np.moveaxis(v, -1, 0) for name, v in draws.items()}, False)
    return np.flatnonzero([doubt is not None for doubt in doubts])


def _go_on(sampler: gibbs.Sweep, chains: runner.Sampled, data: Data, job: Job) -> Sampled:
    """Replace the slow series' draws by those of longer runs."""
    draws = dict(chains.draws)
    invalid = chains.stats["invalid"]
    count, length = invalid.shape
    series = np.arange(data.y.shape[1])
    budget = _MOST_WORK * max(len(series), _FEWEST_SERIES)
    state = chains.state
    for multiple in _MULTIPLES:
        slow = _slow(_columns(draws, series))
        if not 0 < len(slow) * multiple <= budget:
            break
        series = series[slow]
        longer = job.sample(
            f"margins x{multiple}",
            sampler,
            _state_of(state, slow),
            _columns(data, series),
            runner.Plan(0, multiple * length, chunk=_CHUNK),
            title=f"Going on with {len(series)} series whose chains disagree",
        )
        for name, values in longer.draws.items():
            draws[name][..., series] = values[:, multiple - 1 :: multiple]
        invalid = invalid + longer.stats["invalid"].reshape(count, length, multiple).sum(-1)
        state = longer.state
    return Sampled(draws, {"invalid": invalid})


def run(sampler: gibbs.Sweep, first: State, data: Data, job: Job) -> Sampled:
    """The length is the user's, if they gave one."""
    warmup, draws = _LENGTH
    plan = replace(job.plan(warmup, draws, chunk=_CHUNK, fewest=draws), later=())
    chains = job.sample("margins", sampler, first, data, plan)
    if job.inference.draws:
        return Sampled(chains.draws, chains.stats)
    return _go_on(sampler, chains, data, job)
