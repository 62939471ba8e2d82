"""When a backtest fits and forecasts, and the fit of each window."""

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import listed, warn
from jaxcop.core.schema import Backtesting, Every, Inference, Portfolio
from jaxcop.data import checks, schedule, trading
from jaxcop.fitting.pipeline import FitRequest
from jaxcop.model import forecasting, walk
from jaxcop.model.fitted import FittedModel
from jaxcop.model.specification import Specification, restricted
from jaxcop.risk.simulator import seed_of_row
from jaxcop.runs.strategies import Strategy

# The first fit's forecasts are cut into stages of about this many days. Each fits a portfolio's
# model of its own tails anew.
_DAYS_A_STAGE = 40
# A stage is saved as a piece where a solver makes it slow. Otherwise a piece has this many.
_STAGES_A_PIECE = 6


def lives_of(data: pd.DataFrame) -> dict[str, range]:
    """Each series' rows from its first move up to its last."""
    moved = np.abs(data.to_numpy()) > 0
    firsts, lasts = moved.argmax(0), len(moved) - 1 - moved[::-1].argmax(0)
    each = zip(data.columns, firsts, lasts, moved.any(0), strict=True)
    return {name: range(first, last) for name, first, last, moves in each if moves}


class Piece(NamedTuple):
    """Rows: the fit ends before `trained`, and the targets run from `first` up to `end`."""

    trained: int
    first: int
    end: int


@dataclass(frozen=True)
class Plan:
    """All that a piece needs.

    `start` is the row of the first target, and `longest` the most rows in any fit. `portfolios` use
    the model's forecasts, and `baselines` a baseline's.
    """

    model: Specification
    data: pd.DataFrame
    covariates: pd.DataFrame | None
    settings: Backtesting
    limits: Portfolio
    inference: Inference
    start: int
    longest: int = 0
    portfolios: tuple[Strategy, ...] = ()
    baselines: tuple[Strategy, ...] = ()
    lives: dict[str, range] = field(default_factory=dict)
    """`lives_of` the whole panel. They tell a long halt from a delisting, as the news did then."""
    prices: dict[str, float] = field(default_factory=dict)
    """Those before the first row, of the series that were read as prices."""

    @property
    def replays(self) -> bool:
        """Whether the risk of some portfolio is to be corrected."""
        return any(one.limits.replay for one in self.portfolios)

    def due(self, every: Every, firsts: range) -> list[int]:
        """Those targets' first rows at which something happens that does so `every` so many rows,
        or in each new week or month.
        """
        rows = np.array(firsts, int)
        if isinstance(every, int):
            return rows[(rows - self.start) % every == 0].tolist()
        before = schedule.periods(self.data.index[np.maximum(rows - firsts.step, 0)], every)
        changed = before != schedule.periods(self.data.index[rows], every)
        return rows[changed | (rows == self.start)].tolist()

    def rebalancings(self, first: int, end: int) -> set[int]:
        """The origins that rebalance, among those of the targets from one row up to another.

        The first always does.
        """
        firsts = range(first, end, self.settings.horizon)
        return {row - 1 for row in (first, *self.due(self.settings.rebalance_every or 1, firsts))}

    @property
    def _targets(self) -> range:
        """The first row of each target."""
        step = self.settings.horizon
        return range(self.start, len(self.data) - (len(self.data) - self.start) % step, step)

    def _fits(self) -> list[int]:
        return self.due(self.settings.refit_every or len(self.data), self._targets)

    def stages(self) -> list[int]:
        """The first rows of the stages of the first fit's forecasts. Each one rebalances."""
        step = self.settings.horizon
        until_refit = range(self.start, [*self._fits(), self._targets.stop][1], step)
        firsts = [self.start]
        for first in self.due(self.settings.rebalance_every or step, until_refit):
            if first >= firsts[-1] + _DAYS_A_STAGE:
                firsts.append(first)
        return firsts

    def pieces(self) -> list[Piece]:
        """Every piece, in order."""
        fits = self._fits()
        solved = any(one.optimised for one in self.portfolios)
        cuts = [*self.stages()[:: 1 if solved else _STAGES_A_PIECE], *fits[1:], self._targets.stop]
        return [
            Piece(first if first in fits else self.start, first, last)
            for first, last in itertools.pairwise(cuts)
        ]

    def may_be_frozen(self, origin: int) -> bool:
        """Whether some series may have no price at an origin, and not yet count as delisted.

        This needs no fit, and so errs towards yes.
        """
        longest_wait = 3 * checks.DELISTED_AFTER  # rows at weekends do not count towards that
        alive = [
            name
            for name, life in self.lives.items()
            if life.start <= origin < life.stop + longest_wait
        ]
        values = self.data.iloc[: origin + 1][alive].to_numpy()
        unchanged = values[:, values[-1] == 0]
        return bool(
            np.isnan(values[-1]).any()
            or not (np.abs(unchanged[-2:-1]) > 0).all()
            or trading.find(unchanged).stale[-1].any()
        )

    def up_to(self, end: int) -> "Plan":
        """The plan without any later row."""
        return replace(self, data=self.data.iloc[:end])

    def window(self, trained: int) -> slice:
        """The rows of the fit that ends before a row."""
        return slice(max(trained - (self.settings.window or trained), 0), trained)

    def seed(self, first: int) -> int:
        """That of the scenarios for the target from a row."""
        return seed_of_row(self.inference.seed, first)

    def walk_settings(self, fit: FittedModel, first: int, draws: int) -> walk.Settings:
        """Those for a fit that has seen the days before row `first`."""
        factors = any(forecasting.holds_factors(fit, one.rule) for one in self.portfolios)
        offset = first - len(fit.history.data)
        return walk.Settings(self.settings.horizon, draws, self.inference.seed, factors, offset)

    def request(self, trained: int, previous: FittedModel | None) -> FitRequest:
        """What to fit for the window before a row.

        Empty rows in front give all windows one shape, and so one compilation. It takes automatic
        groups from the `previous` fit, and nothing else: a start at earlier estimates can end at
        another optimum than a plain fit does.
        """
        frame = self.data.iloc[self.window(trained)]
        margins = self.model.margins
        fewest = checks.FEWEST_UNIFORMS if margins is None else margins.fewest_days
        enough = (frame.count() >= fewest) & (frame.max() > frame.min())
        model = restricted(self.model, list(frame), list(frame.columns[enough]))
        if not enough.all():
            warn(
                f"Left out until they have enough days that move: {listed(frame.columns[~enough])}."
            )
        if (
            model.copula.groups == "auto"
            and previous is not None
            and set(frame.columns[enough]) <= set(previous.copula.names)
        ):
            model = replace(model, copula=previous.model.copula)
        step = pd.Timedelta(days=1) if isinstance(frame.index, pd.DatetimeIndex) else 1
        before = pd.Index(
            [frame.index[0] - step * k for k in range(self.longest - len(frame), 0, -1)],
            frame.index.dtype,
        )
        frame = frame.loc[:, enough].reindex(before.append(frame.index))
        return FitRequest(model, frame, self.inference, None, self.covariates)
