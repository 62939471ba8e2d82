"""What every margin's draws for intervals of risk have in common.

A draw is the estimate that the sample would give if its days had random weights, to first order
(a multiplier bootstrap). All the series share each day's weight, so their draws are as correlated
as their estimation errors are, and do not cancel in a portfolio.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.margins.fitted import Filtered, MarginFit
from jaxcop.margins.settings import Margin
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers import execution


def day_weights(key: Array, draws: int, days: int) -> Float[np.ndarray, "draws days"]:
    """Weights with mean 1 and variance 1. Margins that are given one key get the same."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return rng.exponential(size=(days, draws)).T


def own_noise(key: Array, names: Sequence[str]) -> np.random.Generator:
    """Random numbers that the margins of other series do not share."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)), *names[0].encode()])


def reweighted(
    weights: Float[np.ndarray, "draws days"], terms: Float[np.ndarray, "days *rest"]
) -> Float[np.ndarray, "draws *rest"]:
    """How far each draw's weights move a sum of daily terms, which are NaN on missing days."""
    return np.tensordot(weights - 1, np.nan_to_num(terms - np.nanmean(terms, 0)), 1)


class Ensemble(MarginFit[Margin]):
    """Margins whose draws are fits at one point each. They serve intervals, and are not saved."""

    members: tuple[MarginFit, ...]

    @classmethod
    def of(cls, members: Sequence[MarginFit]) -> Self:
        """Those of fits that have the same settings and series."""
        return cls(members[0].spec, members[0].names, tuple(members))

    @property
    def draws(self) -> int:
        """One for each member."""
        return len(self.members)

    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Every member filters the new returns, and the first describes them."""
        later = [member.advance(key, returns, day, covariates) for member in self.members]
        return self.of([member for member, _ in later]), later[0][1]

    def before_each(
        self, key: Array, returns: np.ndarray, days: Sequence[int], draws: int
    ) -> Iterator[Self]:
        """Every member as it stood before each of the rows."""
        each = (member.before_each(key, returns, days, 1) for member in self.members)
        return map(self.of, zip(*each, strict=True))

    def mean_log_return(self, days: int) -> np.ndarray | None:
        """Each member's, if they know it."""
        means = [member.mean_log_return(days) for member in self.members]
        known = [mean for mean in means if mean is not None]
        return np.concatenate(known) if known else None

    def simulate(self, key: Array, draw: int, scores: Array) -> Array:
        """One member's future log returns."""
        return self.members[draw].simulate(key, 0, scores)

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, scores: AnyArray) -> AnyArray:
        """By the members' own, whose results an accelerator keeps."""
        first = np.zeros(1, int)
        each = zip(keys, draws, scores[:, None], strict=True)
        runs = [self.members[draw].simulate_draws(key[None], first, own) for key, draw, own in each]
        return execution.stacked(runs)[:, 0]

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[Sequence[MarginFit]]]:
        """The members travel as themselves."""
        return self.of, (self.members,)
