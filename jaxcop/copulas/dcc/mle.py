"""The maximum of a dynamic-correlation copula's likelihood, and the slopes that its errors need.

The likelihood's gradient is slow to compile, so one loop makes every call of it. The search comes
first. Then the stages are: 0, the maximum; one small step along each coordinate; and for the
jackknife, each half of the days and the corrected estimate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop.copulas.dcc.posterior import Data, Point, Posterior
from jaxcop.copulas.dcc.structure import Equations
from jaxcop.inference.component import rows
from jaxcop.inference.executors import Executor
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.copulas.dcc import composite
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.numerics.arrays import AnyArray, either
from jaxcop_kernels.numerics.factorisations import spectral
from jaxcop_samplers.optimise import bfgs

STEP = 1e-5
# The search ends within a twentieth of a standard error. With no prior it must follow flat ridges.
_TOLERANCE = 1e-3
_PLAIN_TOLERANCE = 1e-5
_ROUGH_TOLERANCE = 1e-2
_STEPS = 200
# A large likelihood is dealt into parts, which run side by side. A little of it finds the start.
_SPANS = 8
_FEWEST_SPLIT = 30


class Slopes(NamedTuple):
    """Each day's log-likelihood, and the gradients of their total. Parts' slopes add up."""

    terms: Float[AnyArray, "*stages days"]
    position: Float[AnyArray, "*stages size"]
    scores: Float[AnyArray, "*stages days series"]
    moments: Float[AnyArray, "*stages 2 series series"]


class Evaluation(NamedTuple):
    """The likelihood at one position, and the log prior with its gradient."""

    slopes: Slopes
    point: Point
    prior: Float[Array, ""]
    prior_slope: Float[Array, " size"]


class Progress(NamedTuple):
    """The search, and which call comes next."""

    search: bfgs.Search
    searching: Bool[AnyArray, ""]
    converged: Bool[AnyArray, ""]
    stage: Int[AnyArray, ""]
    """It is 0 during the search."""


class Maximum(NamedTuple):
    """The estimation so far, and at the end its result."""

    progress: Progress
    position: Float[AnyArray, " size"]
    """That of the next call. At the end it is the estimate."""
    slopes: Slopes
    prior_slopes: Float[AnyArray, "stages size"]
    points: Point
    """Those at the maximum and at the estimate, stacked."""
    unfinished: Bool[AnyArray, ""]


@dataclass(frozen=True)
class Objective:
    """What is maximised, and whether the jackknife then takes out the bias of noisy targets."""

    posterior: Posterior
    regularised: bool
    jackknife: bool

    def stages(self, size: int) -> int:
        """How many calls follow the search."""
        return 1 + size + (3 if self.jackknife else 0)


def evaluate(
    part: Array | None, position: Array, stage: Array, data: Data, *, objective: Objective
) -> Evaluation:
    """One part's evaluation. The jackknife's stages see only a half of the cells."""
    posterior = objective.posterior
    series = data.scores.shape[1]
    if objective.jackknife:
        cells = lax.cumsum(data.seen.sum(1))[:, None]
        other_half = len(position) + jnp.where(cells <= cells[-1] / 2, 2, 1)
        data = data._replace(seen=jnp.where(stage == other_half, 0, data.seen))

    def total(position: Array, scores: Array, nudge: Array) -> tuple[Array, tuple[Array, Point]]:
        values = posterior.values(position, data)
        terms, point = posterior.by_day(values, data._replace(scores=scores), part, nudge)
        return terms.sum(), (terms, point)

    slopes, (terms, point) = jax.grad(total, (0, 1, 2), has_aux=True)(
        position, data.scores, jnp.zeros((2, series, series))
    )
    prior = jnp.zeros(()), jnp.zeros_like(position)
    if objective.regularised:
        prior = jax.value_and_grad(lambda at: posterior.unpack(at, data)[1])(position)
    return Evaluation(Slopes(terms, *slopes), point, *prior)


def added(parts: Evaluation) -> Evaluation:
    """The evaluation of the whole, from its parts' stacked ones."""
    return rows(parts, 0)._replace(
        slopes=Slopes(*(sum(leaf[1:], leaf[0]) for leaf in parts.slopes))
    )


def curvature(slopes: Slopes, prior_slopes: AnyArray, weight: AnyArray) -> AnyArray:
    """Minus the objective's Hessian, from the stages' gradients."""
    gradients = weight * slopes.position + prior_slopes
    columns = (gradients[0] - gradients[1 : 1 + gradients.shape[1]]) / STEP
    return (columns + columns.T) / 2


def _bias(slopes: Slopes, prior_slopes: Array, weight: Array) -> Array:
    """One Newton step for what the noise in the targets adds to the gradient, on average.

    That does not depend on the number of days. So two halves of the sample, each with its own
    targets, have it twice: the split-panel jackknife of Dhaene and Jochmans (2015).
    """

    def inverted(sizes: Array) -> Array:
        return jnp.where(jnp.abs(sizes) > 1e-15 * jnp.abs(sizes).max(), 1 / sizes, 0)

    gradients = slopes.position
    inverse = spectral(curvature(slopes, prior_slopes, weight), inverted)
    return weight * inverse @ (gradients[-3] + gradients[-2] - gradients[0])


def _begin(
    start: Array, guess: Array | None, data: Data, *, objective: Objective, tolerance: float
) -> Maximum:
    """The state before the first call. A `guess` is one at the inverse Hessian."""
    days, series = data.scores.shape
    size = len(start)
    stages = objective.stages(size)
    shapes = (days,), (size,), (days, series), (2, series, series)
    search = bfgs.begin(start, tolerance, guess)
    return Maximum(
        Progress(search, jnp.array(size > 0), jnp.array(True), jnp.zeros((), int)),
        start,
        Slopes(*(jnp.zeros((stages, *shape)) for shape in shapes)),
        jnp.zeros((stages, size)),
        Point(jnp.zeros((2, days, series)), jnp.zeros((2, 3, series, series))),
        jnp.array(True),
    )


def _progressed(old: Progress, at: Evaluation, weight: Array) -> tuple[Progress, Array]:
    """The progress after a call, and the next call's position but for any jackknife.

    If the search's last call was its best, that serves as stage 0.
    """
    size = len(old.search.position)
    new = old._replace(stage=old.stage + 1)
    if not size:
        return new, old.search.position
    value = -weight * at.slopes.terms.sum() - at.prior
    search = bfgs.advanced(old.search, value, -weight * at.slopes.position - at.prior_slope)
    searching = bfgs.goes_on(search, _STEPS)
    stage = (~searching & (search.value == value)).astype(int)
    searched = Progress(search, searching, bfgs.solution(search).converged, stage)
    new = either(old.searching, searched, new)
    beside = new.search.position + STEP * (jnp.arange(size) == new.stage - 1)
    return new, jnp.where(new.searching, bfgs.trial(new.search), beside)


def _advance(
    state: Maximum, at: Evaluation, weight: Array, share: Array | float, *, objective: Objective
) -> Maximum:
    """The state after the call that it asked for, which saw a `share` of the likelihood."""
    last = objective.stages(len(state.position)) - 1
    stage = state.progress.stage

    def stored(every: Array, one: Array) -> Array:
        return lax.dynamic_update_index_in_dim(every, one, stage, 0)

    def kept(both: Array, one: Array) -> Array:
        wanted = stage == np.array([0, last if objective.jackknife else 0])
        return jnp.where(wanted.reshape(2, *[1] * one.ndim), one, both)

    slopes = jax.tree.map(stored, state.slopes, at.slopes)
    prior_slopes = stored(state.prior_slopes, at.prior_slope)
    points = jax.tree.map(kept, state.points, at.point)
    progress, position = _progressed(state.progress, at, weight / share)
    if objective.jackknife:
        position -= jnp.where(progress.stage >= last, _bias(slopes, prior_slopes, weight), 0)
    return Maximum(progress, position, slopes, prior_slopes, points, progress.stage <= last)


def _in_one_loop(
    part: Array | None,
    start: Array,
    data: Data,
    weight: Array,
    *,
    objective: Objective,
    tolerance: float,
) -> Maximum:
    def call(state: Maximum) -> Maximum:
        at = evaluate(part, state.position, state.progress.stage, data, objective=objective)
        return _advance(state, at, weight, 1.0, objective=objective)

    first = _begin(start, None, data, objective=objective, tolerance=tolerance)
    return lax.while_loop(lambda state: state.unfinished, call, first)


class Parts(NamedTuple):
    """Sets of pairs or spans of days, whose likelihoods add up."""

    every: Int[np.ndarray, "parts *offsets"] | list[None]
    span: int
    bytes_each: float

    @classmethod
    def of(cls, days: int, series: int, offsets: np.ndarray | None) -> "Parts":
        """Those of the composite likelihood with these offsets, or of the full one."""
        if offsets is not None:
            every = np.stack(pair_offsets.dealt(offsets, composite.MOST_OFFSETS))
            return cls(every, 0, every.shape[1] * composite.bytes_an_offset(days, series))
        if series < _FEWEST_SPLIT:
            return cls([None], 0, 2 * days * dcc.bytes_a_day(series))
        span = -(-days // _SPANS)
        return cls(np.arange(0, days, span), span, 2 * span * dcc.bytes_a_day(series))

    def sample(self) -> tuple[np.ndarray, float]:
        """Two parts, with two offsets each, and their share of the likelihood."""
        every = np.asarray(self.every)
        two = every[[len(every) // 4, -2]]
        if self.span:
            return two, 2 / len(every)
        width = two.shape[1]
        kept = np.isin(np.arange(width), [width // 6, 2 * width // 3])
        two = -np.sort(-np.where(kept, two, 0))
        return two, np.count_nonzero(two) / np.count_nonzero(every)


def maximise(
    run: Executor,
    equations: Equations,
    offsets: np.ndarray | None,
    start: Array,
    data: Data,
    weight: Array,
    *,
    regularised: bool,
    jackknife: bool,
) -> Maximum:
    """The search from `start`, and the stages after it. `offsets` is None for the full likelihood.

    A likelihood of one part is a single program. A larger one takes all the cores for each call.
    """
    days, series = data.scores.shape
    parts = Parts.of(days, series, offsets)
    objective = Objective(
        Posterior(equations, parts.span), regularised, jackknife and start.size > 0
    )
    tolerance = _TOLERANCE if regularised else _PLAIN_TOLERANCE
    if len(parts.every) == 1:
        return run.call(
            _in_one_loop,
            *(parts.every[0], start, data, weight),
            bytes_each=parts.bytes_each,
            objective=objective,
            tolerance=tolerance,
        )

    def call(state: Maximum, used: AnyArray, share: float) -> Maximum:
        asked = state.position, state.progress.stage, data
        each = run.map(evaluate, (used,), *asked, bytes_each=parts.bytes_each, objective=objective)
        at = run.call(added, each)
        return run.call(_advance, state, at, weight, np.array(share), objective=objective)

    guess = None
    if len(parts.every) > 2 and start.size:
        rough = run.repeat(
            lambda state: call(state, *parts.sample()),
            run.call(_begin, start, None, data, objective=objective, tolerance=_ROUGH_TOLERANCE),
            lambda state: state.progress.searching,
        ).progress.search
        start, guess = rough.position, rough.inverse
    return run.repeat(
        lambda state: call(state, parts.every, 1.0),
        run.call(_begin, start, guess, data, objective=objective, tolerance=tolerance),
        lambda state: state.unfinished,
    )
