"""From returns that were priced at different times, to one day's shocks that margins can take."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcop.core.errors import listed
from jaxcop.data import closing_times, infrequent, trading
from jaxcop.data.markets import Response


class Timing(NamedTuple):
    """What a fit learnt of when its series are priced, and where that leaves them."""

    lagged: Response
    """The answer to the day before, of series whose markets close early."""
    same_day: Response
    """The answer to their own days, of the series that are `seldom` priced."""
    seldom: Bool[np.ndarray, " series"]
    pending: Float[np.ndarray, "days series"] | None = None
    """What each series has yet to answer after each day, if any has a lagged answer."""

    @property
    def looks_back(self) -> bool:
        """Whether some day's shocks depend on earlier days."""
        return self.pending is not None or bool(self.seldom.any())

    def until(self, row: int) -> "Timing":
        """The timing before a row."""
        return self if self.pending is None else self._replace(pending=self.pending[:row])

    def through(self, returns: np.ndarray, trades: trading.Trades) -> "Timing":
        """The timing after (days, series) returns, which start with the days that it has seen."""
        if not len(self.lagged.weights):
            return self
        daily = trades.daily(returns)
        after = closing_times.pending(self.lagged, daily, trades.spans, self.pending)
        return self._replace(pending=after)

    def shocks(self, returns: np.ndarray, trades: trading.Trades) -> np.ndarray:
        """What the margins filter, from all the (days, series) returns that it has seen."""
        daily = trades.daily(returns)
        if self.pending is not None:
            daily = closing_times.shocks(daily, trades.spans, self.pending)
        if self.seldom.any():
            daily = infrequent.last_days(self.same_day, daily, trades.spans, self.seldom)
        return daily

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The fields, under the names that a run keeps them by."""
        arrays = {
            f"{name}_{field}": values
            for name, response in (("lagged", self.lagged), ("same_day", self.same_day))
            for field, values in response._asdict().items()
        }
        pending = {} if self.pending is None else {"pending": self.pending}
        return arrays | {"seldom": self.seldom} | pending

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Timing":
        """The inverse of `to_arrays`."""
        lagged, same_day = (
            Response(*(arrays[f"{name}_{field}"] for field in Response._fields))
            for name in ("lagged", "same_day")
        )
        return cls(lagged, same_day, arrays["seldom"], arrays.get("pending"))


def simultaneous(series: int) -> Timing:
    """The timing of series that are all priced at once."""
    return Timing(Response.none(series), Response.none(series), np.zeros(series, bool))


def _lagged(daily: np.ndarray, spans: np.ndarray, usable: np.ndarray) -> Response:
    """That of the `usable` series to each other, among all the series."""
    if usable.sum() < 2:
        return Response.none(len(usable))
    own = closing_times.estimate(daily[:, usable], spans[:, usable])
    means, weights = np.zeros(len(usable)), np.zeros((len(own.weights), len(usable)))
    slopes = np.zeros(weights.T.shape)
    means[usable], weights[:, usable], slopes[usable] = own
    return Response(means, weights, slopes)


def learn(frame: pd.DataFrame, trades: trading.Trades) -> tuple[Timing, list[str]]:
    """The timing of a panel of log returns, and notes of what was found."""
    returns = frame.to_numpy()
    daily = trades.daily(returns)
    notes = []
    seldom = infrequent.which(daily, trades.spans)
    lagged = _lagged(daily, trades.spans, ~seldom)
    timing = simultaneous(len(seldom))._replace(lagged=lagged).through(returns, trades)
    if timing.pending is not None:
        notes.append(closing_times.describe(lagged, timing.pending, daily, list(frame.columns)))
    if seldom.any() and not seldom.all():
        same_day = infrequent.estimate(timing.shocks(returns, trades), trades.spans, seldom)
        timing = timing._replace(same_day=same_day, seldom=seldom)
        notes.append(
            f"Many returns of {listed(frame.columns[seldom])} cover several days. Each was brought "
            "to one day, through the other series' moves over the days that it covers."
        )
    return timing, notes
