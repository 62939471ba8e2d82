"""A fitted max-copula: simulation, composite scores and dependence measures. It has no state.

The model is for losses. Scores are flipped on the way in and on the way out, so its upper tail is
the returns' lower one.
"""

from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxcop.copulas.base import CopulaFit
from jaxcop.copulas.maximum import likelihood
from jaxcop.copulas.maximum.spec import Max
from jaxcop.copulas.maximum.structure import Members, Shape, Structure, Values
from jaxcop_kernels import circle, max_pairs, max_sampling
from jaxcop_kernels.compilation import jit
from jaxcop_kernels.max_pairs import Form
from jaxcop_kernels.tabulated import SCORE_LIMIT

_DAYS_AT_ONCE = 64
# A measure over many pairs is the mean of this many of them. Integrals use an even grid of scores.
_PAIRS, _GRID = 32, np.linspace(-5, 5, 61)


@partial(jit, static_argnums=(0, 1))
def sample(shape: Shape, rows: int, key: Array, values: Values, members: Members) -> Array:
    """(rows, series) normal scores of returns."""
    c, nu, _ = shape.of_pairs(jnp, values, members, 0, 0)
    (last, *keys), depths = jax.random.split(key, 3), []
    for family, own_key, (common, own) in zip(
        shape.form.families, keys, shape.loadings(jnp, values, members), strict=False
    ):
        if family in ("gumbel", "clayton"):
            depths.append(
                getattr(max_sampling, family)(own_key, rows, common, values["alpha"], members.own)
            )
            continue
        if not common.ndim:  # a t in the second place, whose alphas are correlations
            common, own = jnp.sqrt(common) + 0 * own, jnp.sqrt(jnp.maximum(own - common, 0))
        depths.append(
            max_sampling.elliptical(
                own_key, rows, common, own, members.group, nu if family == "t" else None
            )
        )
    return -jnp.clip(
        max_pairs.score_at(max_sampling.combine(last, shape.form, c, depths)),
        -SCORE_LIMIT,
        SCORE_LIMIT,
    )


@partial(jit, static_argnums=0)
def _on_grid(form: Form, c: Array, nu: Array, strengths: Any, depth: Array) -> max_pairs.Terms:
    """The (pairs, depth, depth) terms."""
    one, other = (max_pairs.sides(form, c, nu, at) for at in (depth[:, None], depth))
    return max_pairs.terms(form, c, nu, tuple(s[:, None, None] for s in strengths), one, other)


_limits = jit(max_pairs.tail_limits, static_argnums=0)


class MaxFit(CopulaFit[Max]):
    """Draws of the parameters, the estimate's `position`, and how many `days` it has seen."""

    composite = True

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.spec, self.names)

    def _draw(self, draw: int) -> Values:
        return {name: self.arrays[name][draw] for name in self._structure.ends}

    @property
    def draws(self) -> int:
        """How many parameter draws were kept."""
        return len(self.arrays[self.spec.parameters[0]])

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Each day's mean log density of the pairs that it has, at the estimate."""
        model, own = self._structure, np.arange(len(self.names))
        values, form = model.values(self.arrays["position"]), model.shape.form
        padded = np.pad(
            scores[:, model.order],
            ((0, -len(scores) % _DAYS_AT_ONCE), (0, 0)),
            constant_values=np.nan,
        )
        total, pairs = np.zeros((2, len(padded) // _DAYS_AT_ONCE, _DAYS_AT_ONCE))
        for row, (depth, seen) in enumerate(
            zip(*likelihood.depths(padded.reshape(*total.shape, -1)), strict=True)
        ):
            side = likelihood.side(
                form, *model.shape.of_pairs(np, values, model.members, 0, 0)[:2], depth, seen
            )
            for offset in circle.offsets(len(own), self.spec.pairs):
                partners, share = (own + offset) % len(own), circle.shares(offset, len(own))
                numbers = model.shape.of_pairs(np, values, model.around, own, partners)
                total[row] += share * likelihood.block(form, *numbers, side, side, partners).sum(0)
                pairs[row] += share * (seen * seen[partners]).sum(0)
        fit = self.with_arrays(days=np.array(day + len(scores)))
        fit.__dict__["_structure"] = model
        return fit, (total / np.maximum(pairs, 1)).ravel()[: len(scores)]

    def rewind(self, draws: int) -> Self:
        """The same fit: days do not change it."""
        return self

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> Any:
        """Future normal scores (days, paths, series) under one draw."""
        model = self._structure
        return np.asarray(
            sample(model.shape, days * paths, key, self._draw(draw), model.members)
        ).reshape(days, paths, -1)

    def _path(self, left: np.ndarray, right: np.ndarray, measure: Any) -> np.ndarray:
        """The constant (..., draws, days) path of the pairs' mean `measure(form, c, nu, strengths)`."""
        model, (first, second) = self._structure, np.nonzero(left[:, None] != right)
        chosen = np.random.default_rng(0).permutation(len(first))[:_PAIRS]
        some = left[first[np.resize(chosen, _PAIRS)]], right[second[np.resize(chosen, _PAIRS)]]
        each = [
            np.asarray(
                measure(
                    model.shape.form,
                    *model.shape.of_pairs(np, self._draw(draw), model.members, *some),
                )
            )
            for draw in range(self.draws)
        ]
        return np.repeat(
            np.stack(each, -1)[..., : len(chosen), :].mean(-2)[..., None], self.arrays["days"], -1
        )

    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The correlation of the normal scores, by Hoeffding's identity."""
        u, area = special.ndtr(_GRID), (_GRID[1] - _GRID[0]) ** 2
        return self._path(
            left,
            right,
            lambda *at: (
                area * (np.asarray(_on_grid(*at, -np.log(u)).cdf) - np.outer(u, u)).sum((1, 2))
            ),
        )

    def kendall_tau(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """1 - 4 times the integral of the product of the CDF's two slopes."""
        u = special.ndtr(_GRID)
        weights = (_GRID[1] - _GRID[0]) * np.exp(-(_GRID**2) / 2) / np.sqrt(2 * np.pi) / u

        def tau(*at: Any) -> np.ndarray:
            found = jax.device_get(_on_grid(*at, -np.log(u)))
            return 1 - 4 * (found.left * found.right) @ weights @ weights

        return self._path(left, right, tau)

    def tail_dependence(self, left: np.ndarray, right: np.ndarray, quantile: float) -> np.ndarray:
        """The returns' lower and upper paths, in closed form."""

        def tails(*at: Any) -> np.ndarray:
            if quantile == 0:
                return np.array(_limits(*at))[::-1]
            cdf = np.asarray(_on_grid(*at, -np.log([1 - quantile, quantile])).cdf)
            return np.stack([2 * quantile - 1 + cdf[:, 0, 0], cdf[:, 1, 1]]) / quantile

        return self._path(left, right, tails)

    def criteria(self) -> dict[str, float]:
        """The criteria of Varin and Vidoni (2005) and of Gao and Song (2010), a pair; and any test of fit."""
        value, count, effective, days = self.arrays["criteria"].tolist()
        return {
            "composite_log_likelihood_per_pair": value,
            "parameters": count,
            "composite_aic": 2 * effective - 2 * value,
            "composite_bic": effective * np.log(days) - 2 * value,
        } | dict(
            zip(
                ("cramer_von_mises", "cramer_von_mises_p"),
                self.arrays.get("test", ()),
                strict=False,
            )
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """Both kinds of standard error, where there was a bootstrap."""
        if "test" not in self.arrays:
            return {}
        rows = [
            (f"copula.{name}", *row)
            for name, axis in self._structure.axes.items()
            for row in zip(
                axis.labels,
                self.arrays[f"sandwich_{name}"],
                self.arrays[f"bootstrap_{name}"],
                strict=True,
            )
        ]
        return {
            "Standard errors": pd.DataFrame(
                rows, columns=["parameter", "label", "sandwich", "bootstrap"]
            )
        }
