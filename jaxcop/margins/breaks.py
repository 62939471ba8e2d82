"""Breaks in a series' volatility that no recursion can follow, as when a currency's peg ends.

After a break a margin is given the series' returns scaled back to their earlier size, and its
forecasts are scaled up again. The day of the break moves no recursion and no estimate. Breaks are
found from past returns alone, so fitted days and updates are treated alike, and a series without
one is untouched.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxcop.core.errors import listed
from jaxcop.inference.job import Job
from jaxcop.margins.fitted import Filtered
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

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


class Regimes(NamedTuple):
    """Each series' usual `mean` and `variance` over some `days`, and its `evidence` of a break.

    `age` counts the days since a break, and is 0 once the variance is back to the usual. Until then
    the variance is `jump + recent`.
    """

    mean: Float[AnyArray, " series"]
    variance: Float[AnyArray, " series"]
    days: Float[AnyArray, " series"]
    evidence: Float[AnyArray, " series"]
    age: Float[AnyArray, " series"]
    jump: Float[AnyArray, " series"]
    recent: Float[AnyArray, " series"]

    @classmethod
    def before_data(cls, series: int) -> "Regimes":
        """The state before the first day."""
        return cls(*np.zeros((len(cls._fields), series)))

    @classmethod
    def at(cls, variance: np.ndarray) -> "Regimes":
        """That of margins which kept none, and whose next variance is taken as the usual."""
        days = np.full(len(variance), float(_FEWEST_DAYS))
        return cls.before_data(len(variance))._replace(variance=variance, days=days)

    @property
    def scale(self) -> Float[AnyArray, " series"]:
        """How many times their usual size tomorrow's shocks are."""
        xp = namespace(self.age)
        raised = self.age > 0
        return xp.sqrt(
            xp.where(raised, self.jump + self.recent, 1) / xp.where(raised, self.variance, 1)
        )

    @property
    def drift(self) -> Float[AnyArray, " series"]:
        """What shocks are scaled about."""
        return namespace(self.mean).where(self.mean**2 > _DRIFT**2 * self.variance, self.mean, 0)


def scale_of(regimes: Regimes | None) -> np.ndarray | float:
    """`Regimes.scale`, or 1 for margins that keep none."""
    return 1.0 if regimes is None else regimes.scale


def scaled_up(regimes: Regimes | None, returns: AnyArray, days: int = 1) -> AnyArray:
    """A margin's future (..., series) returns over so many `days` each, at today's size."""
    if regimes is None or not regimes.age.any():
        return returns
    return returns + (regimes.scale - 1) * (returns - days * regimes.drift)


class Scaled(NamedTuple):
    """Returns divided by each day's `scale` about its `drift`, the days on which they `broke`, and
    the last state.
    """

    returns: Float[AnyArray, "days series"]
    scale: Float[AnyArray, "days series"]
    drift: Float[AnyArray, "days series"]
    broke: Bool[AnyArray, "days series"]
    regimes: Regimes

    @property
    def calm(self) -> Float[AnyArray, "days series"]:
        """What a margin is estimated from and filters: the breaks themselves are missing."""
        return namespace(self.returns).where(self.broke, np.nan, self.returns)

    def resized(self, filtered: Filtered) -> Filtered:
        """A margin's view of the scaled returns, as one of the returns at their own size."""
        return filtered._replace(
            volatility=filtered.volatility * self.scale,
            log_density=filtered.log_density - np.log(self.scale),
        )

    def first(self, days: int) -> "Scaled":
        """Without the padding that follows so many days."""
        returns, scale, drift, broke = (part[:days] for part in self[:4])
        return Scaled(returns, scale, drift, broke, self.regimes)

    def note(self, names: Sequence[str], job: Job) -> None:
        """Name any series with a break, in a fit's notes."""
        columns = np.flatnonzero(self.broke.any(0)).tolist()
        if places := [f"{names[i]} (row {self.broke[:, i].argmax() + 1})" for i in columns]:
            job.note(
                f"Volatility breaks from its past in {listed(places)}. The margin's parameters are "
                "for returns of the earlier size, and its forecasts follow the new size."
            )


def _during_breaks(now: Regimes, shock: AnyArray, seen: AnyArray, broke: AnyArray) -> Regimes:
    """The state with a day's shock added to each raised variance, and with any new break."""
    xp = namespace(shock)
    raised = seen & (now.age > 0) & ~broke
    # A next move of about the break's size, as when a wrong price is undone, is part of it.
    again = raised & (now.age == 1) & (_JUMP_SHARE * shock**2 > now.jump / 4)
    ageing = raised & ~again
    jump = xp.where(raised, _JUMP_DECAY * now.jump, now.jump)
    jump = xp.where(again, jump + _JUMP_SHARE * shock**2, jump)
    jump = xp.where(broke, _JUMP_SHARE * now.evidence * now.variance * now.scale**2, jump)
    weight = xp.where(ageing, xp.maximum(1 / xp.maximum(now.age, 1), _RECENT_WEIGHT), 0)
    recent = xp.where(broke, 0, now.recent + weight * (shock**2 - now.recent))
    age = xp.where(jump + recent <= now.variance, 0, xp.where(broke, 1, now.age + ageing))
    return now._replace(
        evidence=xp.where(broke, 0, now.evidence), age=age, jump=jump, recent=recent
    )


def _day(now: Regimes, returns: AnyArray) -> tuple[Regimes, tuple[AnyArray, ...]]:
    """The state after a day's returns, and that day's scale, drift and breaks."""
    xp = namespace(returns)
    seen = ~xp.isnan(returns)
    scale, drift = now.scale, now.drift
    shock = xp.where(seen, returns - now.mean, 0)
    known = xp.where((now.days >= _FEWEST_DAYS) & (now.variance > 0), now.variance, np.inf)
    evidence = xp.where(seen, _MEMORY * now.evidence + (shock / scale) ** 2 / known, now.evidence)
    broke = evidence > _BREAK**2
    unusual = broke | (now.age > 0)
    usual = seen & ~unusual
    now = now._replace(evidence=evidence)
    if xp is jnp or unusual.any():  # the host can skip this on most days
        now = _during_breaks(now, shock, seen, broke)
    days = now.days + usual
    weight = xp.where(usual, xp.maximum(1 / xp.maximum(days, 1), _USUAL_WEIGHT), 0)
    square = xp.minimum(shock**2, _USUAL_CUT**2 * known)
    mean = now.mean + weight * xp.copysign(xp.sqrt(square), shock)
    variance = now.variance + weight * (square - now.variance)
    return Regimes(mean, variance, days, *now[3:]), (scale, drift, broke)


def scaled(returns: Float[AnyArray, "days series"], regimes: Regimes | None = None) -> Scaled:
    """Follow returns from a state, by default that before the first day.

    It is NumPy for a NumPy array, and one loop inside a compiled function.
    """
    now = regimes or Regimes.before_data(returns.shape[1])
    if isinstance(returns, Array):
        now, (scale, drift, broke) = lax.scan(_day, now, returns)
    else:
        scale, drift = np.empty((2, *returns.shape))
        broke = np.empty(returns.shape, bool)
        for day, today in enumerate(returns):
            now, (scale[day], drift[day], broke[day]) = _day(now, today)
    return Scaled(returns + (1 / scale - 1) * (returns - drift), scale, drift, broke, now)
