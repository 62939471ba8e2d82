"""When a backtest fits and forecasts, and the fit of each window."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import pandas as pd

from jaxcop.core.errors import listed, warn
from jaxcop.core.schema import Backtesting, Every, Inference, Portfolio
from jaxcop.data import schedule
from jaxcop.fitting.pipeline import Destination, fit_model
from jaxcop.model.fitted import FittedModel
from jaxcop.model.specification import Specification, restricted
from jaxcop.risk.simulator import seed_of_row
from jaxcop.runs.strategies import Strategy

# The first fit is saved, so its forecasts are cut into pieces of about this many days.
_DAYS_A_PIECE = 40


class Piece(NamedTuple):
    """Rows: the fit ends before `trained`, and the targets run from `first` up to `end`."""

    trained: int
    first: int
    end: int


@dataclass(frozen=True)
class Plan:
    """All that a piece needs.

    `start` is the row of the first target, and `longest` the most rows in any fit. `portfolios` use
    the model's forecasts, and `rivals` a baseline's.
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
    rivals: tuple[Strategy, ...] = ()

    @property
    def replays(self) -> bool:
        """Whether the risk of some portfolio is to be corrected."""
        return any(one.limits.replay for one in self.portfolios)

    def is_due(self, every: Every, first: int) -> bool:
        """Whether what happens `every` so many rows, or in each new week or month, does for the
        target from a row.
        """
        if isinstance(every, int):
            return (first - self.start) % every == 0
        rows = [max(first - self.settings.horizon, 0), first]
        before, now = schedule.periods(self.data.index[rows], every)
        return first == self.start or before != now

    def pieces(self) -> list[Piece]:
        """Every piece, in order."""
        step = self.settings.horizon
        every = self.settings.rebalance_every or step
        end = len(self.data) - (len(self.data) - self.start) % step
        firsts = range(self.start, end, step)
        fits = [first for first in firsts if self.is_due(self.settings.refit_every or end, first)]
        cuts = [self.start]
        for first in range(self.start, [*fits, end][1], step):
            if first >= cuts[-1] + _DAYS_A_PIECE and self.is_due(every, first):
                cuts.append(first)
        cuts += [*fits[1:], end]
        return [
            Piece(first if first in fits else self.start, first, last)
            for first, last in itertools.pairwise(cuts)
        ]

    def up_to(self, end: int) -> "Plan":
        """The plan without any later row."""
        return replace(self, data=self.data.iloc[:end])

    def window(self, trained: int) -> slice:
        """The rows of the fit that ends before a row."""
        return slice(max(trained - (self.settings.window or trained), 0), trained)

    def seed(self, first: int) -> int:
        """That of the scenarios for the target from a row."""
        return seed_of_row(self.inference.seed, first)

    def fit(
        self,
        trained: int,
        previous: FittedModel | None,
        progress: bool = False,
        destination: Destination | None = None,
    ) -> FittedModel:
        """Fit the window before a row.

        Empty rows in front give all windows one shape, and so one compilation. It takes automatic
        groups from the `previous` fit, and nothing else: a start at earlier estimates can end at
        another optimum than a plain fit does.
        """
        frame = self.data.iloc[self.window(trained)]
        enough = (frame.count() >= self.model.margins.fewest_days) & (frame.max() > frame.min())  # type: ignore[union-attr]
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
        return fit_model(model, frame, self.inference, progress, destination, None, self.covariates)
