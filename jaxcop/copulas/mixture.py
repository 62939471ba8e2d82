"""Stress tests of the copulas that are normal given their mixing variables."""

from abc import abstractmethod

import numpy as np
from jax import Array

from jaxcop.copulas import families
from jaxcop.copulas.fitted import C, CopulaFit
from jaxcop.copulas.shocks import Shocked, Shocks
from jaxcop.core.errors import InputError
from jaxcop.inference.component import evenly
from jaxcop_kernels.copulas import conditional
from jaxcop_kernels.copulas.conditional import MARKET, Mixture
from jaxcop_kernels.copulas.stochastic.model import Tails
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_kernels.smc.tempering import FEWEST_PARTICLES

_given_one = jit(conditional.given_one)
_given_several = jit(conditional.given_several, static_argnames="paths")


@jit
def _tails(table: Table | None, nu: Array, group: Array) -> Tails:
    return Tails(families.law({"nu": nu}), families.curve(table, {"nu": nu}).take(group))


def unit(weights: np.ndarray) -> np.ndarray:
    """The same direction with a length of 1, or the first axis if there is none."""
    length = np.linalg.norm(weights)
    return weights / length if length else np.eye(len(weights))[0]


def elliptical(correlation: np.ndarray, nu: np.ndarray | None) -> Mixture:
    """A Gaussian copula, or a t with one `nu`. The Cholesky factor serves as loadings, and the
    market is the sum of the series' normal variables.
    """
    loadings = np.linalg.cholesky(correlation).T
    one = np.zeros(len(loadings), int)
    tails = None if nu is None else _tails(families.table("t"), nu, one)
    return Mixture(loadings, tails, one, unit(loadings.sum(1)))


class MixtureFit(CopulaFit[C]):
    """A copula whose next day is a `Mixture`."""

    @abstractmethod
    def next_mixture(self, key: Array, draw: int, paths: int) -> Mixture:
        """One draw's copula on the next day."""

    def market(self) -> None:
        """The market factor is latent."""

    def simulate_given(
        self, key: Array, draw: int, column: int | None, scores: np.ndarray
    ) -> Array:
        """The next day's scores, given one series' or the market factor's. They are exact."""
        return _given_one(key, self.next_mixture(key, draw, len(scores)), column, scores)

    def simulate_shocked(self, key: Array, draw: int, shocks: Shocks, paths: int) -> Shocked:
        """The next day under any number of shocks."""
        if len(shocks.columns) == 1:
            return super().simulate_shocked(key, draw, shocks, paths)
        if len(shocks.columns) > len(self.names):
            raise InputError("The market cannot be stressed beside every series. Leave it out.")
        particles = max(paths, FEWEST_PARTICLES)
        mixture = self.next_mixture(key, draw, particles)
        columns = np.array([MARKET if column is None else column for column in shocks.columns])
        groups = np.unique(mixture.group[columns[columns != MARKET]])
        scores, log_chance = _given_several(
            key, mixture, columns, shocks.scores, shocks.sides, groups, paths=particles
        )
        return Shocked(np.asarray(scores)[evenly(particles, paths)], log_chance)
