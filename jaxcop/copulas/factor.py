"""What fitted factor copulas share: every path follows from the loadings and the shapes."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree
from scipy import special

from jaxcop.copulas import pair_measures
from jaxcop.copulas.fitted import C, mean_products
from jaxcop.copulas.mixture import MixtureFit, unit
from jaxcop.core.errors import InputError
from jaxcop_kernels.copulas.conditional import Mixture
from jaxcop_kernels.copulas.rosenblatt import Conditionals
from jaxcop_kernels.copulas.stochastic.model import Tails

# Rosenblatt's transform mixes at most so many posterior draws, which share so many particles.
_ROSENBLATT_DRAWS = 8
_ROSENBLATT_PARTICLES = 2048


def mean_correlation(
    draws: Iterable[Float[np.ndarray, "factors days series"]],
    left: np.ndarray,
    right: np.ndarray,
    sharing: Sequence[np.ndarray] = (),
) -> Float[np.ndarray, "draws days"]:
    """The mean product of two distinct series' loadings, one from each of two sets.

    The loadings are those of the sets' union, and `sharing` is as in `FactorFit`.
    """
    series = np.union1d(left, right)
    in_left, in_right = np.isin(series, left), np.isin(series, right)
    both = in_left & in_right

    def total(rho: np.ndarray, member: np.ndarray) -> np.ndarray:
        first, second = (rho @ (member * side[:, None]) for side in (in_left, in_right))
        return (first * second).sum(1) - rho**2 @ both

    everyone = repeat(np.ones((len(series), 1)))
    totals = [sum(map(total, rows, sharing or everyone)) for rows in draws]
    return np.stack(totals) / (len(left) * len(right) - both.sum())


class FactorFit(MixtureFit[C]):
    """`group` says which mixing variable each series has."""

    group: Int[np.ndarray, " series"]

    @abstractmethod
    def loading_paths(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Each draw's (factors, days, series) correlations with the factors."""

    @abstractmethod
    def shapes(self, series: np.ndarray) -> dict[str, np.ndarray]:
        """The family's shapes by (draw, series)."""

    @abstractmethod
    def tomorrow(self, key: Array, draw: int, paths: int) -> tuple[PyTree, Tails | None]:
        """One draw's correlations with every factor on the next day, as a `Mixture` holds
        them, and its tails.
        """

    @abstractmethod
    def conditionals(
        self, key: Array, scores: np.ndarray, keys: np.ndarray, particles: int
    ) -> Conditionals:
        """A rewound fit's, by draw and day. `key` is the filter's, and `keys` the particles'."""

    def rosenblatt(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """Under a mixture of some draws, each weighted by its density of the earlier series."""
        start = self.rewind(_ROSENBLATT_DRAWS)
        keys = jax.random.split(jax.random.split(key)[1], (start.draws, len(scores)))
        particles = _ROSENBLATT_PARTICLES // start.draws
        each = start.conditionals(key, scores, np.asarray(jax.random.key_data(keys)), particles)
        weights = special.softmax(each.log_density_before, 0)
        return special.ndtri(np.minimum((weights * each.cdf).sum(0), 1))

    def sharing(self, series: np.ndarray) -> list[np.ndarray]:
        """For each row of `loading_paths`, the one-hot (series, factors) of which series share a
        factor.

        By default all do.
        """
        return []

    def next_mixture(self, key: Array, draw: int, paths: int) -> Mixture:
        """`tomorrow`, with the groups and the market."""
        loadings, tails = self.tomorrow(key, draw, paths)
        return Mixture(loadings, tails, self.group, self._market_weights(np.asarray(loadings)))

    def _market_weights(self, loadings: np.ndarray) -> np.ndarray:
        """The market is the mix of factors that the average series loads on, whatever their anchors
        and signs.
        """
        return unit(loadings.reshape(len(loadings), -1).mean(1))

    def loadings(self, series: np.ndarray, factor: int) -> np.ndarray:
        """The (draws, days, series) correlations with one factor, counted from 0."""
        by_draw = [paths[factor : factor + 1] for paths in self.loading_paths(series)]
        if not len(by_draw[0]):
            raise InputError(f"This copula has no factor {factor + 1}.")
        return np.concatenate(by_draw)

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The mean of the products of two distinct series' loadings."""
        series = np.union1d(left, right)
        return mean_correlation(self.loading_paths(series), left, right, self.sharing(series))

    def correlation_matrices(self, series: np.ndarray) -> np.ndarray:
        """Each series has a loading on every factor, which is 0 for other groups' own."""
        sharing = self.sharing(series)

        def wide(rows: np.ndarray) -> np.ndarray:
            members = sharing or [np.ones((len(series), 1))] * len(rows)
            parts = zip(rows, members, strict=False)
            return np.concatenate([row[..., None] * member for row, member in parts], -1)

        return mean_products(map(wide, self.loading_paths(series)))

    def _pair(self, left: np.ndarray, right: np.ndarray) -> pair_measures.Pair:
        groups = [np.unique(self.group[side]) for side in (left, right)]
        family = self.spec.family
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
