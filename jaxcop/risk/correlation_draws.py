"""The error in a copula's long-run correlations, where they are the sample's and have no draws.

Each draw of the margins comes from random weights of the days. Here the copula's scores are mapped
so that their correlations move as the sample's do under the same weights. The two errors then add
up as they do in truth: a sample that is short of joint falls understates both.
"""

import numpy as np
from jaxtyping import Float

# Directions in which the sample hardly varies are not blown up.
_LEAST_EIGENVALUE = 0.01


class CorrelationDraws:
    """Those of the fitted days' normal `scores`, under each row of `weights`."""

    def __init__(
        self, scores: Float[np.ndarray, "days series"], weights: Float[np.ndarray, "draws days"]
    ) -> None:
        filled = np.nan_to_num(scores)
        self.draws = len(weights)
        self._weights = weights
        self._units = filled / np.linalg.norm(filled, axis=0)
        self._correlation = self._units.T @ self._units
        sizes, axes = np.linalg.eigh(self._correlation)
        self._inverse = axes / sizes.clip(_LEAST_EIGENVALUE) @ axes.T

    def applied(self, draw: int, scores: np.ndarray) -> np.ndarray:
        """(..., series) scores with the draw's change of correlation, to first order."""
        moved = self._units.T * self._weights[draw] @ self._units
        sds = np.sqrt(np.diag(moved))
        change = moved / np.outer(sds, sds) - self._correlation
        linear = np.eye(len(sds)) + self._inverse @ change / 2
        return scores @ (linear / np.sqrt((self._correlation @ linear * linear).sum(0)))
