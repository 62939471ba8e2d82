"""Fitted margins whose mean and volatility are recursions in the earlier returns."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxcop.margins import breaks
from jaxcop.margins.fitted import DailyMargins, Filtered, M, MarginFit

S = TypeVar("S")


def blocks(returns: np.ndarray, size: int) -> list[np.ndarray]:
    """The days in blocks that share a program, with empty days after the last."""
    padded = np.pad(returns, ((0, -len(returns) % size), (0, 0)), constant_values=np.nan)
    return np.split(padded, len(padded) // size)


def in_blocks(
    run: Callable[[S, np.ndarray], tuple[S, Array]], state: S, returns: np.ndarray, size: int
) -> tuple[S, np.ndarray]:
    """A filter's last state and (fields, days, series) output, from a call for each block."""
    outputs = []
    for block in blocks(returns, size):
        state, output = run(state, block)
        outputs.append(output)
    return jax.device_get(state), np.concatenate(outputs, 1)[:, : len(returns)]


class ObservationDriven(MarginFit[M]):
    """A subclass filters returns of their usual size, and this class follows any `breaks`."""

    regimes: breaks.Regimes | None = eqx.field(default=None, kw_only=True)

    @abstractmethod
    def _recur(self, returns: np.ndarray, day: int) -> tuple[Self, Filtered]:
        """`advance` by returns that have no break."""

    @abstractmethod
    def _predicted(self, returns: np.ndarray) -> DailyMargins:
        """The law of each of some new returns that have no break."""

    @abstractmethod
    def next_variance(self) -> np.ndarray:
        """The variance of each series' next return."""

    def _scaled(self, returns: np.ndarray) -> breaks.Scaled:
        return breaks.scaled(returns, self.regimes or breaks.Regimes.at(self.next_variance()))

    def _follow(self, days: breaks.Scaled, day: int) -> tuple[Self, Filtered]:
        """A break moves no recursion. It is scored alone, from the state of the day before."""
        calm = days.calm
        last, filtered = self._recur(calm, day)
        fields = np.array(filtered)
        fit, done = self, 0
        for row in np.flatnonzero(days.broke.any(1)).tolist():
            if row > done:
                fit, done = fit._recur(calm[done:row], day + done)[0], row
            alone = np.array(fit._recur(days.returns[row : row + 1], day + row)[1])
            fields[:, row] = np.where(days.broke[row], alone[:, 0], fields[:, row])
        return last.moved_on(regimes=days.regimes), days.resized(Filtered(*fields))

    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Filter new returns. Nothing here is random."""
        return self._follow(self._scaled(returns), day)

    @property
    def batches_days(self) -> bool:
        """One pass of the recursion gives every day's law."""
        return True

    def advance_by_day(self, returns: np.ndarray, day: int) -> tuple[Self, Filtered, DailyMargins]:
        """`advance`, and each return's law given those before it."""
        days = self._scaled(returns)
        law = self._predicted(days.calm)
        scale = days.scale[:, None]
        mean = law.mean + (scale - 1) * (law.mean - days.drift[:, None])
        return *self._follow(days, day), law._replace(mean=mean, sd=law.sd * scale)
