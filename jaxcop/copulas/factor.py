"""What fitted factor copulas share: every path follows from the loadings and the shapes."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from jaxcop.copulas import pair_measures
from jaxcop.copulas.base import C, CopulaFit
from jaxcop.errors import InputError


class FactorFit(CopulaFit[C]):
    """`arrays["group"]` says which mixing variable each series has."""

    @abstractmethod
    def loading_paths(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Each draw's (factors, days, series) correlations with the factors."""

    @abstractmethod
    def shapes(self, series: np.ndarray) -> dict[str, np.ndarray]:
        """The family's shapes by (draw, series)."""

    def loadings(self, series: np.ndarray, factor: int) -> np.ndarray:
        """The (draws, days, series) correlations with one factor, counted from 0."""
        found = [paths[factor : factor + 1] for paths in self.loading_paths(series)]
        if not len(found[0]):
            raise InputError(f"This copula has no factor {factor + 1}.")
        return np.concatenate(found)

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The mean of the products of two distinct series' loadings."""
        series = np.union1d(left, right)
        in_left, in_right = np.isin(series, left), np.isin(series, right)
        both = in_left & in_right
        totals = [
            ((rho @ in_left) * (rho @ in_right) - rho**2 @ both).sum(0)
            for rho in self.loading_paths(series)
        ]
        return np.stack(totals) / (len(left) * len(right) - both.sum())

    def _pair(self, left: np.ndarray, right: np.ndarray) -> pair_measures.Pair:
        groups, family = (
            [np.unique(self.arrays["group"][side]) for side in (left, right)],
            self.spec.family,
        )
        if family != "gaussian" and max(map(len, groups)) > 1:
            raise InputError(
                "Tails differ from group to group, so name one group, two groups or two series."
            )
        sides = self.shapes(left), self.shapes(right)
        means = {name: np.stack([side[name].mean(1) for side in sides], 1) for name in sides[0]}
        return pair_measures.Pair(family, means, groups[0][0] == groups[1][0])

    def kendall_tau(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The path of Kendall's tau."""
        pair = self._pair(left, right)
        return pair_measures.kendall_tau(self.correlation(left, right), pair)

    def tail_dependence(self, left: np.ndarray, right: np.ndarray, quantile: float) -> np.ndarray:
        """The lower and upper paths, stacked."""
        pair = self._pair(left, right)
        return pair_measures.tail_dependence(self.correlation(left, right), pair, quantile)
