"""Importance sampling of rare joint distress, on the day after an origin.

The copula is simulated given its common factor, whose score is standard normal. That score is drawn
from a normal with a lower mean, and each scenario is weighted by the ratio of the two densities. A
pilot run, which does not count, finds the score's mean in distress.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy import special

from jaxcop.copulas.fitted import CopulaFit
from jaxcop.core.errors import InputError
from jaxcop.inference.job import stream
from jaxcop.risk.batch_means import BATCHES, Sums, most_rounds
from jaxcop.risk.simulator import Simulator, key_pairs, seed_of_row

_PATHS = 8192
"""In a round, shared among the posterior draws."""
_PATHS_A_DRAW = 2048
"""In a round, where each draw has its own figure."""
# The pilot's mean and sd, which reach the scores of both common and very rare events.
_PILOT = -3.0, 1.5
_Given = Callable[[np.ndarray, np.ndarray], Iterable[np.ndarray]]
"""Each draw's (paths, series) scores, from rows of keys and of the factor's scores."""


def serves(copula: CopulaFit) -> bool:
    """Whether the copula has a common factor to be simulated given."""
    try:
        copula.common_factor()
    except InputError:
        return False
    return type(copula).simulate_given is not CopulaFit.simulate_given


class JointDistress(NamedTuple):
    """The event that `k` or more of some `columns` of a copula are below their `quantile`."""

    columns: Int[np.ndarray, " counted"]
    k: int
    quantile: float

    def _chances(
        self, simulate: _Given, shape: tuple[int, int], seed: int
    ) -> Iterator[Float[np.ndarray, "batches draws"]]:
        """Each round's estimates, from the factor's scores of some `shape`."""

        def weighted(turn: int, mean: float, sd: float) -> tuple[np.ndarray, np.ndarray]:
            """The factor's scores, and the scenarios' weights, which are 0 without distress."""
            own = seed_of_row(seed, turn)
            normals = np.random.default_rng(own).normal(size=shape)
            given = mean + sd * normals
            scores = simulate(key_pairs(stream(own, "distress"), len(given))[:, 0], given)
            low = np.array([one[:, self.columns] <= special.ndtri(self.quantile) for one in scores])
            return given, (low.sum(-1) >= self.k) * sd * np.exp((normals**2 - given**2) / 2)

        given, weights = weighted(0, *_PILOT)
        mean = (given * weights).sum() / weights.sum() if weights.any() else _PILOT[0]
        for turn in range(1, 1 + most_rounds(weights.size)):
            weights = weighted(turn, mean, 1)[1]
            yield weights.reshape(len(weights), BATCHES, -1).mean(-1).T

    def rounds(self, simulator: Simulator, seed: int) -> Iterator[Sums]:
        """Those for its chance, over all the copula's draws."""
        copula = simulator.copula
        factor = copula.common_factor()

        def simulate(keys: np.ndarray, given: np.ndarray) -> Iterator[np.ndarray]:
            for i, key in enumerate(keys):
                yield np.asarray(copula.simulate_given(key, i, factor, given[i]))

        paths = -(-_PATHS // copula.draws // BATCHES) * BATCHES
        for chances in self._chances(simulate, (copula.draws, paths), seed):
            yield Sums.of_each(chances.mean(1), np.zeros(()))

    def rounds_by_draw(self, simulator: Simulator, draws: np.ndarray, seed: int) -> Iterator[Sums]:
        """Those for its chance under each of some `draws`, which share their shocks."""
        copula, correlations = simulator.copula, simulator.correlations
        factor = copula.common_factor()
        owns = (draws * copula.draws // simulator.draws).tolist()

        def of_copula(key: Array, given: np.ndarray) -> list[np.ndarray]:
            distinct = {i: copula.simulate_given(key, i, factor, given) for i in set(owns)}
            return [np.asarray(distinct[i]) for i in owns]

        @cache
        def typical() -> list[np.ndarray]:
            normals = np.random.default_rng(seed).normal(size=_PATHS_A_DRAW)
            return of_copula(key_pairs(stream(seed, "typical"))[0, 0], normals)

        def simulate(keys: np.ndarray, given: np.ndarray) -> Iterable[np.ndarray]:
            scores = of_copula(keys[0], given[0])
            if correlations is None:
                return scores
            own = draws * correlations.draws // simulator.draws
            return map(correlations.applied, own, scores, typical())

        for chances in self._chances(simulate, (1, _PATHS_A_DRAW), seed):
            yield Sums.of_each(chances, np.zeros(()))
