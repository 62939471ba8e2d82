"""The error in a copula's long-run correlations, where they are the sample's and have no draws.

Each draw of the margins comes from random weights of the days. Here the copula's scores are mapped
so that their correlations move as the sample's do under the same weights. The two errors then add
up as they do in truth: a sample that is short of joint falls understates both.
"""

import numpy as np
from jaxtyping import Float

from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT

# Directions in which the sample hardly varies are not blown up.
_LEAST_EIGENVALUE = 0.01


class CorrelationDraws:
    """Those of the fitted days' normal `scores`, under each row of `weights`."""

    def __init__(
        self, scores: Float[np.ndarray, "days series"], weights: Float[np.ndarray, "draws days"]
    ) -> None:
        filled = np.nan_to_num(scores)
        self.draws = len(weights)
        units = filled / np.linalg.norm(filled, axis=0)
        correlation = units.T @ units
        sizes, axes = np.linalg.eigh(correlation)
        # With about as many series as days, or more, the sample's least eigenvalues are far below
        # the copula's.
        days, series = scores.shape
        inverse = axes / sizes.clip(max(_LEAST_EIGENVALUE, series / (series + days))) @ axes.T
        # They give only a small change to the scores, for which float32 is enough.
        self._roots, self._units, self._correlation, self._inverse = (
            part.astype(np.float32) for part in (np.sqrt(weights), units, correlation, inverse)
        )

    def applied(
        self, draw: int, scores: np.ndarray, typical: np.ndarray | None = None
    ) -> np.ndarray:
        """(..., series) scores with the draw's change of correlation, to first order.

        Each series keeps its mean square, so its margin is as it was. Where the scores are not a
        plain sample of the copula, as in importance sampling, the `typical` (paths, series) are.
        """
        weighted = self._units * self._roots[draw, :, None]
        moved = weighted.T @ weighted
        sds = np.sqrt(np.diag(moved))
        change = moved / np.outer(sds, sds) - self._correlation
        step = self._inverse @ change / 2

        def mapped(rows: np.ndarray) -> np.ndarray:
            return rows + rows.astype(np.float32) @ step

        before = scores.reshape(-1, len(sds))
        after = mapped(before)
        old, new = (before, after) if typical is None else (typical, mapped(typical))
        after *= ((old * old).sum(0) / (new * new).sum(0)) ** 0.5
        return after.clip(-SCORE_LIMIT, SCORE_LIMIT).reshape(scores.shape)
