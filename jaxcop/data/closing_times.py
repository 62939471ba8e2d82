"""Markets that close hours apart, as a vector moving average (Burns, Engle and Mezrich, 1998).

A return is its own day's shock, plus its answer to the shocks that came after its market last
closed: r[t] = e[t] + M (e[t - 1] - mean). Until a series' next price, that answer is `pending`.
Closing times are not known, so M is learnt: a row is 0, or has slopes on a few markets.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxcop.core.errors import listed
from jaxcop.data import markets
from jaxcop.data.checks import DELISTED_AFTER
from jaxcop.data.markets import Response

# A bound on the chance that any market seems to lead another in a panel where none does.
_FALSE_ALARMS = 1e-4
# Liquid stocks lead others in their own market too, but with less of a partial correlation.
_LEAST_CORRELATION = 0.15
# Once some market is known to lead, this t ratio suffices for a series to follow, or for a term.
_LEAST_T = 3.0
_REGRESSIONS = 4
# Shocks can be recovered from returns only while every eigenvalue of M is inside the unit circle.
_LARGEST_ROOT = 0.9


def _over(top: np.ndarray, square: np.ndarray) -> np.ndarray:
    """`top` over the root of `square`, and 0 where there is no information."""
    return np.divide(top, np.sqrt(square.clip(0)), np.zeros(top.shape), where=square > 1e-6)


def _leads(
    moves: Float[np.ndarray, "days followers"], leaders: Float[np.ndarray, "days leaders"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(followers, leaders) evidence that yesterday's leader tells of today's follower.

    It is the size of their partial correlation given the follower's own yesterday; its t ratio,
    which allows for changing variance; and the t ratio by which the lead exceeds the reverse one.
    The last is near 0 for a trend that both share, and 0 for a reversal, as in a crisis, which
    takes back some of what the two did together. Missing moves are 0.
    """
    own, lagged = moves[:-1], leaders[:-1]
    size = (own**2).sum(0).clip(1e-12)
    residual = moves[1:] - own * (own * moves[1:]).sum(0) / size
    overlap = own.T @ lagged / size[:, None]
    product = residual.T @ lagged
    squares = residual**2
    variance = (
        squares.T @ lagged**2
        - 2 * overlap * ((squares * own).T @ lagged)
        + overlap**2 * (squares * own**2).sum(0)[:, None]
    )
    excess = moves[1:].T @ lagged - own.T @ leaders[1:]
    excess_variance = (
        (moves[1:] ** 2).T @ lagged**2
        + (own**2).T @ leaders[1:] ** 2
        - 2 * (moves[1:] * own).T @ (leaders[1:] * lagged)
    )
    t = np.abs(_over(product, variance))
    days = (moves[1:] != 0).T.astype(float) @ (lagged != 0)
    adds = product * (product + moves.T @ leaders) > 0
    return _over(t, days), t, np.where(adds, np.sign(product) * _over(excess, excess_variance), 0)


def _followers(standard: Float[np.ndarray, "days series"], signs: np.ndarray) -> dict[int, int]:
    """Each series that follows a market, and the market that leads it most clearly."""
    moves = markets.mean_moves(signs, standard, ~np.isnan(standard))
    correlation, t, one_way = _leads(moves, moves)
    overwhelming = t > -special.ndtri(_FALSE_ALARMS / t.size)
    clear = overwhelming & (correlation > _LEAST_CORRELATION) & (one_way > _LEAST_T)
    if not len(leaders := np.flatnonzero(clear.any(0))):
        return {}
    _, t, one_way = _leads(np.nan_to_num(standard), moves[:, leaders])
    t = np.where(one_way > _LEAST_T / 2, t, 0)
    return {int(i): int(leaders[t[i].argmax()]) for i in np.flatnonzero(t.max(1) > _LEAST_T)}


def _waiting(seen: Bool[np.ndarray, "days series"]) -> Bool[np.ndarray, "days series"]:
    """Where a series has no price but had one lately, so that what is pending waits for it."""
    rows = np.arange(len(seen))[:, None]
    latest = np.maximum.accumulate(np.where(seen, rows, -DELISTED_AFTER), 0)
    return ~seen & (rows - latest < DELISTED_AFTER)


def pending(
    response: Response,
    daily: Float[np.ndarray, "days series"],
    spans: Float[np.ndarray, "days series"],
    known: Float[np.ndarray, "earlier series"] | None = None,
) -> Float[np.ndarray, "days series"]:
    """What each series has yet to answer after each day. The first rows may be `known`.

    `daily` returns were divided by the root of their `spans`, and are NaN without a trade.
    """
    after = np.zeros(daily.shape)
    first = 0 if known is None else len(known)
    after[:first] = known if known is not None else 0
    seen = ~np.isnan(daily)
    waiting = _waiting(seen)
    before = after[first - 1] if first else np.zeros(daily.shape[1])
    for day in range(first, len(daily)):
        news = response.to(daily[day] - before / np.sqrt(spans[day]), seen[day])
        after[day] = before = np.where(waiting[day], before, 0) + news
    return after


def shocks(
    daily: Float[np.ndarray, "days series"],
    spans: Float[np.ndarray, "days series"],
    after: Float[np.ndarray, "days series"],
) -> Float[np.ndarray, "days series"]:
    """The returns less what was `pending` on the day before."""
    return daily - np.pad(after[:-1], ((1, 0), (0, 0))) / np.sqrt(spans)


def _regression(
    totals: Float[np.ndarray, "days markets"],
    centred: Float[np.ndarray, " days"],
    spans: Float[np.ndarray, " days"],
    sd: Float[np.ndarray, " days"],
) -> tuple[np.ndarray, np.ndarray]:
    """The markets' moves between a series' prices and its next return, weighted by its `sd`.

    `totals` are the sums of the moves before each day.
    """
    priced = np.flatnonzero(~np.isnan(centred))
    soon = np.diff(priced) <= DELISTED_AFTER
    rows, previous = priced[1:][soon], priced[:-1][soon]
    scale = sd[rows] * np.sqrt(spans[rows])
    return (totals[rows] - totals[previous]) / scale[:, None], centred[rows] / sd[rows]


def _totals(response: Response, returns: np.ndarray) -> np.ndarray:
    moves = response.moves(returns, ~np.isnan(returns))
    return np.cumsum(moves, 0) - moves


def _invertible(response: Response) -> Response:
    members = (response.weights != 0).sum(1, keepdims=True)
    root = np.abs(np.linalg.eigvals(response.weights / members @ response.slopes)).max()
    if root <= _LARGEST_ROOT:
        return response
    return response._replace(slopes=response.slopes * _LARGEST_ROOT / root)


def estimate(
    daily: Float[np.ndarray, "days series"], spans: Float[np.ndarray, "days series"]
) -> Response:
    """M, which has no market unless the evidence of a lead is overwhelming.

    The slopes are those of weighted least squares on the lagged shocks, which start as the returns
    and are then worked out again from the slopes (Hannan and Rissanen, 1982).
    """
    standard = markets.standardised(daily)
    signs = markets.clusters(standard)
    if not (followers := _followers(standard, signs)):
        return Response.none(daily.shape[1])
    response = Response.to_be_fitted(daily, signs)
    centred = daily - response.means
    own = np.stack([centred, spans, markets.local_sd(centred)]).T  # (series, days, 3)
    totals = _totals(response, daily)
    for series, leader in followers.items():
        regressors, target = _regression(totals, *own[series].T)
        response.slopes[
            series, markets.forward_selection(regressors, target, _LEAST_T, [leader])
        ] = 1
    response = response.pruned()
    terms = response.slopes != 0
    recovered = daily
    for _ in range(_REGRESSIONS):
        totals = _totals(response, recovered)
        slopes = np.zeros(terms.shape)
        for series in followers:
            problem = _regression(totals[:, terms[series]], *own[series].T)
            slopes[series, terms[series]] = np.linalg.lstsq(*problem, rcond=None)[0]
        response = _invertible(response._replace(slopes=slopes))
        recovered = shocks(daily, spans, pending(response, daily, spans))
    return response


def describe(response: Response, after: np.ndarray, daily: np.ndarray, names: Sequence[str]) -> str:
    """A note of the series that follow, and of the one that follows most."""
    shares = after.var(0) / np.nanvar(daily, 0)
    order = [i for i in np.argsort(-shares) if response.slopes[i].any()]
    most = order[0]
    sizes = response.moves(daily, ~np.isnan(daily)).std(0) * np.abs(response.slopes[most])
    leaders = np.flatnonzero(response.weights[sizes.argmax()]).tolist()
    return (
        f"The returns of {listed(names[i] for i in order)} answer other series' moves of the day "
        "before, as when markets close hours apart, so their means now do too. That explains "
        f"{shares[most]:.0%} of the variance of {names[most]}, which follows "
        f"{listed((names[i] for i in leaders), 3)}. Set inference.synchronize=false to leave it "
        "out."
    )
