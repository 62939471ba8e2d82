"""A fitted model as it stood on past days: its estimates, with the filter that it then had."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxcop.data import schedule
from jaxcop.model.fitted import FittedModel, flipped_scores, key_of, need_margins
from jaxcop.risk.days import places

DRAWS = 16
"""Of the posterior, in a replay."""


def origins(fit: FittedModel, days: int, step: int) -> range:
    """The first rows of the targets of `step` days that fill the last `days`, or as many of those
    as follow the fewest days that a margin needs.
    """
    counts = np.cumsum(~np.isnan(fit.history.filtered.scores), 0).max(1)  # (days,)
    end = len(counts)
    begun = 1 + int(np.searchsorted(counts, need_margins(fit, "replay").spec.fewest_days))
    room = max(min(days, end - begun), 0)
    return range(end - room // step * step, end, step)


def before_each(fit: FittedModel, rows: Sequence[int], draws: int = DRAWS) -> Iterator[FittedModel]:
    """The fit before each row, with at most so many posterior `draws`."""
    if not rows:
        return
    history = fit.history
    margins = need_margins(fit, "replay")
    parts = zip(
        margins.before_each(key_of(fit, "margins filter"), history.shocks, rows, draws),
        fit.copula.before_each(key_of(fit, "copula filter"), flipped_scores(fit), rows, draws),
        strict=True,
    )
    for row, (margins, copula) in zip(rows, parts, strict=True):
        yield replace(fit, margins=margins, copula=copula, history=history.until(row))


def own_returns(fit: FittedModel, row: int, weeks: np.ndarray, assets: list[str]) -> np.ndarray:
    """Some assets' `shocks` before a row, on the days on which the same of them traded as will on
    the next. Those that will not trade have 0.
    """
    columns = places(tuple(assets), fit.copula.names)
    values = fit.history.shocks[:row].take(columns, 1)
    if not (weeks := weeks[:, columns]).all():
        index = fit.history.data.index[:row]
        next_day = schedule.on_rows(weeks, schedule.following(index, 1))
        values = np.where(next_day, values, 0)[(schedule.on_rows(weeks, index) == next_day).all(1)]
    empty = np.isnan(values).all(1)
    return values[~empty] if empty.any() else values
