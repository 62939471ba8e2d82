"""The pieces of a backtest, each of which can run anywhere: a fit, and the forecasts until the next.

A piece is given no row beyond its last target, and uses each only after the forecast of it is made.
"""

import itertools
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxcop import portfolio
from jaxcop.backtest import wealth
from jaxcop.data import checks
from jaxcop.errors import JaxcopWarning, describe, listed, warn
from jaxcop.fit import Fit
from jaxcop.fitting import Destination, fit_model
from jaxcop.model import Model
from jaxcop.risk.scenarios import Scenarios
from jaxcop.risk.weights import as_weights
from jaxcop.schema import Backtesting, Inference, Portfolio

# The first fit is saved, so its forecasts are cut into pieces of about this many days.
_DAYS_A_PIECE = 40
# Where this process last took a fit, so that its next piece need not filter those days again.
_LATEST = WeakKeyDictionary[Fit, tuple[int, Fit]]()


class Piece(NamedTuple):
    """Rows: the fit ends before `trained`, and the targets run from `first` up to `end`."""

    trained: int
    first: int
    end: int


@dataclass(frozen=True)
class Plan:
    """All that a piece needs. `start` is the row of the first target, and `longest` the most rows in any fit."""

    model: Model
    data: pd.DataFrame
    covariates: pd.DataFrame | None
    settings: Backtesting
    limits: Portfolio
    inference: Inference
    start: int
    longest: int = 0

    def pieces(self) -> list[Piece]:
        """Every piece, in order."""
        step, every = self.settings.horizon, self.settings.rebalance_every or self.settings.horizon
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
        previous: Fit | None,
        progress: bool = False,
        destination: Destination | None = None,
    ) -> Fit:
        """Fit the window before a row. Empty rows in front give all windows one shape, and so one compilation."""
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
            and previous._copula.names == list(frame.columns[enough])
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
        return fit_model(
            model, frame, self.inference, progress, destination, None, self.covariates, previous
        )

    def _weights(self, scenarios: Scenarios, held: pd.Series | None) -> np.ndarray:
        choice, limits = self.settings.portfolio, self.limits.model_dump()
        if choice not in ("min-variance", "min-cvar", "min-var"):
            return as_weights(
                None if choice == "equal" else choice,
                scenarios.assets,
                scenarios._simulator.left_out,
            )
        previous = None if held is None else held.reindex(scenarios.assets, fill_value=0)
        return getattr(portfolio, choice.replace("-", "_"))(
            scenarios, previous=previous, **limits
        ).to_numpy()

    def forecasts(self, fit: Fit, piece: Piece, held: pd.Series | None) -> dict[str, Any]:
        """A piece's `forecasts`, the `weights` bought at each rebalancing, and what is `held` at its end."""
        spec, data = self.settings, self.data[fit.returns.columns]
        factors = fit._holds_factors(spec.portfolio)
        origin, latest = fit, _LATEST.get(fit)
        row, fit = latest if latest and latest[0] <= piece.first else (piece.trained, fit)
        if piece.first > row:
            fit = fit.update(data.iloc[row : piece.first], covariates=self.covariates)
        rows, bought = [], []
        for first in range(piece.first, piece.end, spec.horizon):
            seed = int(np.random.SeedSequence([self.inference.seed, first]).generate_state(1)[0])
            scenarios = fit.forecast(spec.horizon, spec.draws, seed, include_factors=factors)
            due = first == piece.first or (first - self.start) % (spec.rebalance_every or 1) == 0
            if due or held is None or list(held.index) != scenarios.assets:
                held = pd.Series(self._weights(scenarios, held), scenarios.assets)
                bought.append({"origin": first - 1, "weights": held.to_dict()})
            risk = scenarios.risk(
                held.to_numpy(), spec.levels, kind=self.limits.kind, intervals=False
            )
            future = data.iloc[first : first + spec.horizon]
            fit, logs = (
                fit.update(future, covariates=self.covariates),
                future[held.index].sum().to_numpy(),
            )
            outcome = {
                "origin": first - 1,
                "target": first + spec.horizon - 1,
                "realized": float(held @ (logs if self.limits.kind == "log" else np.expm1(logs))),
                "composite_log_score"
                if fit._copula.composite
                else "copula_log_score": fit._history.copula_scores[-spec.horizon :].sum(),
                "margins_log_score": np.nansum(fit._history.filtered.log_density[-spec.horizon :]),
            }
            rows += [
                row | outcome for row in risk[["level", "var", "cvar", "sd"]].to_dict("records")
            ]
            held = pd.Series(wealth.drifted(held.to_numpy(), np.expm1(logs)), held.index)
        _LATEST[origin] = piece.end, fit
        return {
            "forecasts": rows,
            "weights": bought,
            "held": None if held is None else held.to_dict(),
        }


def run_piece(
    first: Fit | None, plan: Plan, piece: Piece, held: dict[str, float] | None
) -> dict[str, Any]:
    """A piece's results as plain values. `first` is the first window's fit, which the others start from."""
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxcopWarning)
        try:
            fit = (
                first
                if first is not None and piece.trained == plan.start
                else plan.fit(piece.trained, first)
            )
            fitted = time.perf_counter()
            found = plan.forecasts(fit, piece, None if held is None else pd.Series(held))
            found["seconds"] = {"fits": fitted - began, "forecasts": time.perf_counter() - fitted}
        except Exception as error:  # one window must not end the run
            found = {"error": describe(error), "held": held}
    day = checks.day_text(plan.data.index[piece.first])
    doubts = dict.fromkeys(
        str(one.message) for one in caught if issubclass(one.category, JaxcopWarning)
    )
    return found | {"warnings": [f"From {day}: {message}" for message in doubts]}
