"""A fitted max-copula: simulation, composite scores and dependence measures. It has no state.

The model is for losses. Scores are flipped on the way in and on the way out, so its upper tail is
the returns' lower one.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Self, TypeVar

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Int
from scipy import special

from jaxcop.copulas.fitted import CopulaFit, DailyCopula, as_matrices
from jaxcop.copulas.maximum import likelihood, rosenblatt, sampling
from jaxcop.copulas.maximum.parametrisation import (
    PairParameters,
    Parametrisation,
    Values,
)
from jaxcop.copulas.maximum.settings import Max
from jaxcop.copulas.maximum.structure import Structure
from jaxcop.core.errors import InputError
from jaxcop.inference.component import Arrays, draws_at_once, pending, rows
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.copulas.maximum import pairs as max_pairs
from jaxcop_kernels.copulas.maximum.pairs import Components, Terms
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers import execution

T = TypeVar("T")
_Case = tuple[Values, np.ndarray, np.ndarray]
"""The parameters, and the two series of each of `_PAIRS` pairs."""

# New days are scored in blocks of this many, so that any number of them share a program.
_DAYS_A_BLOCK = 64
_MOST_DAYS = 4096
# A measure over many pairs is the mean of this many of them. Integrals use an even grid of scores.
_PAIRS = 32
_GRID = np.linspace(-5, 5, 61)


def _next_scores(
    values: Values, space: Parametrisation, key: Array, draw: Array, state: tuple[()], paths: int
) -> Array:
    return sampling.sample(key, rows(values, draw), space.members, space.model, paths)


def on_grid(at: PairParameters, depth: Float[Array, " grid"], components: Components) -> Terms:
    """The (pairs, grid, grid) terms."""
    one, other = (
        max_pairs.sides(components, at.c, at.nu, axis) for axis in (depth[:, None], depth)
    )
    strengths = tuple(strength[:, None, None] for strength in at.strengths)
    return max_pairs.terms(components, at.c, at.nu, strengths, one, other)


def _tail_limits(at: PairParameters, components: Components) -> tuple[Array, Array]:
    return max_pairs.tail_limits(components, *at)


def _score_correlation(terms: Terms) -> np.ndarray:
    """By Hoeffding's identity, from each pair's CDF on the grid."""
    u = special.ndtr(_GRID)
    return (_GRID[1] - _GRID[0]) ** 2 * np.asarray(terms.cdf - np.outer(u, u)).sum((1, 2))


class MaxFit(CopulaFit[Max]):
    """Draws of the parameters, the estimate's `position`, and how many `days` it has seen."""

    position: Float[np.ndarray, " free"]
    days: Int[np.ndarray, ""]
    c: Float[np.ndarray, "draws 1"] | None = None
    alpha: Float[np.ndarray, "draws levels"] | None = None
    beta: Float[np.ndarray, "draws units"] | None = None
    gamma: Float[np.ndarray, "draws groups"] | None = None
    nu: Float[np.ndarray, "draws 1"] | None = None
    criteria_values: Float[np.ndarray, " 4"] = pending()
    test: Float[np.ndarray, " 2"] | None = None
    """After a bootstrap: the Cramer-von Mises statistic and its p-value."""
    sandwich_errors: Arrays | None = None
    bootstrap_errors: Arrays | None = None

    lasting = ("_structure",)

    composite = True

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.spec, self.names)

    @property
    def draws(self) -> int:
        """How many parameter draws were kept."""
        return len(getattr(self, self.spec.parameters[0]))

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Each day's mean log density of the pairs that it has, at the estimate."""
        space = self._structure.space
        series = len(self.names)
        offsets = pair_offsets.offsets(series, self.spec.pairs)
        padded = np.pad(scores, ((0, -len(scores) % _DAYS_A_BLOCK), (0, 0)), constant_values=np.nan)
        by_block = execution.mapped(
            likelihood.daily_scores,
            (padded.reshape(-1, _DAYS_A_BLOCK, series),),
            space.values(self.position),
            offsets,
            space,
            bytes_each=likelihood.device_bytes(len(offsets), _DAYS_A_BLOCK * series),
        )
        return self.moved_on(days=np.array(day + len(scores))), np.ravel(by_block)[: len(scores)]

    @property
    def days_at_once(self) -> int:
        """The days have no state to hold."""
        return _MOST_DAYS

    def advance_by_day(
        self, key: Array, scores: np.ndarray, day: int
    ) -> tuple[Self, np.ndarray, DailyCopula]:
        """`advance`, with the same copula before each day."""
        simulate = Partial(_next_scores, self.parameter_draws(), self._structure.space)
        return *self.advance(key, scores, day, None), DailyCopula(self.draws, (), simulate)

    def rosenblatt(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """In closed form, at the estimate, for a mixture or for one component alone."""
        space = self._structure.space
        families, mixture = space.model.components
        if len(families) > 1 and not mixture:
            raise InputError(
                "A max-copula's full density has a term for each way to share the series between "
                "its components, so jaxcop has no Rosenblatt transform for it. Fit it with "
                "copula.bootstrap for a test in criteria."
            )
        by_day = execution.mapped(
            rosenblatt.one_day,
            (scores,),
            space.values(self.position),
            space.members,
            bytes_each=100 * len(self.names) ** 2,
            model=space.model,
            largest=int(np.bincount(space.members.group).max()),
        )
        return np.asarray(by_day)

    def rewind(self, draws: int) -> Self:
        """The same fit: days do not change it."""
        return self

    def simulate(self, key: AnyArray, draw: int, paths: int, days: int) -> AnyArray:
        """Future normal scores (days, paths, series) under one draw."""
        return self.simulate_draws(key[None], np.array([draw]), paths, days)[0]

    def simulate_draws(self, keys: AnyArray, draws: np.ndarray, paths: int, days: int) -> AnyArray:
        """`simulate` for many draws, as one program."""
        scores = execution.mapped(
            sampling.sample,
            (keys, self.parameter_draws(draws)),
            self._structure.space.members,
            bytes_each=paths * self.path_bytes(days),
            stay=True,
            cpu_rows=draws_at_once(days * paths * len(self.names)),
            model=self._structure.model,
            days=days * paths,
        )
        return scores.reshape(len(draws), days, paths, -1)

    def _each(
        self, function: Callable[..., T], cases: Iterable[_Case], *shared: np.ndarray
    ) -> Iterator[T]:
        """`function` of each case's pairs' parameters."""
        model, members = self._structure.model, self._structure.space.members
        each = [model.of_pairs(values, members, left, right) for values, left, right in cases]
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *each)
        size = 100 * _PAIRS * len(_GRID) ** 2
        return execution.each(
            function, (stacked,), *shared, bytes_each=size, components=model.components
        )

    def _path(
        self,
        left: np.ndarray,
        right: np.ndarray,
        measure: Callable[[T], np.ndarray],
        function: Callable[..., T],
        *shared: np.ndarray,
    ) -> np.ndarray:
        """The constant (..., draws, days) path of the pairs' mean `measure` of `function`."""
        first, second = np.nonzero(left[:, None] != right)
        chosen = np.random.default_rng(0).permutation(len(first))[:_PAIRS]
        some = left[first[np.resize(chosen, _PAIRS)]], right[second[np.resize(chosen, _PAIRS)]]
        cases = ((self.parameter_draws(draw), *some) for draw in range(self.draws))
        by_pair = np.stack([measure(one) for one in self._each(function, cases, *shared)], -1)
        return np.repeat(by_pair[..., : len(chosen), :].mean(-2)[..., None], self.days, -1)

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The correlation of the normal scores."""
        return self._path(left, right, _score_correlation, on_grid, -special.log_ndtr(_GRID))

    def correlation_matrices(self, series: np.ndarray) -> np.ndarray:
        """Those at the estimate, which are the same on every day."""
        pairs = series[np.array(np.triu_indices(len(series), 1))]
        shape = -(-pairs.shape[1] // _PAIRS), _PAIRS
        at = self._structure.space.values(self.position)
        lefts, rights = (np.resize(side, shape) for side in pairs)
        cases = ((at, left, right) for left, right in zip(lefts, rights, strict=True))
        terms = self._each(on_grid, cases, -special.log_ndtr(_GRID))
        by_pair = np.concatenate([_score_correlation(one) for one in terms])[: pairs.shape[1]]
        return np.repeat(as_matrices(by_pair[None], len(series)), self.days, 0)

    def kendall_tau(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """1 - 4 times the integral of the product of the CDF's two slopes."""
        u = special.ndtr(_GRID)
        weights = (_GRID[1] - _GRID[0]) * np.exp(-(_GRID**2) / 2) / np.sqrt(2 * np.pi) / u

        def tau(terms: Terms) -> np.ndarray:
            return 1 - 4 * np.asarray(terms.left * terms.right) @ weights @ weights

        return self._path(left, right, tau, on_grid, -np.log(u))

    def tail_dependence(self, left: np.ndarray, right: np.ndarray, quantile: float) -> np.ndarray:
        """The returns' lower and upper paths, in closed form."""
        if quantile == 0:
            return self._path(left, right, lambda limits: np.array(limits)[::-1], _tail_limits)

        def tails(terms: Terms) -> np.ndarray:
            cdf = terms.cdf
            return np.stack([2 * quantile - 1 + cdf[:, 0, 0], cdf[:, 1, 1]]) / quantile

        return self._path(left, right, tails, on_grid, -np.log([1 - quantile, quantile]))

    def criteria(self) -> dict[str, float]:
        """The criteria of Varin and Vidoni (2005) and of Gao and Song (2010), a pair; and any test
        of fit.
        """
        value, count, effective, days = self.criteria_values.tolist()
        criteria = {
            "composite_log_likelihood_per_pair": value,
            "parameters": count,
            "composite_aic": 2 * effective - 2 * value,
            "composite_bic": effective * np.log(days) - 2 * value,
        }
        if self.test is not None:
            criteria["cramer_von_mises"], criteria["cramer_von_mises_p"] = self.test
        return criteria

    def tables(self) -> dict[str, pd.DataFrame]:
        """Both kinds of standard error, where there was a bootstrap."""
        sandwich, bootstrap = self.sandwich_errors, self.bootstrap_errors
        if not (sandwich and bootstrap):
            return {}
        errors = [
            (f"copula.{name}", *row)
            for name, axis in self._structure.axes.items()
            for row in zip(axis.labels, sandwich[name], bootstrap[name], strict=True)
        ]
        columns = ["parameter", "label", "sandwich", "bootstrap"]
        return {"Standard errors": pd.DataFrame(errors, columns=columns)}
