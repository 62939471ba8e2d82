"""The parametric bootstrap: refitted estimates, and the Cramer-von Mises test of Genest, Remillard
and Beaudoin (2009).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float

from jaxcop.copulas.maximum import likelihood, sampling
from jaxcop.copulas.maximum.parametrisation import Parametrisation
from jaxcop.inference.executors import Executor
from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.optimise.lbfgs import Solution

Refit = Callable[[Array, likelihood.Losses], Solution]
"""A step that climbs from a start on some losses, or from each of some stacked ones."""

CELLS_AT_ONCE = 1_000_000
"""About the most that one fit's simulated panels hold at a time."""
# The model's CDF is the share of this many simulated rows a day, and at most this many in all.
_ROWS_A_DAY = 10
_MOST_ROWS = 50_000
# With more series than this a joint CDF is nearly always 0, so the statistic is summed over
# triples.
_MOST_JOINT = 5
_TRIPLES = 12
_WORD = 32


class Replications(NamedTuple):
    """Some refitted panels' estimates and test statistics."""

    position: Float[AnyArray, "replications size"]
    converged: Bool[AnyArray, " replications"]
    statistic: Float[AnyArray, " replications"]


class Bootstrap(NamedTuple):
    """The sample's statistic, and the replications in equal lots, of which the last may have some
    to spare.
    """

    statistic: Float[AnyArray, ""]
    lots: list[Replications]


def counts_below(
    points: Float[Array, "points columns"], reference: Float[Array, "rows columns"]
) -> Array:
    """For each point, how many `reference` rows are at or below it in every column.

    Each point has a bit for each row. In one column's order, a point's bits are the last point's
    and a few more.
    """
    row = np.arange(len(reference), dtype=np.uint32)
    none = jnp.zeros((len(points), -(-len(row) // _WORD)), np.uint32)

    def one_column(below: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        own, theirs = column
        places = jnp.searchsorted(jnp.sort(own), jnp.concatenate([own, theirs]))
        bits = none.at[places[len(own) :], row // _WORD].add(1 << row % _WORD, mode="drop")
        running = lax.scan(lambda before, new: (before | new,) * 2, none[0], bits)[1]
        return below & running[places[: len(own)]], None

    return lax.population_count(lax.scan(one_column, ~none, (points.T, reference.T))[0]).sum(1)


def _uniforms(values: Float[Array, "days columns"]) -> Array:
    """Each column's ranks over one more than its count. Ties share their mean, and NaN stays."""

    def ranks(column: Array) -> Array:
        ordered = jnp.sort(column)  # with NaN last
        below, within = (jnp.searchsorted(ordered, column, side) for side in ("left", "right"))
        return (below + within + 1).astype(values.dtype) / 2

    seen = ~jnp.isnan(values)
    return jnp.where(seen, jax.vmap(ranks, 1, 1)(values) / (1 + seen.sum(0)), jnp.nan)


def distance(own: Float[Array, "days columns"], theirs: Float[Array, "rows columns"]) -> Array:
    """The squared distance between two empirical copulas, summed over the first's complete days."""
    complete = ~jnp.isnan(own).any(1)
    uniforms = jnp.nan_to_num(_uniforms(jnp.where(complete[:, None], own, jnp.nan)), nan=1)
    # A row's uniform is at or below a point's just where its value is at or below this quantile.
    ordered = jnp.pad(jnp.sort(theirs, 0), ((1, 1), (0, 0)), constant_values=-jnp.inf)
    quantiles = jnp.take_along_axis(ordered, (uniforms * (len(theirs) + 1)).astype(int), 0)
    empirical = counts_below(uniforms, uniforms).astype(own.dtype) / complete.sum()
    model = counts_below(quantiles, theirs).astype(own.dtype) / len(theirs)
    return jnp.where(complete, (empirical - model) ** 2, 0).sum()


def _ranked(scores: Float[Array, "days series"]) -> Array:
    return ndtri(_uniforms(scores))


def _simulated(
    number: Array, key: Array, position: Array, scores: Array, start: Array, space: Parametrisation
) -> tuple[Float[Array, " size"], Float[Array, "days series"]]:
    """A replication's start, and its panel with the gaps of `scores`."""
    own = jax.random.fold_in(key, number)
    panel = sampling.sample(own, space.values(position), space.members, space.model, len(scores))
    return start, panel + 0 * scores


def _statistic(
    number: Array, position: Array, scores: Array, key: Array, space: Parametrisation
) -> Array:
    """The `distance` of the losses from the model at `position`, summed over sets of series that
    depend on `key` alone.
    """
    days, series = scores.shape
    sets = jnp.arange(series)[None]
    if series > _MOST_JOINT:
        order = jnp.argsort(noise.uniform(key, 0, (series,), scores.dtype))
        sets = order[: series // 3 * 3].reshape(-1, 3)[:_TRIPLES]
    own = jax.random.fold_in(key, number)
    rows = min(_ROWS_A_DAY * days, _MOST_ROWS)
    model = sampling.sample(own, space.values(position), space.members, space.model, rows)
    return lax.map(lambda some: distance(-scores[:, some], -model[:, some]), sets).sum()


def replicate(
    run: Executor, count: int, refit: Refit, start: Array, scores: Array, space: Parametrisation
) -> Bootstrap:
    """Simulate `count` panels with the sample's gaps, rank them, and refit them."""
    days, series = scores.shape
    rows = min(_ROWS_A_DAY * days, _MOST_ROWS)
    size = rows * (days // 2 + 200 * series)
    for_panels, for_tests = run.key("bootstrap"), run.key("test of fit")
    # The replications are fitted to ranks, so the sample's statistic must be too, whatever the
    # margins.
    losses = run.call(likelihood.losses_of, run.call(_ranked, scores), space.circle)
    centre = refit(start, losses).position
    observed = run.call(_statistic, np.array(0), centre, scores, for_tests, space, bytes_each=size)
    width = -(-count // -(-count * scores.size // CELLS_AT_ONCE))
    lots = []
    for first in run.tracked("Bootstrapping", range(0, count, width)):
        numbers = 1 + first + np.arange(width)
        given = for_panels, centre, scores, start, space
        starts, panels = run.map(_simulated, (numbers,), *given, bytes_each=200 * scores.size)
        panels = run.map(_ranked, (panels,), bytes_each=100 * scores.size)
        losses = run.map(
            likelihood.losses_of, (panels,), space.circle, bytes_each=100 * scores.size
        )
        ends = refit(starts, losses)
        tests = run.map(
            _statistic, (numbers, ends.position, panels), for_tests, space, bytes_each=size
        )
        lots.append(Replications(ends.position, ends.converged, tests))
    return Bootstrap(observed, lots)
