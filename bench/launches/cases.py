"""The work whose launches are counted: 100 series, 1,000 days and 4 chains, unless a title says
otherwise.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxcop as jc
from bench.designs import gas as gas_design
from bench.designs import stocks
from bench.launches.recorder import Program, recording, so_far
from jaxcop import copulas, margins
from jaxcop.copulas.settings import Copula
from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from jaxcop.margins.registry import MARGINS
from jaxcop.margins.settings import Margin
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.execution import fits
from jaxcop_samplers.execution.sampling import Run
from jaxcop_samplers.mcmc.hamiltonian import Hamiltonian

DAYS = 1000
_NEW_DAYS = 10
_DRAWS_RUN = 60
_DRAWS_COUNTED = 300
_ADVANCE = Run.advance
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


def _stop(run: Run, chains: Any, key: Any, data: Any, after_chunk: Any) -> None:
    if isinstance(run.sampler, Hamiltonian):
        raise _Sampling(run.sampler, *fits.apart((chains.state, data), 1)[0])
    _ADVANCE(run, chains, key, data, after_chunk)


def gradient(days: int = DAYS, **settings: Any) -> Iterator[Row]:
    """The log posterior and its gradient, in float32 as the default sampler's forces are, at the
    chains' starts.
    """
    design = gas_design.simulate("gaussian", days=days)
    model = jc.Model(None, copulas.GasFactor(family="skew-t", groups=design.groups, **settings))
    try:
        with mock.patch.object(Run, "advance", _stop):
            model.fit(design.uniforms, precision="float32", progress=False)
    except _Sampling as stopped:
        sampler, state, data = stopped.args

    def gradients(positions: jax.Array, data: Any) -> Any:
        return jax.vmap(jax.value_and_grad(sampler.target.log_density), (0, None))(positions, data)

    with recording() as programs:
        jit(gradients)(state.position, data)
    yield _total("a gradient", programs)


def _afterwards(fit: jc.Fit, later: pd.DataFrame) -> Iterator[Row]:
    with recording() as programs:
        fit.update(later)
    yield _total(f"filtering {_NEW_DAYS} days", programs)
    with recording() as programs:
        fit.forecast()
    yield _total("a forecast", programs)


def whole_gas() -> Iterator[Row]:
    """The paper's design with every default, up to the chains' first check.

    Only the first draws are run, and the rest are taken to cost the same.
    """
    design = gas_design.simulate("skew-t")
    model = jc.Model(None, copulas.GasFactor(family="skew-t", groups=design.groups))
    marks = {}

    def marked(run: Run, chains: Any, key: Any, data: Any, _: Any) -> None:
        def mark(at: Any) -> None:
            marks[isinstance(run.sampler, Hamiltonian), at.iteration - run.plan.warmup] = so_far()

        _ADVANCE(run, chains, key, data, mark)

    with recording() as programs, mock.patch.object(Run, "advance", marked):
        model.fit(design.uniforms, draws=_DRAWS_RUN, progress=False)
    skipped = (marks[True, _DRAWS_RUN] - marks[True, 0]) * (_DRAWS_COUNTED / _DRAWS_RUN - 1)
    yield Row("a whole fit", so_far() + skipped, programs)


def _fit_rows(programs: list[Program]) -> Iterator[Row]:
    """An iteration of each sampler, and all else."""
    rest = []
    for program in programs:
        loops = list(program.loops.find("body runner.py"))
        yield from (Row("an iteration", loop.launches / loop.trips, [program]) for loop in loops)
        rest += [] if loops else [program]
    yield _total("a whole fit" if rest == programs else "the rest of a fit", rest)


def stages(model: jc.Model, series: int = 100) -> Iterator[Row]:
    """A model's fit with chains of a few iterations, and what is done with a fit."""
    returns = stocks.returns(series, DAYS + _NEW_DAYS)
    with recording() as programs:
        fit = model.fit(returns[:DAYS], **_SHORT)
    yield from _fit_rows(programs)
    yield from _afterwards(fit, returns[DAYS:])


def margins_alone(spec: Margin) -> Iterator[Row]:
    """Their fit, with no copula."""
    returns = stocks.returns(100, DAYS)
    job = Job(Inference(warmup=2, draws=2))
    with recording() as programs, jax.enable_x64(True):
        MARGINS.estimator(spec).fit(
            returns.to_numpy(), list(returns), job, np.zeros((DAYS, 0, 100))
        )
    yield from _fit_rows(programs)


def _with_garch(copula: Copula, series: int = 100) -> Callable[[], Iterator[Row]]:
    return partial(stages, jc.Model(margins.Garch(), copula), series)


_FACTORS = ["S0", "S1", "S2", "S3"]
CASES: dict[str, Callable[[], Iterator[Row]]] = {
    "GAS, skew-t": gradient,
    "GAS, 10,000 days": partial(gradient, days=10_000),
    "GAS, sector and extra factors": partial(gradient, sector_factors=True, extra_factors=3),
    "GAS, moving sector loadings": partial(gradient, sector_factors=True, sector_dynamic=True),
    "GAS, the paper's design": whole_gas,
    "GARCH margins": partial(margins_alone, margins.Garch()),
    "EGARCH margins": partial(margins_alone, margins.Egarch()),
    "SV margins": partial(margins_alone, margins.StochasticVolatility(filter_particles=256)),
    "Stochastic loadings": _with_garch(copulas.StochasticFactor(groups=_GROUPS)),
    "Dynamic correlation": _with_garch(copulas.Dcc(regularised=False)),
    "Graphical, 4 factors": _with_garch(
        copulas.Graphical(factors=_FACTORS, graph=list(pairwise(_FACTORS)))
    ),
    "Max-copula, 20 series": _with_garch(copulas.Max(groups=_GROUPS[:20], starts=1), 20),
}
