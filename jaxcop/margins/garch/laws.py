"""The innovations' distributions, as maps between unit-variance innovations and normal scores."""

from functools import cache, cached_property

import jax
import numpy as np
from scipy import special

from jaxcop.inference import tables
from jaxcop.margins.fitted import Filtered
from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT

# The empirical density is that of the CDF through this many knots: all of them would be noise.
_DENSITY_KNOTS = 25
_TAIL_SHARE = 0.02
GRID = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 121)
"""The normal scores at which a draw of an empirical distribution is tabulated."""


def table(dist: str) -> tabulated.Table | None:
    """The quantile table, which only the skew-t needs."""
    return tables.table(dist) if dist == "skew-t" else None


@cache
def _placed(dist: str, wide: bool, device: jax.Device | str | None) -> tabulated.Table | None:
    return jax.device_put(table(dist))


def on_device(dist: str) -> tabulated.Table | None:
    """`table`, copied to the device once."""
    return _placed(dist, jax.enable_x64.value, jax.default_device.value)


class Empirical:
    """Each series' training residuals, at the scores of rank / (n + 1).

    The map is linear between residuals. Beyond the most extreme it goes on with the slope of the
    outer 2%, so that a new return or a scenario can be worse than any seen.
    """

    def __init__(self, residuals: np.ndarray) -> None:
        self.knots = [self._knots(column[~np.isnan(column)]) for column in residuals.T]

    @staticmethod
    def _knots(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, ties = np.unique(residuals, return_counts=True)
        score = special.ndtri((np.cumsum(ties) - (ties - 1) / 2) / (len(residuals) + 1))
        k = max(2, round(_TAIL_SHARE * len(x)))
        low = x[0] - (SCORE_LIMIT + score[0]) * (x[k] - x[0]) / (score[k] - score[0])
        high = x[-1] + (SCORE_LIMIT - score[-1]) * (x[-1] - x[-1 - k]) / (score[-1] - score[-1 - k])
        return np.r_[low, x, high], np.r_[-SCORE_LIMIT, score, SCORE_LIMIT]

    def to_score(self, innovations: np.ndarray) -> np.ndarray:
        """Normal scores, clipped to the score limit."""
        columns = zip(innovations.T, self.knots, strict=True)
        return np.stack([np.interp(column, x, score) for column, (x, score) in columns], -1)

    def filtered(self, sigma: np.ndarray, innovations: np.ndarray) -> Filtered:
        """The scores and densities of days with these (days, series) sigmas and innovations."""
        log_density = self.log_density(innovations) - np.log(sigma)
        return Filtered(self.to_score(innovations), sigma, innovations, log_density)

    def from_score(self, scores: np.ndarray) -> np.ndarray:
        """Innovations."""
        columns = zip(np.moveaxis(scores, -1, 0), self.knots, strict=True)
        return np.stack([np.interp(column, score, x) for column, (x, score) in columns], -1)

    @cached_property
    def mean(self) -> np.ndarray:
        """Each series' mean innovation, which is near 0 but not 0."""
        means = []
        for x, score in self.knots:
            # The mean excess of a standard normal over each knot's score.
            excess = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) - score * special.ndtr(-score)
            means.append(x[0] - (np.diff(x) / np.diff(score)) @ np.diff(excess))
        return np.array(means)

    def reweighted(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The (draws, grid, series) quantiles if the residuals' days had each row of weights.

        The weights are the gaps between the sorted residuals' uniforms, as in the Bayesian
        bootstrap. Beyond the extreme residuals, the slope of the outer 2% is found again.
        """
        quantiles = np.empty((len(weights), len(GRID), len(self.knots)))
        for series, (column, (x, score)) in enumerate(zip(residuals.T, self.knots, strict=True)):
            count = int(np.count_nonzero(~np.isnan(column)))
            gaps = weights[:, np.argsort(column)[:count]]
            # The median's weight also fills the gap at the centre, so that both tails are alike.
            gaps = np.insert(gaps, count // 2, gaps[:, count // 2], 1)
            uniforms = np.cumsum(gaps, 1)[:, :-1] / gaps.sum(1, keepdims=True)
            usual = special.ndtri(np.arange(1, count + 1) / (count + 1))
            outer = max(2, round(_TAIL_SHARE * count))
            near_grid = np.searchsorted(usual[:-1], GRID)
            ranks = np.unique(np.r_[near_grid, outer, count - 1 - outer])
            low, high = np.searchsorted(ranks, np.array([outer, count - 1 - outer])).tolist()
            usual = usual[ranks]
            for draw, moved in enumerate(special.ndtri(uniforms[:, ranks])):
                below = np.minimum(GRID - moved[0], 0) / (moved[low] - moved[0])
                above = np.maximum(GRID - moved[-1], 0) / (moved[-1] - moved[high])
                places = np.interp(GRID, moved, usual)
                places += below * (usual[low] - usual[0]) + above * (usual[-1] - usual[high])
                quantiles[draw, :, series] = np.interp(places, score, x)
        return quantiles

    def _coarse(self, score: np.ndarray) -> np.ndarray:
        """The scores of the density's knots."""
        return np.r_[score[0], np.linspace(score[1], score[-2], _DENSITY_KNOTS), score[-1]]

    def log_density(self, innovations: np.ndarray) -> np.ndarray:
        """The log density of a smoothed version of the distribution."""
        result = []
        for column, (x, score) in zip(innovations.T, self.knots, strict=True):
            coarse = self._coarse(score)
            # A reweighted law's quantiles can be flat, and such a piece has no density.
            at, first = np.unique(np.interp(coarse, score, x), return_index=True)
            coarse = coarse[first]
            piece = np.clip(np.searchsorted(at, column) - 1, 0, len(at) - 2)
            slope = (np.diff(coarse) / np.diff(at))[piece]
            result.append(
                np.log(slope / np.sqrt(2 * np.pi))
                - (coarse[piece] + slope * (column - at[piece])) ** 2 / 2
            )
        return np.stack(result, -1)


class Tabulated(Empirical):
    """One draw of `Empirical.reweighted`: (grid, series) quantiles."""

    def __init__(self, quantiles: np.ndarray) -> None:
        self.knots = [(column, GRID) for column in quantiles.T]
