"""Monte Carlo figures and their standard errors, from independent batches of scenarios."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

BATCHES = 8
"""In a round."""
FEWEST_ROUNDS = 2
"""One round's batches are too few to judge an error by."""
MOST_SCENARIOS = 2_000_000
_ROUNDS_TO_GIVE_UP = 8


class Sums(NamedTuple):
    """What some batches say of figures that are each all the `totals` over all the `counts`."""

    totals: Float[np.ndarray, "batches *figures"]
    counts: Float[np.ndarray, "batches *figures"]
    floor: Float[np.ndarray, "*figures"]
    """A figure nearer to 0 than this has its error judged against this. NaN if it is undefined."""
    fewest: int = 0
    """The least that the `counts` must come to, for the error to be believed."""

    @classmethod
    def of_each(cls, figures: np.ndarray, floor: np.ndarray) -> "Sums":
        """From each batch's own figures, which are to be averaged."""
        return cls(figures, np.ones_like(figures), np.broadcast_to(floor, figures.shape[1:]))


class Estimate(NamedTuple):
    """Figures with their standard errors. Both are NaN where a figure is undefined."""

    value: Float[np.ndarray, "*figures"]
    error: Float[np.ndarray, "*figures"]
    relative_error: Float[np.ndarray, "*figures"]
    """Infinite until an event has been seen often enough, and 0 for an undefined figure."""


def pooled(rounds: Sequence[Sums]) -> Estimate:
    """The ratio estimate from all the batches, with the delta method's error."""
    totals = np.concatenate([one.totals for one in rounds], dtype=float)
    counts = np.concatenate([one.counts for one in rounds], dtype=float)
    floor = rounds[0].floor
    defined = ~np.isnan(floor)
    seen = (np.count_nonzero(totals, 0) > 1) & (counts.sum(0) >= rounds[0].fewest)
    with np.errstate(divide="ignore", invalid="ignore"):
        value = np.where(defined, totals.sum(0) / counts.sum(0), np.nan)
        squares = ((totals - value * counts) ** 2).sum(0) * len(totals) / (len(totals) - 1)
        error = np.sqrt(squares) / counts.sum(0)
        relative = np.where(seen, error / np.maximum(np.abs(value), floor), np.inf)
    return Estimate(value, np.where(seen, error, np.nan), np.where(defined, relative, 0))


def most_rounds(scenarios: int) -> int:
    """How many rounds of so many scenarios are taken before a figure is given up."""
    return max(MOST_SCENARIOS // scenarios, 4 * FEWEST_ROUNDS)


def needs_more(rounds: Sequence[Sums], error: float, most: int) -> bool:
    """Whether some figure's relative error is not under `error`, but may be after `most` rounds."""
    now = pooled(rounds).relative_error
    hopeless = np.isfinite(now) & (now * np.sqrt(len(rounds) / most) > 2 * error)
    return bool(((now >= error) & ~(hopeless & (len(rounds) >= _ROUNDS_TO_GIVE_UP))).any())


def until_precise(rounds: Iterable[Sums], error: float, fewest: int = FEWEST_ROUNDS) -> Estimate:
    """From as many rounds as bring every relative error under `error`, or else from all."""
    taken = []
    for one in rounds:
        taken.append(one)
        if len(taken) >= fewest and pooled(taken).relative_error.max() < error:
            break
    return pooled(taken)
