"""How the Cramer-von Mises p-value depends on the number of draws behind the model's CDF.

Genest, Remillard and Beaudoin's two-level bootstrap simulates that CDF. Its noise enters both the
sample's statistic and the bootstrap's, and so hides a misfit.
"""

import numpy as np
import pandas as pd

import jaxcop as jc

_BINS = 96
_PLENTY = 200_000
_REPEATS = 50


def _ranks(uniforms: np.ndarray) -> np.ndarray:
    return (uniforms.argsort(0).argsort(0) + 1) / (len(uniforms) + 1)


def _cells(uniforms: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row's place in a grid over the losses' uniforms."""
    return tuple(((1 - uniforms) * _BINS).astype(int).clip(0, _BINS - 1).T)


def _cdf(sample: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A sample's CDF, at the upper corner of each point's cell."""
    shape = (_BINS,) * sample.shape[1]
    counts = np.bincount(np.ravel_multi_index(_cells(sample), shape), minlength=np.prod(shape))
    counts = counts.reshape(shape)
    for axis in range(len(shape)):
        counts = counts.cumsum(axis)
    return counts[_cells(points)] / len(sample)


class _Fitted:
    """A copula fitted to ranks, with plenty of draws from it."""

    def __init__(self, model: jc.Model, uniforms: np.ndarray, seed: int) -> None:
        self._ranks = _ranks(uniforms)
        self._own = _cdf(self._ranks, self._ranks)
        rows = model.fit(self._ranks, kept=1, progress=False).summary()
        self.values = rows.groupby("parameter")["estimate"].agg(list).to_dict()
        halves = (
            model.simulate(_PLENTY // 2, uniforms.shape[1], self.values, 2 * seed + half).returns
            for half in range(2)
        )
        self.draws = np.concatenate(list(halves))

    def statistic(self, draws: int | None, rng: np.random.Generator) -> float:
        """With the model's CDF from so many draws, or with None from all and their ranks."""
        some = (
            _ranks(self.draws) if draws is None else self.draws[rng.integers(_PLENTY, size=draws)]
        )
        return float(((self._own - _cdf(some, self._ranks)) ** 2).sum())


def p_values(model: jc.Model, uniforms: np.ndarray, sizes: list[int], panels: int) -> pd.DataFrame:
    """The p-value's median and middle 80% over the sample statistic's own noise, for each size."""
    rng = np.random.default_rng(0)
    sample = _Fitted(model, uniforms, 0)
    null = []
    for seed in range(1, panels + 1):
        panel = model.simulate(*uniforms.shape, sample.values, 10**6 + seed).returns.to_numpy()
        refitted = _Fitted(model, panel, seed)
        null.append([refitted.statistic(size, rng) for size in (None, *sizes)])
    rows = {}
    for size, others in zip((None, *sizes), np.transpose(null), strict=True):
        own = np.array([sample.statistic(size, rng) for _ in range(_REPEATS if size else 1)])
        p = (1 + (others >= own[:, None]).sum(1)) / (1 + panels)
        found = np.median(own), np.median(others), *np.quantile(p, [0.5, 0.1, 0.9])
        rows[f"{size:,}" if size else "nearly exact"] = found
    columns = ["statistic", "its median under the model", "p", "p, 10%", "p, 90%"]
    return pd.DataFrame(rows, columns).T.rename_axis("draws behind the model's CDF")
