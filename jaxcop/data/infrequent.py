"""Series that are priced less often than the rest, such as weekly among daily ones.

A week's return over the root of five has a day's variance, but shares only a fifth of its news with
the other series' Friday. So it is split, as by Chow and Lin (1971), into the part that the other
series' moves explain and a residual. The day's return is then that day's own explained part, plus
the residual at a day's size.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcop.data import markets
from jaxcop.data.markets import Response


def which(
    daily: Float[np.ndarray, "days series"], spans: Float[np.ndarray, "days series"]
) -> Bool[np.ndarray, " series"]:
    """The series of whose returns over a quarter cover several days."""
    return 4 * (spans > 1).sum(0) > (~np.isnan(daily)).sum(0)


def _covered(
    moves: Float[np.ndarray, "days markets"], daily: Float[np.ndarray, " days"]
) -> tuple[Int[np.ndarray, " returns"], Float[np.ndarray, "returns markets"]]:
    """The rows of a series' returns after its first, and the markets' moves that each covers."""
    rows = np.flatnonzero(~np.isnan(daily))
    return rows[1:], np.diff(np.cumsum(moves, 0)[rows], axis=0)


def estimate(
    daily: Float[np.ndarray, "days series"],
    spans: Float[np.ndarray, "days series"],
    seldom: Bool[np.ndarray, " series"],
) -> Response:
    """The slopes of the `seldom` priced series on the same days' moves of markets of the others."""
    seen = ~np.isnan(daily)
    others = markets.clusters(markets.standardised(daily[:, ~seldom]))
    signs = np.zeros((len(others), len(seldom)))
    signs[:, ~seldom] = others
    response = Response.to_be_fitted(daily, signs)
    per_day = np.nansum(daily * np.sqrt(spans), 0) / spans.sum(0, where=seen)
    means = np.where(seldom, per_day, response.means)
    response = response._replace(means=means)
    moves = response.moves(daily, seen)
    # About the largest t ratio that so many markets would reach by chance.
    least_t = 1 + np.sqrt(2 * np.log(len(signs)))
    for series in np.flatnonzero(seldom):
        rows, covered = _covered(moves, daily[:, series])
        roots = np.sqrt(spans[rows, series])
        target = daily[rows, series] - means[series] * roots
        sd = markets.local_sd(target[:, None])[:, 0]
        regressors = covered / (roots * sd)[:, None]
        terms = markets.forward_selection(regressors, target / sd, least_t)
        slopes = np.linalg.lstsq(regressors[:, terms], target / sd, rcond=None)[0]
        response.slopes[series, terms] = slopes
    return response.pruned()


def last_days(
    response: Response,
    daily: Float[np.ndarray, "days series"],
    spans: Float[np.ndarray, "days series"],
    seldom: Bool[np.ndarray, " series"],
) -> Float[np.ndarray, "days series"]:
    """`daily`, with each return of several days of a `seldom` priced series as its last day's."""
    seen = ~np.isnan(daily)
    moves = response.moves(daily, seen)
    # A market that is shut on the day of a price gives its latest move, to keep the variance whole.
    latest = pd.DataFrame(moves).where(seen @ (response.weights != 0).T).ffill().fillna(0)
    days = daily.copy()
    for series in np.flatnonzero(seldom):
        roots = np.sqrt(spans[:, series])
        days[:, series] -= response.means[series] * (roots - 1)
        rows, covered = _covered(moves, daily[:, series])
        shift = (latest.to_numpy()[rows] - covered / roots[rows, None]) @ response.slopes[series]
        days[rows, series] += np.where(roots[rows] > 1, shift, 0)
    return days
