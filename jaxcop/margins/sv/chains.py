"""Running the chains. Series are independent, so those that are slow to agree go on alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from jaxcop.core.schema import CHAINS
from jaxcop.inference import diagnostics, stopping
from jaxcop.inference.component import Arrays
from jaxcop.inference.executors import Executor
from jaxcop.margins.sv.state import Data, State
from jaxcop_samplers.chains.runner import Plan, Sampled, Sampler

T = TypeVar("T")
_WARMUP = 600
_DRAWS = 800
# A short chain needs this share of the effective draws that one of four does.
_NESTED_DRAWS = _DRAWS * diagnostics.ESS_A_SHORT_CHAIN * CHAINS // diagnostics.ESS_FLOOR
_CHUNK = 100
# Each later round runs this many times as long as the first, and is thinned to the same length.
_MULTIPLES = 3, 10
# No round has more work than this many times the first one's, which counts as at least ten series.
_MOST_WORK = 3
_FEWEST_SERIES = 10


class Posterior(NamedTuple):
    """(chain, draw, ..., series) draws, their means, and (chain, draw) statistics."""

    draws: Arrays
    mean: Arrays
    stats: Arrays


def _columns(tree: T, series: Int[np.ndarray, " some"]) -> T:
    return jax.tree.map(lambda leaf: leaf[..., series], tree)


def _state_of(state: State, series: Int[np.ndarray, " some"]) -> State:
    """Stacked chains, cut down to some of their series."""
    last = "coefficients", "gamma", "log_nu", "h", "log_mixing", "typical"
    walks = {
        name: walk._replace(factor=walk.factor[:, series]) for name, walk in state.walks.items()
    }
    cut = _columns({name: getattr(state, name) for name in last}, series)
    return state._replace(free=state.free[:, series], walks=walks, **cut)


def _slow(draws: Arrays, superchains: int | None) -> Int[np.ndarray, " some"]:
    """The series whose draws would be warned of."""
    by_series = {name: np.moveaxis(values, -1, 0) for name, values in draws.items()}
    causes = stopping.shortfalls(by_series, False, superchains)
    return np.flatnonzero([cause is not None for cause in causes])


def _with_longer_runs(
    sampler: Sampler[State, Data],
    sample: Callable[..., Sampled[State]],
    first: Posterior,
    state: State,
    data: Data,
) -> Posterior:
    """One fit's posterior, with the slow series' draws replaced by those of longer runs."""
    draws = dict(first.draws)
    invalid = first.stats["invalid"]
    count, length = invalid.shape
    series = np.arange(data.y.shape[1])
    budget = _MOST_WORK * max(len(series), _FEWEST_SERIES)
    for multiple in _MULTIPLES:
        slow = _slow(_columns(draws, series), diagnostics.superchains_in(first.stats))
        if not 0 < len(slow) * multiple <= budget:
            break
        series = series[slow]
        longer = sample(
            f"margins x{multiple}",
            sampler,
            _state_of(state, slow),
            _columns(data, series),
            Plan(0, multiple * length, chunk=_CHUNK),
            f"Going on with {len(series)} series whose chains disagree",
        )
        for name, values in longer.draws.items():
            draws[name][..., series] = values[:, multiple - 1 :: multiple]
        invalid = invalid + longer.stats["invalid"].reshape(count, length, multiple).sum(-1)
        state = longer.state
    mean = {name: values.mean((0, 1), dtype=float) for name, values in draws.items()}
    return Posterior(draws, mean, first.stats | {"invalid": invalid})


def sample(run: Executor, sampler: Sampler[State, Data], first: State, data: Data) -> Posterior:
    """The length is the user's, if they gave one."""
    plan = replace(run.plan(_WARMUP, _DRAWS, chunk=_CHUNK, fewest=_DRAWS), later=())
    if plan.superchains and not run.inference.draws:
        plan = replace(plan, draws=max(plan.draws, _NESTED_DRAWS))
    chains = run.sample("margins", sampler, first, data, plan)
    posterior = Posterior(chains.draws, chains.mean, chains.stats)
    if run.inference.draws:
        return posterior
    return run.revised(partial(_with_longer_runs, sampler), posterior, chains.state, data)
