"""One strategy's holdings and rows, as the days of a piece go by."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcop.backtest import holdings
from jaxcop.backtest.outlook import Holding, Market, Outlook, Risk
from jaxcop.backtest.plan import Plan
from jaxcop.core.errors import InputError, describe
from jaxcop.risk.correction import is_evidence
from jaxcop.risk.weights import drifted
from jaxcop.runs.strategies import Strategy

Held = Mapping[str, Mapping[str, float] | None]
"""The weights that strategies start a piece with, by their names."""


def failure(error: Exception, held: Held) -> dict[str, Any]:
    """The result of a piece that failed. Its strategies keep what they held."""
    kept = {name: {"held": weights} for name, weights in held.items()}
    return {"error": describe(error), "strategies": kept}


class Book:
    """For each target, call `forecast` or `refuse`, and then `settle`."""

    def __init__(self, plan: Plan, strategy: Strategy, held: Mapping[str, float] | None) -> None:
        self.strategy = strategy
        self.held = None if held is None else Holding.of(held)
        self.risks: list[Risk] = []
        """The forecast that is not settled yet."""
        self._horizon = plan.settings.horizon
        self._values = plan.data.to_numpy()  # (days, series)
        self._columns = {name: column for column, name in enumerate(plan.data.columns)}
        self._rows: dict[str, list[Any]] = {
            part: [] for part in ("forecasts", "weights", "refused", "ruined")
        }

    def _trades(self, market: Market) -> bool:
        if self.strategy.follows:
            return False
        assets = market.assets(self.strategy.rule)
        return market.due or self.held is None or self.held.assets != assets

    def forecast(self, market: Market, outlook: Outlook) -> None:
        """Trade if it is time, and forecast the risk. A day that allows only one gets neither."""
        bought = None
        try:
            if self._trades(market):
                bought = holdings.buy(self.strategy, market, outlook, self.held)
            held = self.held if bought is None else bought.held
            at_risk = held is not None and held.weights.any()
            risks = outlook.risk(self.strategy, held) if held and at_risk else []
            # A forecast of no risk cannot fail, so it must not count as one that held.
            self.risks = [risk for risk in risks if risk.sd > 0]
        except InputError as error:  # such as a target mean that is out of reach on this day
            self.refuse(market.origin + 1, str(error))
            return
        self.held = held
        if bought is not None:
            row = {"origin": market.origin, "weights": bought.held.to_dict()}
            self._rows["weights"].append(row | {"passed": bought.passed, "flagged": bought.flagged})

    def refuse(self, first: int, why: str) -> None:
        """Record that the target from a row has no forecast."""
        self._rows["refused"].append((first, first + self._horizon, why))

    def settle(self, first: int, scores: Mapping[str, float]) -> None:
        """Record what happened over the target from a row, and let the weights drift."""
        if self.held is None:
            return
        assets, weights = self.held
        columns = [self._columns[name] for name in assets]
        days = self._values[first : first + self._horizon, columns]
        logs = np.nansum(days, axis=0)  # (assets,)
        gains = np.expm1(logs)
        outcome = {
            "origin": first - 1,
            "target": first + self._horizon - 1,
            "realized": float(weights @ (logs if self.strategy.limits.kind == "log" else gains)),
            **scores,
        }
        if self.strategy.limits.replay:
            outcome["evidence"] = is_evidence(weights, np.isnan(days).all(0))
        self._rows["forecasts"] += [risk.row() | outcome for risk in self.risks]
        self.risks = []
        self.held = Holding(assets, drifted(weights, gains))
        if weights.any() and not self.held.weights.any():
            self._rows["ruined"].append(outcome["target"])

    def record(self) -> dict[str, Any]:
        """The `forecasts`, the `weights` bought, the targets that were `refused` or on which
        the portfolio was `ruined`, and what is `held` now, as plain values.
        """
        return self._rows | {"held": None if self.held is None else self.held.to_dict()}
