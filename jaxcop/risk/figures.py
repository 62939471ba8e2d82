"""A portfolio's table of risk at one origin: the model's own, and as its replay corrects it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import collected, warn
from jaxcop.risk import correction, intervals, optimum
from jaxcop.risk.bands import check_share
from jaxcop.risk.book import Given
from jaxcop.risk.correction import MEASURES, Correction, Tail
from jaxcop.risk.days import Holding, Kind
from jaxcop.risk.intervals import CommonShocks
from jaxcop.risk.measures import mean_return, measures
from jaxcop.risk.replay import Replay
from jaxcop.risk.sample import Sample, as_kind, checked_kind, warn_if_few
from jaxcop.risk.weights import Weights, as_money


class Replayed(NamedTuple):
    """A portfolio's correction, and whether its weights were optimised."""

    correction: Correction
    optimised: bool


class Source(NamedTuple):
    """All that the figures come from: the scenarios, their uncertainty and the fit's past."""

    sample: Sample
    by_draw: CommonShocks
    past: Replay
    seen: pd.Index
    ahead: pd.Index
    """The days up to the origin, and those of the horizon."""
    prices: Mapping[str, float]
    """At the origin, if the run has them. They value holdings that are quantities."""

    def first(self, days: int) -> "Source":
        """That of the same scenarios' first days."""
        sample = self.sample.first(days)
        by_draw = self.by_draw.first(sample)
        return self._replace(sample=sample, by_draw=by_draw, ahead=self.ahead[:days])


def own(
    source: Source, held: np.ndarray, levels: float | Sequence[float], kind: Kind, bands: bool
) -> pd.DataFrame:
    """The model's own row for each level, and with `bands` its intervals."""
    tails = [
        check_share("A level (a tail probability, such as 0.01)", level, 0, 0.5 + 1e-12)
        for level in np.ravel(levels).tolist()
    ]
    losses, bounded = source.sample.losses(held, kind)
    warn_if_few(len(losses), tails)
    by_draw = source.by_draw.losses(held, min(tails), kind) if bands and tails else None
    rows = []
    for level in tails:
        estimate = np.asarray(measures(losses, bounded, level))
        errors = np.asarray(intervals.simulation_errors(bounded, level))
        row = {"horizon": source.sample.horizon, "level": level}
        row |= dict(zip(MEASURES, estimate, strict=True))
        if bands:
            ends = estimate + intervals.about(by_draw, errors, level, len(source.seen))
            for name, (lower, upper) in zip(MEASURES, ends.T, strict=True):
                row |= {f"{name}_lower": lower, f"{name}_upper": upper}
        row |= {f"{name}_mcse": error for name, error in zip(MEASURES, errors, strict=True)}
        rows.append(row | {"origin": source.seen[-1], "target": source.ahead[-1]})
    return pd.DataFrame(rows)


def replay_of(
    source: Source, weights: Weights, held: np.ndarray, kind: Kind, days: int
) -> Replayed | None:
    """That of `weights` as the user gave them, which are `held`. An optimum brings its own."""
    record = optimum.record_of(weights, held, source.past.label)
    if record and (record.current or not days):
        return Replayed(record.correction, True)
    if not days:
        return None
    named = None if weights is None else Holding(source.sample.simulator.assets, held).to_dict()
    [replayed] = source.past.of_rules([Given(named)], days, checked_kind(kind))
    if record:  # another day's or fit's optimum, which its own days still flatter
        return Replayed(max(replayed, record.correction), True)
    if optimum.was_optimised(weights):
        warn(optimum.IN_HINDSIGHT)
    return Replayed(replayed, optimum.was_optimised(weights))


def corrected(
    source: Source, rows: pd.DataFrame, held: np.ndarray, kind: Kind, replayed: Replayed | None
) -> pd.DataFrame:
    """The model's `own` rows, after any replay of the weights."""
    if replayed is None:
        return rows
    sample = source.sample
    if (given := sample.simulator.given_returns()) is None:
        mean = float(mean_return(sample.losses(held, kind)[1]))
        named = Holding(sample.simulator.assets, held)
        levels = list(rows["level"])
        tails = source.past.tails(named, levels, kind, sample.horizon, replayed.optimised)
    else:  # under stress all but the given return is in doubt, and the past has no such shape
        mean, tails = as_kind(given, kind) @ held, [Tail()] * len(rows)
    rows = rows.assign(mean=mean).join(pd.DataFrame(tails, columns=Tail._fields))
    rows = correction.with_its_error(rows, replayed.correction)
    if kind == "simple" and held.min() >= 0:  # it cannot lose more than it holds
        losses = rows.filter(regex="^c?var(_lower|_upper)?$")
        rows = rows.assign(**losses.clip(upper=held.sum()))
    return rows


def losses_in(rows: pd.DataFrame) -> list[str]:
    """The columns of a table of risk that are in the holdings' unit."""
    return list(rows.filter(regex="^(raw_)?(c?var|sd)($|_)"))


def in_money(rows: pd.DataFrame, scale: float) -> pd.DataFrame:
    """A table of risk, where a weight of 1 stands for `scale` in money."""
    return as_money(rows.assign(**rows[losses_in(rows)] * scale))


def at_level(
    source: Source, held: np.ndarray, level: float, kind: Kind, replayed: Replayed | None
) -> pd.Series:
    """The `corrected` `var`, `cvar` and `sd`, with no warning if the scenarios are few."""
    with collected():
        rows = own(source, held, level, kind, bands=False)
    return corrected(source, rows, held, kind, replayed).iloc[0]
