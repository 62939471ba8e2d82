"""Breaks in a series' volatility that no recursion can follow, as when a currency's peg ends.

After a break a margin is given the series' returns scaled back to their earlier size, and its
forecasts are scaled up again. The day of the break moves no recursion and no estimate. Breaks are
found from past returns alone, so fitted days and updates are treated alike, and a series without
one is untouched.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxcop.core.errors import listed
from jaxcop.inference.job import Job
from jaxcop.margins.fitted import Filtered

# A break is where the squared shocks, in usual variances and discounted by _MEMORY a day, sum to
# _BREAK squared: one shock of 40 sds, or some days of a volatility 30 times the usual.
_BREAK = 40.0
_MEMORY = 0.9
# The usual mean and variance weigh a day at least so much, cut a shock off at so many sds, and
# serve after so many days.
_USUAL_WEIGHT = 0.005
_USUAL_CUT = 3.0
_FEWEST_DAYS = 20
# The next day's variance is this share of the break's square, as in RiskMetrics. That part halves
# each day, and the mean square since the break, which weighs a day at least so much, is added.
_JUMP_SHARE = 0.06
_JUMP_DECAY = 0.5
_RECENT_WEIGHT = 0.02
# A mean of more than so many sds is a drift, which a break does not scale.
_DRIFT = 0.5

Fit = TypeVar("Fit")


class Regimes(NamedTuple):
    """Each series' usual `mean` and `variance` over some `days`, and its `evidence` of a break.

    `age` counts the days since a break, and is 0 once the variance is back to the usual. Until then
    the variance is `jump + recent`.
    """

    mean: Float[np.ndarray, " series"]
    variance: Float[np.ndarray, " series"]
    days: Float[np.ndarray, " series"]
    evidence: Float[np.ndarray, " series"]
    age: Float[np.ndarray, " series"]
    jump: Float[np.ndarray, " series"]
    recent: Float[np.ndarray, " series"]

    @classmethod
    def before_data(cls, series: int) -> "Regimes":
        """The state before the first day."""
        return cls(*np.zeros((len(cls._fields), series)))

    @classmethod
    def at(cls, variance: np.ndarray) -> "Regimes":
        """That of margins which kept none, and whose next variance is taken as the usual."""
        days: PyTree = np.full(len(variance), float(_FEWEST_DAYS))
        return cls.before_data(len(variance))._replace(variance=variance, days=days)

    @property
    def scale(self) -> Float[np.ndarray, " series"]:
        """How many times their usual size tomorrow's shocks are."""
        ratio = np.ones(len(self.age))
        return np.sqrt(np.divide(self.jump + self.recent, self.variance, ratio, where=self.age > 0))

    @property
    def drift(self) -> Float[np.ndarray, " series"]:
        """What shocks are scaled about."""
        return np.where(self.mean**2 > _DRIFT**2 * self.variance, self.mean, 0)


def scale_of(regimes: Regimes | None) -> np.ndarray | float:
    """`Regimes.scale`, or 1 for margins that keep none."""
    return 1.0 if regimes is None else regimes.scale


def scaled_up(regimes: Regimes | None, returns: PyTree, days: int = 1) -> PyTree:
    """A margin's future (..., series) returns over so many `days` each, at today's size."""
    if regimes is None or not regimes.age.any():
        return returns
    return returns + (regimes.scale - 1) * (returns - days * regimes.drift)


class Scaled(NamedTuple):
    """Returns divided by each day's `scale`, the days on which they `broke`, and the last state."""

    returns: Float[np.ndarray, "days series"]
    scale: Float[np.ndarray, "days series"]
    broke: Bool[np.ndarray, "days series"]
    regimes: Regimes

    @property
    def calm(self) -> Float[np.ndarray, "days series"]:
        """What a margin is estimated from and filters: the breaks themselves are missing."""
        return np.where(self.broke, np.nan, self.returns)

    def note(self, names: Sequence[str], job: Job) -> None:
        """Name any series with a break, in a fit's notes."""
        columns = np.flatnonzero(self.broke.any(0)).tolist()
        if places := [f"{names[i]} (row {self.broke[:, i].argmax() + 1})" for i in columns]:
            job.note(
                f"Volatility breaks from its past in {listed(places)}. The margin's parameters are "
                "for returns of the earlier size, and its forecasts follow the new size."
            )


def scaled(returns: Float[np.ndarray, "days series"], regimes: Regimes | None = None) -> Scaled:
    """Follow returns from a state, by default that before the first day."""
    now = Regimes(*np.array(regimes or Regimes.before_data(returns.shape[1])))
    mean, variance, count, evidence, age, jump, recent = now
    small = np.array(returns, float)
    scale = np.ones(returns.shape)
    broke = np.zeros(returns.shape, bool)
    for day, seen in enumerate(~np.isnan(returns)):
        shock = np.where(seen, returns[day] - mean, 0)
        known = np.where((count >= _FEWEST_DAYS) & (variance > 0), variance, np.inf)
        usual = seen
        if age.any():
            scale[day] = now.scale
            small[day] += (1 / scale[day] - 1) * (returns[day] - now.drift)
        np.copyto(evidence, _MEMORY * evidence + (shock / scale[day]) ** 2 / known, where=seen)
        broke[day] = new = evidence > _BREAK**2
        if age.any() or new.any():
            going = seen & (age > 0) & ~new
            usual = seen & ~going & ~new
            # A next move of about the break's size, as when a wrong price is undone, is part of it.
            again = going & (age == 1) & (_JUMP_SHARE * shock**2 > jump / 4)
            jump[again] = _JUMP_DECAY * jump[again] + _JUMP_SHARE * shock[again] ** 2
            going &= ~again
            weight = np.maximum(1 / age[going], _RECENT_WEIGHT)
            recent[going] += weight * (shock[going] ** 2 - recent[going])
            jump[going] *= _JUMP_DECAY
            age[going] += 1
            jump[new] = _JUMP_SHARE * (evidence * variance * scale[day] ** 2)[new]
            age[new], recent[new], evidence[new] = 1, 0, 0
            age[jump + recent <= variance] = 0
        count += usual
        weight = np.where(usual, np.maximum(1 / np.maximum(count, 1), _USUAL_WEIGHT), 0)
        square = np.minimum(shock**2, _USUAL_CUT**2 * known)
        mean += weight * np.copysign(np.sqrt(square), shock)
        variance += weight * (square - variance)
    return Scaled(small, scale, broke, now)


def filtered(
    advance: Callable[[Fit, np.ndarray, int], tuple[Fit, Filtered]], fit: Fit, days: Scaled
) -> tuple[Fit, Filtered]:
    """A margin after these days, and its view of the returns at their own size.

    `advance(fit, returns, row)` filters returns that start at a row of `days`.
    """
    calm = days.calm
    last, view = advance(fit, calm, 0)
    parts = np.array(view)
    done = 0
    for row in np.flatnonzero(days.broke.any(1)).tolist():
        if row > done:
            fit, done = advance(fit, calm[done:row], done)[0], row
        day = np.array(advance(fit, days.returns[row : row + 1], row)[1])
        parts[:, row] = np.where(days.broke[row], day[:, 0], parts[:, row])
    scores, volatility, residuals, log_density = parts
    return last, Filtered(
        scores, volatility * days.scale, residuals, log_density - np.log(days.scale)
    )
