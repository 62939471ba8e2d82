"""What a stress test asks of a copula, and what the copula gives back."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics.arrays import AnyArray


class Shocks(NamedTuple):
    """Some series are at these normal scores, or beyond them."""

    columns: tuple[int | None, ...]
    """None stands for a latent market factor."""
    scores: Float[np.ndarray, " given"]
    sides: Float[np.ndarray, " given"] | None
    """-1 for at or below, and 1 for at or above. With None all are exactly at their scores."""

    def first(self, rng: np.random.Generator, paths: int) -> Float[np.ndarray, " paths"]:
        """A stratified sample of the first one's score, with no regard to the others."""
        if self.sides is None:
            return np.full(paths, self.scores[0])
        shares = rng.permutation(np.arange(paths) + rng.random(paths)) / paths
        depths = special.ndtri(shares * np.exp(self.log_chance_of_first()))
        return -self.sides[0] * depths.clip(-SCORE_LIMIT)

    def log_chance_of_first(self) -> float:
        """The log probability of its tail, or its log density."""
        if self.sides is None:
            return float(-(self.scores[0] ** 2 + np.log(2 * np.pi)) / 2)
        return float(special.log_ndtr(-self.sides[0] * self.scores[0]))


class Shocked(NamedTuple):
    """The next day under `Shocks`."""

    scores: Float[AnyArray, "paths series"]
    log_chance: float | AnyArray
    """The log probability of the shocks, or their scores' log density. NaN if out of reach."""
