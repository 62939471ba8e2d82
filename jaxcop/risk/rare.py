"""Importance sampling of rare joint distress, on the day after an origin.

The copula is simulated given its common factor, whose score is standard normal. That score is drawn
from a normal with a lower mean, and each scenario is weighted by the ratio of the two densities. A
pilot run, which does not count, finds the score's mean in distress.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxcop.copulas.fitted import CopulaFit
from jaxcop.core.errors import InputError
from jaxcop.inference.job import stream
from jaxcop.risk.batch_means import BATCHES, Sums, most_rounds
from jaxcop.risk.simulator import key_pairs, seed_of_row

_PATHS = 8192
"""In a round, shared among the posterior draws."""
# The pilot's mean and sd, which reach the scores of both common and very rare events.
_PILOT = -3.0, 1.5


def serves(copula: CopulaFit) -> bool:
    """Whether the copula has a common factor to be simulated given."""
    try:
        copula.common_factor()
    except InputError:
        return False
    return type(copula).simulate_given is not CopulaFit.simulate_given


def joint_distress(
    copula: CopulaFit, columns: Int[np.ndarray, " counted"], k: int, quantile: float, seed: int
) -> Iterator[Sums]:
    """Rounds for the chance that `k` or more of some series are below their quantiles."""
    factor = copula.common_factor()
    paths = -(-_PATHS // copula.draws // BATCHES) * BATCHES

    def weighted(turn: int, mean: float, sd: float) -> Float[np.ndarray, "2 draws paths"]:
        """The factor's scores, and the scenarios' weights, which are 0 without distress."""
        own = seed_of_row(seed, turn)
        normals = np.random.default_rng(own).normal(size=(copula.draws, paths))
        given = mean + sd * normals
        keys = key_pairs(stream(own, "distress"), copula.draws)[:, 0]
        scores = [copula.simulate_given(key, i, factor, given[i]) for i, key in enumerate(keys)]
        distress = (np.array(scores)[..., columns] <= special.ndtri(quantile)).sum(-1) >= k
        return np.stack([given, distress * sd * np.exp((normals**2 - given**2) / 2)])

    given, weights = weighted(0, *_PILOT)
    mean = np.average(given, weights=weights) if weights.any() else _PILOT[0]
    for turn in range(1, 1 + most_rounds(copula.draws * paths)):
        weights = weighted(turn, mean, 1)[1]
        yield Sums.of_each(weights.reshape(copula.draws, BATCHES, -1).mean((0, 2)), np.zeros(()))
