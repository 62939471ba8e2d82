"""Holdings in money, and numbers of shares, as the rule of a `Book`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcop.risk.book import Given, Purchase
from jaxcop.risk.days import Day, Forecaster, Holding, Market


class Amounts(Given):
    """The same amounts of money at each rebalancing. Profit is taken out, and losses made up."""

    in_money = True

    def _around(self, wanted: dict[str, float], frozen: dict[str, float]) -> dict[str, float]:
        return wanted | frozen


class Shares(Given):
    """Numbers of shares, which are never traded, and are valued at each origin's last prices.

    `prices` are those before the first row of the log `returns`.
    """

    in_money = True

    def __init__(
        self, counts: Mapping[str, float], prices: Mapping[str, float], returns: pd.DataFrame
    ) -> None:
        super().__init__(counts)
        self._names = list(counts)
        growth = np.exp(np.nancumsum(returns[self._names].to_numpy(), 0))
        self._prices = growth * [prices[name] for name in self._names]  # (days, names)

    def buy(self, day: Day, market: Market, forecast: Forecaster, held: Holding | None) -> Purchase:
        """The shares' values. Those of a halted series that were in cash stay there."""
        wanted = super().buy(day, market, forecast, None).weights
        if held is not None and market.halted:
            frozen = market.frozen(held)
            wanted = wanted | {n: 0.0 for n in market.halted if n in wanted and not frozen[n]}
        counts = Holding.of(wanted)
        prices = Holding(self._names, self._prices[day.origin]).over(counts.assets)
        values = Holding(counts.assets, counts.weights * prices)
        return Purchase(day.origin, values.to_dict(), [], {})
