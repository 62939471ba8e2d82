"""The parametric bootstrap: refitted estimates, and the Cramer-von Mises test of Genest, Remillard
and Beaudoin (2009).
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import PyTree
from scipy import special

from jaxcop.copulas.maximum import fitted
from jaxcop.copulas.maximum.likelihood import Likelihood
from jaxcop.copulas.maximum.structure import Structure
from jaxcop.core import progress
from jaxcop.inference.job import Job, stream
from jaxcop_samplers.execution.threads import thread_map

_CELLS_AT_ONCE = 4_000_000
# The model's CDF is the share of this many simulated rows a day, and at most this many in all.
_ROWS_A_DAY = 10
_MOST_ROWS = 50_000
# With more series than this a joint CDF is nearly always 0, so the statistic is summed over
# triples.
_MOST_JOINT = 5
_TRIPLES = 12


class Bootstrap(NamedTuple):
    """The replications' positions and which settled, and the test's statistic and p-value."""

    positions: np.ndarray
    converged: np.ndarray
    statistic: float
    p_value: float


def shares_below(points: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """For each point, the share of the `reference` rows that are at or below it in every column.

    Each point has a bit for each row. In one column's order, a point's bits are the last point's
    and a few more.
    """
    row = np.arange(len(reference))
    found = None
    for own, theirs in zip(points.T, reference.T, strict=True):
        order = np.argsort(own)
        bits = np.zeros((len(points) + 1, -(-len(row) // 64)), np.uint64)
        np.bitwise_or.at(
            bits,
            (np.searchsorted(own[order], theirs), row // 64),
            np.uint64(1) << (row % 64).astype(np.uint64),
        )
        below = np.bitwise_or.accumulate(bits)[np.argsort(order)]
        found = below if found is None else found & below
    return np.bitwise_count(np.asarray(found)).sum(1) / len(reference)


def _ranked(scores: np.ndarray) -> np.ndarray:
    return special.ndtri(
        scipy.stats.rankdata(scores, axis=0, nan_policy="omit") / (1 + (~np.isnan(scores)).sum(0))
    )


def _statistic(scores: np.ndarray, simulated: np.ndarray, subsets: list[np.ndarray]) -> float:
    """The squared distance between the empirical copula of the losses and the model's."""
    total = 0.0
    for columns in subsets:
        own = scores[:, columns]
        if len(own := own[~np.isnan(own).any(1)]):
            own = -_ranked(own)
            theirs = -_ranked(simulated[:, columns])
            total += ((shares_below(own, own) - shares_below(own, theirs)) ** 2).sum()
    return total


def run(
    structure: Structure, position: np.ndarray, curvature: np.ndarray, scores: np.ndarray, job: Job
) -> Bootstrap:
    """Simulate panels with the sample's gaps, rank them, and refit them side by side."""
    days, series = scores.shape
    count = structure.spec.bootstrap
    order = job.rng("triples").permutation(series)
    key = stream(job.inference.seed, "bootstrap")
    subsets = (
        [order]
        if series <= _MOST_JOINT
        else list(order[: series // 3 * 3].reshape(-1, 3)[:_TRIPLES])
    )

    def simulate(number: int, at: np.ndarray, rows: int) -> np.ndarray:
        own = jax.random.fold_in(key, number)
        return np.asarray(
            fitted.sample(structure.shape, rows, own, structure.values(at), structure.members)
        )

    def test(number: int, at: np.ndarray, panel: np.ndarray) -> float:
        return _statistic(
            panel, simulate(count + 1 + number, at, min(_ROWS_A_DAY * days, _MOST_ROWS)), subsets
        )

    def refit(panels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not structure.size:
            return np.zeros((len(panels), 0)), np.ones(len(panels), bool)
        objective = Likelihood(structure, panels)
        objective.compile()
        return objective.climb(position, curvature, 1e-4)[::2]

    # The replications are fitted to ranks, so the sample's statistic must be too, whatever the
    # margins.
    centre = refit(_ranked(scores)[None])[0][0]
    chunk = int(np.clip(_CELLS_AT_ONCE // scores.size, 1, count))
    observed = test(count, centre, scores)
    found = list[PyTree]()
    with progress.track("Bootstrapping", count, job.show_progress) as show:
        for first in range(0, count, chunk):
            numbers = range(first, first + chunk)
            panels = np.stack(
                [_ranked(simulate(number % count, centre, days) + 0 * scores) for number in numbers]
            )
            ends, settled = refit(panels)
            tests = thread_map(lambda task: test(*task), zip(numbers, ends, panels, strict=True))
            found += zip(ends, settled, tests, strict=True)
            show(min(first + chunk, count), "replications")
    positions, converged, statistics = map(np.array, zip(*found[:count], strict=True))
    return Bootstrap(
        positions, converged, observed, (1 + (statistics >= observed).sum()) / (1 + count)
    )
