"""The work whose launches are counted: 100 series, 1,000 days and 4 chains, unless a title says otherwise."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxcop as jc
from bench import panels, paper_design
from bench.launches.recorder import Program, recording
from jaxcop import copulas, margins
from jaxcop_kernels.compilation import jit
from jaxcop_samplers import runner

DAYS = 1000
_NEW_DAYS = 10
_GROUPS = [str(group) for group in np.arange(100) % 10]
_SHORT = {"warmup": 2, "draws": 2, "progress": False}


class Row(NamedTuple):
    """Some work, its launches, and the programs that it called."""

    title: str
    launches: float
    programs: list[Program]


def _total(title: str, programs: list[Program]) -> Row:
    return Row(title, sum(one.calls * one.loops.launches for one in programs), programs)


class _Sampling(Exception):
    """Carries the sampler's arguments out of a fit."""


def _stop(*arguments: Any) -> None:
    raise _Sampling(*arguments)


def gradient(days: int = DAYS, **settings: Any) -> Iterator[Row]:
    """The log posterior and its gradient, in float32 as the default sampler's forces are, at the chains' starts."""
    design = paper_design.simulate("gaussian", days=days)
    model = jc.Model(None, copulas.GasFactor(family="skew-t", groups=design.groups, **settings))
    try:
        with mock.patch.object(runner, "run", _stop):
            model.fit(design.uniforms, precision="float32", progress=False)
    except _Sampling as stopped:
        sampler, chains, data = stopped.args[:3]

    def gradients(positions: jax.Array, data: Any) -> Any:
        return jax.vmap(jax.value_and_grad(sampler.target.log_density), (0, None))(positions, data)

    with recording() as programs:
        jit(gradients)(chains.state.position, data)
    yield _total("a gradient", programs)


def _afterwards(fit: jc.Fit, later: pd.DataFrame) -> Iterator[Row]:
    with recording() as programs:
        fit.update(later)
    yield _total(f"filtering {_NEW_DAYS} days", programs)
    with recording() as programs:
        fit.forecast()
    yield _total("a forecast", programs)


def whole_gas() -> Iterator[Row]:
    """The paper's design, with every default."""
    design = paper_design.simulate("skew-t")
    model = jc.Model(None, copulas.GasFactor(family="skew-t", groups=design.groups))
    with recording() as programs:
        model.fit(design.uniforms, progress=False)
    yield _total("a whole fit", programs)


def _iterations(programs: list[Program]) -> Iterator[Row]:
    for program in programs:
        for loop in program.loops.find("body runner.py"):
            yield Row("an iteration", loop.launches / loop.trips, [program])


def stages(model: jc.Model, days: int = DAYS, **inference: Any) -> Iterator[Row]:
    """A model's fit with chains of a few iterations, and what is done with a fit."""
    returns = panels.returns(100, days + _NEW_DAYS)
    with recording() as programs:
        fit = model.fit(returns[:days], **_SHORT | inference)
    iterations = list(_iterations(programs))
    sampling = [row.programs[0] for row in iterations]
    yield from iterations
    yield _total("the rest of a fit", [one for one in programs if one not in sampling])
    yield from _afterwards(fit, returns[days:])


_GARCH = margins.Garch()
_STATIC = copulas.StaticFactor(family="gaussian")
CASES: dict[str, Callable[[], Iterator[Row]]] = {
    "GAS, skew-t": gradient,
    "GAS, 10,000 days": partial(gradient, days=10_000),
    "GAS, sector and extra factors": partial(gradient, sector_factors=True, extra_factors=3),
    "GAS, moving sector loadings": partial(gradient, sector_factors=True, sector_dynamic=True),
    "GAS, the paper's design": whole_gas,
    "Stochastic loadings, t": partial(
        stages, jc.Model(_GARCH, copulas.StochasticFactor(family="t", groups=_GROUPS))
    ),
    "SV margins": partial(stages, jc.Model(margins.StochasticVolatility(), _STATIC)),
}
