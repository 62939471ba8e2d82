"""A fitted max-copula: simulation, composite scores and dependence measures. It has no state.

The model is for losses. Scores are flipped on the way in and on the way out, so its upper tail is
the returns' lower one.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int, PyTree
from scipy import special

from jaxcop.copulas.fitted import CopulaFit, as_matrices
from jaxcop.copulas.maximum import likelihood
from jaxcop.copulas.maximum.settings import Max
from jaxcop.copulas.maximum.structure import Members, Shape, Structure, Values
from jaxcop.inference.component import Arrays, pending
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.copulas.maximum import pairs as max_pairs
from jaxcop_kernels.copulas.maximum import simulation
from jaxcop_kernels.copulas.maximum.pairs import Form
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.execution.draws import at_once, each, stacked

# New days are padded to a multiple of this, and a CPU scores so many a call.
_DAYS_AT_ONCE = 64
# A measure over many pairs is the mean of this many of them. Integrals use an even grid of scores.
_PAIRS = 32
_GRID = np.linspace(-5, 5, 61)


@partial(jit, static_argnums=(0, 1))
def sample(shape: Shape, rows: int, key: Array, values: Values, members: Members) -> Array:
    """(rows, series) normal scores of returns."""
    c, nu, _ = shape.of_pairs(jnp, values, members, 0, 0)
    last, *keys = jax.random.split(key, 3)
    depths = []
    for family, own_key, (common, own) in zip(
        shape.form.families, keys, shape.loadings(jnp, values, members), strict=False
    ):
        if family in ("gumbel", "clayton"):
            depths.append(
                getattr(simulation, family)(own_key, rows, common, values["alpha"], members.own)
            )
            continue
        if not common.ndim:  # a t in the second place, whose alphas are correlations
            common, own = jnp.sqrt(common) + 0 * own, jnp.sqrt(jnp.maximum(own - common, 0))
        depths.append(
            simulation.elliptical(
                own_key, rows, common, own, members.group, nu if family == "t" else None
            )
        )
    return -jnp.clip(
        max_pairs.score_at(simulation.combine(last, shape.form, c, depths)),
        -SCORE_LIMIT,
        SCORE_LIMIT,
    )


def _paths(
    key: Array, values: Values, members: Members, shape: Shape, paths: int, days: int
) -> Array:
    return sample(shape, days * paths, key, values, members).reshape(days, paths, -1)


@partial(jit, static_argnums=0)
def _on_grid(form: Form, c: Array, nu: Array, strengths: PyTree, depth: Array) -> max_pairs.Terms:
    """The (pairs, depth, depth) terms."""
    one, other = (max_pairs.sides(form, c, nu, at) for at in (depth[:, None], depth))
    return max_pairs.terms(form, c, nu, tuple(s[:, None, None] for s in strengths), one, other)


def _terms(c: Array, nu: Array, strengths: PyTree, depth: Array | None, form: Form) -> PyTree:
    """`_on_grid`, or with no grid the limits of the tails."""
    if depth is None:
        return max_pairs.tail_limits(form, c, nu, strengths)
    return _on_grid(form, c, nu, strengths, depth)


def _score_correlation(found: max_pairs.Terms) -> np.ndarray:
    """By Hoeffding's identity, from each pair's CDF on the grid."""
    u = special.ndtr(_GRID)
    return (_GRID[1] - _GRID[0]) ** 2 * np.asarray(found.cdf - np.outer(u, u)).sum((1, 2))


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
        model = self._structure
        own = np.arange(len(self.names))
        values = model.values(self.position)
        form = model.shape.form
        padded = np.pad(
            scores[:, model.order],
            ((0, -len(scores) % _DAYS_AT_ONCE), (0, 0)),
            constant_values=np.nan,
        )
        days = len(padded) if backend.accelerated() else _DAYS_AT_ONCE
        total, pairs = np.zeros((2, len(padded) // days, days))
        for row, (depth, seen) in enumerate(
            zip(*likelihood.depths(padded.reshape(*total.shape, -1)), strict=True)
        ):
            side = likelihood.side(
                form, *model.shape.of_pairs(np, values, model.members, 0, 0)[:2], depth, seen
            )
            for lot in likelihood.lots(pair_offsets.offsets(len(own), self.spec.pairs), depth.size):
                partners = likelihood.partners_at(lot, len(own))
                share = pair_offsets.shares(lot, len(own))
                numbers = model.shape.of_pairs(np, values, model.around, own, partners)
                found = likelihood.block(form, *numbers, side, side, partners)
                total[row] += np.dot(share, found.sum(-2))
                pairs[row] += np.dot(share, (seen * seen[partners]).sum(-2))
        fit = self.moved_on(days=np.array(day + len(scores)))
        return fit, (total / np.maximum(pairs, 1)).ravel()[: len(scores)]

    def rewind(self, draws: int) -> Self:
        """The same fit: days do not change it."""
        return self

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> PyTree:
        """Future normal scores (days, paths, series) under one draw."""
        model = self._structure
        return np.asarray(
            sample(model.shape, days * paths, key, self.parameter_draws(draw), model.members)
        ).reshape(days, paths, -1)

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> PyTree:
        """`simulate` for many draws, as one program."""
        model = self._structure
        own = keys, self.parameter_draws(draws)
        return at_once(_paths, own, model.members, shape=model.shape, paths=paths, days=days)

    def _terms_of(self, cases: Iterable[PyTree], depth: np.ndarray | None) -> Iterator[PyTree]:
        """The `_terms` of each case: the parameters, and the two series of `_PAIRS` pairs."""
        model = self._structure
        own = stacked(model.shape.of_pairs(np, at, model.members, *some) for at, *some in cases)
        size = 100 * _PAIRS * len(_GRID) ** 2
        return each(_terms, own, depth, bytes_each=size, form=model.shape.form)

    def _path(
        self,
        left: np.ndarray,
        right: np.ndarray,
        depth: np.ndarray | None,
        measure: Callable[[PyTree], np.ndarray],
    ) -> np.ndarray:
        """The constant (..., draws, days) path of the pairs' mean `measure` of their `_terms`."""
        first, second = np.nonzero(left[:, None] != right)
        chosen = np.random.default_rng(0).permutation(len(first))[:_PAIRS]
        some = left[first[np.resize(chosen, _PAIRS)]], right[second[np.resize(chosen, _PAIRS)]]
        cases = ((self.parameter_draws(draw), *some) for draw in range(self.draws))
        found = np.stack([measure(one) for one in self._terms_of(cases, depth)], -1)
        return np.repeat(found[..., : len(chosen), :].mean(-2)[..., None], self.days, -1)

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The correlation of the normal scores."""
        return self._path(left, right, -special.log_ndtr(_GRID), _score_correlation)

    def correlation_matrices(self, series: np.ndarray) -> np.ndarray:
        """Those at the estimate, which are the same on every day."""
        pairs = series[np.array(np.triu_indices(len(series), 1))]
        shape = -(-pairs.shape[1] // _PAIRS), _PAIRS
        at = self._structure.values(self.position)
        cases = ((at, *some) for some in zip(*(np.resize(s, shape) for s in pairs), strict=True))
        terms = self._terms_of(cases, -special.log_ndtr(_GRID))
        found = np.concatenate([_score_correlation(one) for one in terms])[: pairs.shape[1]]
        return np.repeat(as_matrices(found[None], len(series)), self.days, 0)

    def kendall_tau(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """1 - 4 times the integral of the product of the CDF's two slopes."""
        u = special.ndtr(_GRID)
        weights = (_GRID[1] - _GRID[0]) * np.exp(-(_GRID**2) / 2) / np.sqrt(2 * np.pi) / u

        def tau(found: max_pairs.Terms) -> np.ndarray:
            return 1 - 4 * np.asarray(found.left * found.right) @ weights @ weights

        return self._path(left, right, -np.log(u), tau)

    def tail_dependence(self, left: np.ndarray, right: np.ndarray, quantile: float) -> np.ndarray:
        """The returns' lower and upper paths, in closed form."""
        if quantile == 0:
            return self._path(left, right, None, lambda limits: np.array(limits)[::-1])

        def tails(found: max_pairs.Terms) -> np.ndarray:
            cdf = found.cdf
            return np.stack([2 * quantile - 1 + cdf[:, 0, 0], cdf[:, 1, 1]]) / quantile

        return self._path(left, right, -np.log([1 - quantile, quantile]), tails)

    def criteria(self) -> dict[str, float]:
        """The criteria of Varin and Vidoni (2005) and of Gao and Song (2010), a pair; and any test
        of fit.
        """
        value, count, effective, days = self.criteria_values.tolist()
        return {
            "composite_log_likelihood_per_pair": value,
            "parameters": count,
            "composite_aic": 2 * effective - 2 * value,
            "composite_bic": effective * np.log(days) - 2 * value,
        } | dict(
            zip(
                ("cramer_von_mises", "cramer_von_mises_p"),
                () if self.test is None else self.test,
                strict=False,
            )
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """Both kinds of standard error, where there was a bootstrap."""
        if not (self.sandwich_errors and self.bootstrap_errors):
            return {}
        rows = [
            (f"copula.{name}", *row)
            for name, axis in self._structure.axes.items()
            for row in zip(
                axis.labels,
                self.sandwich_errors[name],
                self.bootstrap_errors[name],
                strict=True,
            )
        ]
        return {
            "Standard errors": pd.DataFrame(
                rows, columns=["parameter", "label", "sandwich", "bootstrap"]
            )
        }
