"""Generalised Pareto tails on the residuals' own distribution (McNeil and Frey, 2000)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from jaxcop.core.errors import InputError
from jaxcop.margins import uncertainty
from jaxcop.margins.garch.laws import GRID, Empirical
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT

SHAPES = -0.5, 0.9
"""Below these the likelihood is not regular, and above them the mean is about to fail."""
_KNOTS = 600
_FEWEST = 5
_NEAR_END = 0.99


class Tail(NamedTuple):
    """The law of the excesses over a threshold, on the side where they are positive.

    A negative shape would give the tail an end, which a later day could pass. So beyond the
    `largest` excess seen, such a tail goes on as an exponential with the same hazard.
    """

    threshold: float
    shape: float
    scale: float
    share: float
    exceedances: int
    largest: float

    @classmethod
    def of(cls, residuals: np.ndarray, share: float) -> "Tail":
        """By maximum likelihood, in which the shape follows from its ratio to the scale."""
        threshold = np.sort(residuals)[-1 - round(share * len(residuals))]
        excess = residuals[residuals > threshold] - threshold
        if len(np.unique(excess)) < _FEWEST:
            raise ValueError("too few distinct excesses")

        def at(ratio: float) -> tuple[float, float, float]:
            """Minus the mean log-likelihood, the shape and the scale."""
            logs = np.log1p(ratio * excess).mean()
            shape = np.clip(logs, *SHAPES)
            return np.log(shape / ratio) + (1 + 1 / shape) * logs, shape, shape / ratio

        unit = excess.max()
        best = scipy.optimize.minimize_scalar(
            lambda y: at(np.expm1(y) / unit)[0],
            bounds=(-6.0, 12.0),
            method="bounded",
            options={"xatol": 1e-8},
        )
        shape, scale = at(np.expm1(best.x) / unit)[1:]
        return cls(threshold, shape, scale, len(excess) / (len(residuals) + 1), len(excess), unit)

    @property
    def _bend(self) -> np.ndarray:
        return np.where(self.shape < 0, self.largest, np.inf)

    def _hazard(self, excess: np.ndarray | float) -> np.ndarray:
        """Minus the log of the chance of a larger excess, up to the bend."""
        return np.log1p(self.shape * excess / self.scale) / self.shape

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Of values beyond the threshold."""
        excess = np.maximum(values - self.threshold, 0)
        within = np.minimum(excess, self._bend)
        spread = self.scale + self.shape * within
        return np.log(self.share / spread) - self._hazard(within) - (excess - within) / spread

    def knots(self) -> tuple[np.ndarray, np.ndarray]:
        """Values from the threshold outwards, and their normal scores."""
        scores = np.linspace(-special.ndtri(self.share), SCORE_LIMIT, _KNOTS)
        return self.quantiles(scores), scores

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        """The values at normal scores beyond the threshold's."""
        hazard = np.log(self.share) - special.log_ndtr(-scores)
        within = np.minimum(hazard, self._hazard(self._bend))
        excess = self.scale * np.expm1(self.shape * within) / self.shape
        excess += (hazard - within) * (self.scale + self.shape * excess)
        return self.threshold + excess

    def reweighted(self, residuals: np.ndarray, weights: np.ndarray) -> "Tail":
        """The (draws, 1) estimates under each row of the days' weights, by one scoring step.

        A few excesses tell little of their scores' variance, so the steps are given Smith's.
        """
        beyond = residuals > self.threshold
        excess = (residuals[beyond] - self.threshold) / self.scale
        hazard = np.log1p(self.shape * excess) / self.shape
        to_scale = (excess - 1) / (1 + self.shape * excess)
        to_shape = (hazard - 1 - to_scale) / self.shape
        scores = np.c_[to_shape, to_scale]
        sizes, axes = np.linalg.eigh(np.cov(scores.T, bias=True))
        spreads, own_axes = np.linalg.eigh(
            (1 + self.shape) * np.array([[1 + self.shape, -1], [-1, 2]])
        )
        steps = scores @ (axes / np.sqrt(sizes) @ axes.T) @ (own_axes * spreads**0.5 @ own_axes.T)
        moves = uncertainty.reweighted(weights[:, beyond], steps) / self.exceedances
        shape, log_scale = moves.T[..., None]
        share = weights[:, beyond].mean(1) / weights[:, ~np.isnan(residuals)].mean(1)
        # The tail may be thinner than the estimate, but it must still reach the largest excess.
        scale = self.scale * np.exp(log_scale)
        least = np.maximum(SHAPES[0], -_NEAR_END * scale / self.largest)
        shape = np.clip(self.shape + shape, least, SHAPES[1])
        return self._replace(shape=shape, scale=scale, share=self.share * share[:, None])

    def estimates(self) -> dict[str, tuple[float, float]]:
        """Each parameter with its standard error (Smith, 1987), given the residuals."""
        root = np.sqrt(self.exceedances)
        return {
            "threshold": (self.threshold, self.scale * np.sqrt(1 - self.share) / root),
            "shape": (self.shape, (1 + self.shape) / root),
            "scale": (self.scale, self.scale * np.sqrt(2 * (1 + self.shape)) / root),
        }


class ParetoTails(Empirical):
    """The empirical distribution between two thresholds, and a `Tail` beyond each."""

    def __init__(self, residuals: np.ndarray, share: float, names: Sequence[str]) -> None:
        super().__init__(residuals)
        self.tails: list[tuple[Tail, Tail]] = []
        for name, column in zip(names, residuals.T, strict=True):
            seen = column[~np.isnan(column)]
            try:
                self.tails.append((Tail.of(-seen, share), Tail.of(seen, share)))
            except ValueError:
                raise InputError(
                    f"A tail of {name} has under {_FEWEST} distinct residuals. Raise "
                    "margins.tail_share, or choose another margins.dist."
                ) from None
        self.knots = [self._joined(*both) for both in zip(self.knots, self.tails, strict=True)]

    @staticmethod
    def _joined(
        knots: tuple[np.ndarray, np.ndarray], tails: tuple[Tail, Tail]
    ) -> tuple[np.ndarray, np.ndarray]:
        inside = (knots[0] > -tails[0].threshold) & (knots[0] < tails[1].threshold)
        parts = zip(tails[0].knots(), knots, tails[1].knots(), strict=True)
        x, score = (np.r_[-lower[::-1], own[inside], upper] for lower, own, upper in parts)
        return x, score

    def reweighted(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each draw has its own Pareto tails."""
        quantiles = super().reweighted(residuals, weights)
        each = zip(np.moveaxis(quantiles, -1, 0), residuals.T, self.tails, strict=True)
        for own, column, tails in each:
            for side, tail in zip((-1, 1), tails, strict=True):
                drawn = tail.reweighted(side * column, weights)
                beyond = special.ndtr(-side * GRID) < drawn.share
                np.copyto(own, side * drawn.quantiles(side * GRID), where=beyond)
        return np.sort(quantiles, 1)  # the parts need not meet exactly at a threshold

    def _coarse(self, score: np.ndarray) -> np.ndarray:
        """Between the thresholds."""
        return np.linspace(score[_KNOTS - 1], score[-_KNOTS], 12)

    def log_density(self, innovations: np.ndarray) -> np.ndarray:
        """Exact in the tails, and smoothed between them."""
        log_density = super().log_density(innovations)
        for own, column, tails in zip(log_density.T, innovations.T, self.tails, strict=True):
            for tail, values in zip(tails, (-column, column), strict=True):
                beyond = values > tail.threshold
                own[beyond] = tail.log_density(values[beyond])
        return log_density

    def estimates(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each series' estimates and errors. The lower tail's are those of the losses."""
        by_name = {}
        for side, tails in zip(("lower", "upper"), zip(*self.tails, strict=True), strict=True):
            each = [tail.estimates() for tail in tails]
            for name in each[0]:
                estimate, error = np.transpose([one[name] for one in each])
                by_name[f"{side}_{name}"] = estimate, error
        return by_name
