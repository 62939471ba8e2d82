"""The pieces of a backtest, each of which can run anywhere: a fit, and the forecasts until the
next.

A piece is given no row beyond its last target, and uses each only after the forecast of it is made.
"""

import itertools
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxcop.backtest import holdings
from jaxcop.core.errors import InputError, collected, describe, listed, warn
from jaxcop.core.schema import Backtesting, Inference, Portfolio
from jaxcop.data import checks
from jaxcop.fitting.pipeline import Destination, fit_model
from jaxcop.model import forecasting, halts, updating
from jaxcop.model.fitted import FittedModel
from jaxcop.model.forecasting import holds_factors
from jaxcop.model.specification import Specification
from jaxcop.portfolio import wealth
from jaxcop_samplers.chains import batching

# The first fit is saved, so its forecasts are cut into pieces of about this many days.
_DAYS_A_PIECE = 40
# Where this process last took a fit, so that its next piece need not filter those days again.
_LATEST = WeakKeyDictionary[FittedModel, tuple[int, FittedModel]]()


class Piece(NamedTuple):
    """Rows: the fit ends before `trained`, and the targets run from `first` up to `end`."""

    trained: int
    first: int
    end: int


@dataclass(frozen=True)
class Plan:
    """All that a piece needs.

    `start` is the row of the first target, and `longest` the most rows in any fit.
    """

    model: Specification
    data: pd.DataFrame
    covariates: pd.DataFrame | None
    settings: Backtesting
    limits: Portfolio
    inference: Inference
    start: int
    longest: int = 0

    def pieces(self) -> list[Piece]:
        """Every piece, in order."""
        step = self.settings.horizon
        every = self.settings.rebalance_every or self.settings.horizon
        end = len(self.data) - (len(self.data) - self.start) % step
        fits = list(range(self.start, end, self.settings.refit_every or end))
        cuts = [
            *range(self.start, [*fits, end][1], -(-_DAYS_A_PIECE // every) * every),
            *fits[1:],
            end,
        ]
        return [
            Piece(first if first in fits else self.start, first, last)
            for first, last in itertools.pairwise(cuts)
        ]

    def up_to(self, end: int) -> "Plan":
        """The plan without any later row."""
        return replace(self, data=self.data.iloc[:end])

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
        frame = self.data.iloc[max(trained - (self.settings.window or trained), 0) : trained]
        enough = (frame.count() >= self.model.margins.fewest_days) & (frame.max() > frame.min())  # type: ignore[union-attr]
        copula = self.model.copula
        if not enough.all():
            warn(
                f"Left out until they have enough days that move: {listed(frame.columns[~enough])}."
            )
        if isinstance(copula.groups, list):
            copula = copula.replace(groups=dict(zip(frame.columns, copula.groups, strict=True)))
        if (
            copula.groups == "auto"
            and previous is not None
            and set(frame.columns[enough]) <= set(previous.copula.names)
        ):
            copula = previous.model.copula
        step = pd.Timedelta(days=1) if isinstance(frame.index, pd.DatetimeIndex) else 1
        before = pd.Index(
            [frame.index[0] - step * k for k in range(self.longest - len(frame), 0, -1)],
            frame.index.dtype,
        )
        frame = frame.loc[:, enough].reindex(before.append(frame.index))
        model = replace(
            self.model, copula=copula, flip=[name for name in self.model.flip if name in frame]
        )
        return fit_model(model, frame, self.inference, progress, destination, None, self.covariates)

    def _forecast(
        self, fit: FittedModel, first: int, held: pd.Series | None, due: bool
    ) -> tuple[pd.Series, holdings.Purchase | None, list[dict[str, Any]]]:
        """The weights for the target from row `first`, their purchase if they are new, and their
        risk.
        """
        spec = self.settings
        seed = np.random.SeedSequence([self.inference.seed, first]).generate_state(1)[0]
        scenarios = forecasting.forecast(
            fit,
            spec.horizon,
            spec.draws,
            int(seed),
            include_factors=holds_factors(fit, spec.portfolio),
        )
        bought = None
        if due or held is None or list(held.index) != scenarios.assets:
            unpriced = halts.unpriced(fit.history)
            bought = holdings.buy(spec.portfolio, self.limits, scenarios, held, unpriced)
            held = bought.weights
        with collected() as doubts:
            risk = scenarios.risk(
                held.to_numpy(), spec.levels, kind=self.limits.kind, intervals=False
            )
        for message in doubts:
            if not message.startswith("The weights sum to"):  # cash makes up the rest
                warn(message)
        return held, bought, risk[["level", "var", "cvar", "sd"]].to_dict("records")

    def _outcome(self, fit: FittedModel, first: int, held: pd.Series) -> dict[str, Any]:
        """What happened over the target's days, which `fit` has now seen."""
        days = self.settings.horizon
        history = fit.history
        logs = history.data[held.index].iloc[-days:].sum()
        margins = history.filtered.log_density[-days:]
        return {
            "origin": first - 1,
            "target": first + days - 1,
            "realized": float(held @ (logs if self.limits.kind == "log" else np.expm1(logs))),
            "composite_log_score"
            if fit.copula.composite
            else "copula_log_score": history.copula_scores[-days:].sum(),
            "margins_log_score": np.nansum(margins),
            "scored": int(np.count_nonzero(~np.isnan(margins))),
        }

    def caught_up(self, origin: FittedModel, piece: Piece) -> FittedModel:
        """A piece's fit, once it has seen the days before the first target."""
        latest = _LATEST.get(origin)
        row, fit = latest if latest and latest[0] <= piece.first else (piece.trained, origin)
        if piece.first > row:
            days = self.data[origin.returns.columns].iloc[row : piece.first]
            fit = updating.update(fit, days, covariates=self.covariates)
            _LATEST[origin] = piece.first, fit
        return fit

    def forecasts(
        self, origin: FittedModel, piece: Piece, held: pd.Series | None
    ) -> dict[str, Any]:
        """A piece's `forecasts`, the `weights` bought, the targets that were `refused`, and what is
        `held` at its end.
        """
        spec = self.settings
        data = self.data[origin.returns.columns]
        fit = self.caught_up(origin, piece)
        found: dict[str, Any] = {"forecasts": [], "weights": [], "refused": []}
        for first in range(piece.first, piece.end, spec.horizon):
            due = first == piece.first or (first - self.start) % (spec.rebalance_every or 1) == 0
            future = data.iloc[first : first + spec.horizon]
            try:
                held, bought, risks = self._forecast(fit, first, held, due)
            except InputError as error:  # such as a target mean that is out of reach on this day
                found["refused"].append((first, first + spec.horizon, str(error)))
                bought = None
                risks = []
            fit = updating.update(fit, future, covariates=self.covariates)
            if bought is not None:
                plain = bought._asdict() | {"weights": bought.weights.to_dict()}
                found["weights"].append({"origin": first - 1} | plain)
            if held is not None:
                found["forecasts"] += [risk | self._outcome(fit, first, held) for risk in risks]
                gains = np.expm1(
                    self.data[held.index].iloc[first : first + spec.horizon].sum().to_numpy()
                )
                held = pd.Series(wealth.drifted(held.to_numpy(), gains), held.index)
        _LATEST[origin] = piece.end, fit
        return found | {"held": None if held is None else held.to_dict()}


class Task(NamedTuple):
    """A piece, the plan up to its last row, and the weights that it starts with."""

    plan: Plan
    piece: Piece
    held: dict[str, float] | None

    def name(self) -> str:
        """What its result is stored as."""
        return f"from {self.piece.first}"


def _run(first: FittedModel | str, task: Task, ready: FittedModel | None) -> dict[str, Any]:
    """A piece's results as plain values. `ready` is its fit, if that is already up to date."""
    plan, piece, held = task
    began = time.perf_counter()
    with collected() as doubts:
        try:
            if ready is not None:
                fit: FittedModel | str = ready
                piece = piece._replace(trained=piece.first)
            elif piece.trained == plan.start:
                fit = first
            else:
                fit = plan.fit(piece.trained, first if isinstance(first, FittedModel) else None)
            if isinstance(fit, str):
                raise InputError(fit)
            fitted = time.perf_counter()
            found = plan.forecasts(fit, piece, None if held is None else pd.Series(held))
            found["seconds"] = {"fits": fitted - began, "forecasts": time.perf_counter() - fitted}
        except Exception as error:  # one window must not end the run
            if batching.out_of_memory(error):
                raise
            found = {"error": describe(error), "held": held}
    day = checks.day_text(plan.data.index[piece.first])
    return found | {"warnings": [f"From {day}: {message}" for message in doubts]}


def _ready(first: FittedModel | str, task: Task) -> FittedModel | None:
    """The first fit brought up to a piece that uses it.

    If that fails, the piece will try again and say why.
    """
    if isinstance(first, FittedModel) and task.piece.trained == task.plan.start:
        with collected(), suppress(Exception):  # the pieces before it warn of those days
            return task.plan.caught_up(first, task.piece)
    return None


def run_pieces(first: FittedModel | str, tasks: list[Task]) -> list[dict[str, Any]]:
    """Some pieces side by side.

    `first` is the first window's fit, which the others start from, or its error.
    """
    began = time.perf_counter()
    # In order, so that each day is filtered once and nothing depends on which thread is ahead.
    ready = [_ready(first, task) if len(tasks) > 1 else None for task in tasks]
    found = batching.together(lambda at: _run(first, tasks[at], ready[at]), range(len(tasks)))
    timings = [one["seconds"] for one in found if "seconds" in one]
    overlap = sum(sum(one.values()) for one in timings) / (time.perf_counter() - began)
    for one in timings:  # so that they add up to the batch's time
        one |= {stage: seconds / max(overlap, 1) for stage, seconds in one.items()}
    return found
