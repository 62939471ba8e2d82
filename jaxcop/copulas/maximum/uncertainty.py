"""The sandwich covariance of a composite likelihood estimate (Zhao and Zhang's theorem 3).

A pair's density depends on a few numbers: `c`, `nu` and the strengths. Differences in those,
carried to the parameters by the chain rule, cost the same however many parameters the model has.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PyTree
from scipy import special

from jaxcop.copulas.maximum import likelihood
from jaxcop.copulas.maximum.structure import Structure
from jaxcop.inference import sandwich
from jaxcop.inference.sandwich import FirstStage
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.numerics.arrays import AnyArray

_STEP = 1e-4
# Steps in nu are taken in this over nu, since a large nu hardly moves the density.
_NU_UNIT = 10.0


class Sandwich(NamedTuple):
    """The covariance and minus the Hessian in the shares, which unlike the angles keep their slope
    at a boundary.
    """

    covariance: np.ndarray
    curvature: np.ndarray


def _are_ranks(scores: np.ndarray) -> bool:
    ranks = pd.DataFrame(scores).rank().to_numpy()
    return bool(
        np.nanmax(np.abs(special.ndtr(scores) * (1 + (~np.isnan(scores)).sum(0)) - ranks)) < 1.01
    )


class _Differences:
    """The derivatives of a block's log densities in its pairs' numbers, and in their scores."""

    def __init__(self, structure: Structure, position: np.ndarray, scores: np.ndarray) -> None:
        self._structure = structure
        self._own = np.arange(scores.shape[1])
        self._values = structure.values(position)
        shares = (np.sin(position) ** 2).clip(_STEP, 1 - _STEP)
        self._ends = [
            [
                structure.shape.values(np, structure.ends, shares + sign * shift)
                for shift in _STEP * np.eye(len(shares))
            ]
            for sign in (1, -1)
        ]
        self._used = [i for i, name in enumerate(("c", "nu")) if name in structure.ends]
        self._used += range(2, 2 + len(structure.spec.components))
        self._panels = [
            likelihood.depths(scores[:, structure.order] + shift) for shift in (0, _STEP)
        ]
        self._sides = dict[PyTree, PyTree]()

    def _numbers(self, values: PyTree, partners: np.ndarray) -> np.ndarray:
        c, nu, strengths = self._structure.shape.of_pairs(
            np, values, self._structure.around, self._own, partners
        )
        return np.stack(np.broadcast_arrays(c, _NU_UNIT / nu, *strengths)).reshape(
            -1, partners.size
        )

    def _at(
        self,
        numbers: np.ndarray,
        partners: np.ndarray,
        moved: tuple[int, ...],
        shifted: tuple[int, int] = (0, 0),
    ) -> np.ndarray:
        numbers = (
            numbers + _STEP * np.bincount(np.array(moved, int), minlength=len(numbers))[:, None]
        )
        form = self._structure.shape.form
        c = numbers[0, 0]
        nu = _NU_UNIT / numbers[1, 0]
        for panel in shifted:
            if (c, nu, panel) not in self._sides:
                self._sides[c, nu, panel] = likelihood.side(form, c, nu, *self._panels[panel])
        one, other = (self._sides[c, nu, panel] for panel in shifted)
        strengths = numbers[2:].reshape(-1, *partners.shape)
        found = likelihood.block(form, c, nu, strengths, one, other, partners)
        return found.reshape(partners.size, -1)

    def __call__(self, lot: AnyArray) -> list[tuple[np.ndarray, ...]]:
        """For each offset, the (series, k, position) Jacobian, and the slopes: by day, second ones
        summed, and in each side's score.
        """
        partners = likelihood.partners_at(lot, len(self._own))
        used = self._used
        numbers = self._numbers(self._values, partners)
        up, down = (
            np.stack([self._numbers(values, partners)[used] for values in end])
            for end in self._ends
        )

        def slopes(shifted: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            base = self._at(numbers, partners, (), shifted)
            return base, np.stack(
                [self._at(numbers, partners, (k,), shifted) - base for k in used], 1
            )

        base, first = slopes((0, 0))
        second = np.empty((partners.size, len(used), len(used)))
        for i, j in itertools.combinations_with_replacement(range(len(used)), 2):
            change = (
                self._at(numbers, partners, (used[i], used[j])) - base - first[:, i] - first[:, j]
            )
            second[:, i, j] = second[:, j, i] = change.sum(1) / _STEP**2
        crossed = ((slopes(shifted)[1] - first) / _STEP**2 for shifted in ((1, 0), (0, 1)))
        found = (up - down).T / (2 * _STEP), first / _STEP, second, *crossed
        return list(zip(*(np.split(part, np.size(lot)) for part in found), strict=True))

    def of(self, offsets: np.ndarray) -> Iterator[tuple[int, tuple[np.ndarray, ...]]]:
        """Each offset with its derivatives, of which only a few lots are in memory.

        The first compiles alone.
        """
        lots = likelihood.lots(offsets, self._panels[0][0].size)
        for start, end in itertools.pairwise([0, *range(1, len(lots), 4), len(lots)]):
            some = lots[start:end]
            for lot, found in zip(some, likelihood.calls(self, some), strict=True):
                yield from zip(np.ravel(lot), found, strict=True)


def estimate(
    structure: Structure,
    position: np.ndarray,
    scores: np.ndarray,
    offsets: np.ndarray,
    first_stage: FirstStage | None = None,
) -> Sandwich:
    """The margins' estimation is allowed for where they can say how, and so are ranks given as
    uniforms.
    """
    days, series = scores.shape
    size = len(position)
    differences = _Differences(structure, position, scores)
    by_day = np.zeros((days, size))
    hessian = np.zeros((size, size))
    in_scores = np.zeros((series, size, days))
    for offset, (jacobian, first, second, left, right) in differences.of(offsets):
        weighted = (
            jacobian * pair_offsets.shares(offset, series) / pair_offsets.pairs(offsets, series)
        )
        by_day += np.tensordot(first, weighted, ((0, 1), (0, 1)))
        hessian += np.tensordot(second @ jacobian, weighted, ((0, 1), (0, 1)))
        in_scores += weighted.swapaxes(1, 2) @ left
        in_scores += np.roll(weighted, offset, 0).swapaxes(1, 2) @ np.roll(right, offset, 0)
    by_day = by_day - by_day.mean(0)
    in_scores = in_scores[np.argsort(structure.order)]
    if first_stage is not None:
        by_day += first_stage(in_scores.transpose(1, 2, 0))
    elif _are_ranks(scores):
        by_day += sandwich.rank_influence(in_scores.transpose(1, 2, 0), scores)
    return Sandwich(sandwich.covariance(hessian, by_day), -hessian)
