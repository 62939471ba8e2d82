"""The paths of a fitted model's loadings, correlations and tail dependence."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxcop.copulas.fitted import CopulaFit
from jaxcop.core import limits
from jaxcop.core.errors import InputError, shown, whole_number
from jaxcop.core.precision import float64
from jaxcop.model.fitted import FittedModel, days, flipped_scores, key_of, selector
from jaxcop.risk.bands import Side, band, by_band, check_share, labelled, sample_quantile_dependence

_SERIES_AT_ONCE = 16


def _paths_of(fit: FittedModel, next_day: bool) -> tuple[CopulaFit, pd.Index]:
    """The copula whose paths to take, and their days."""
    index = days(fit, next_day)
    if not next_day:
        return fit.copula, index
    return fit.copula.a_day_on(key_of(fit, "copula filter"), len(index) - 1), index


@float64
def loadings(
    fit: FittedModel,
    name: Side = None,
    *,
    factor: int = 1,
    coverage: float = 0.95,
    next_day: bool = False,
) -> pd.DataFrame:
    """The paths of the series' loadings, which are their correlations with a factor.

    Parameters
    ----------
    name : str, int or list of them, optional
        The series or groups. The default is every series.
    factor : int, default 1
        The factor's number, counted from 1.
    coverage : float, default 0.95
        The probability that the band holds.
    next_day : bool, default False
        Whether to add one more row: the forecast for the day after the last.

    Returns
    -------
    DataFrame
        A row for each date. The columns are (band, series), where the band is `estimate`, `lower`
        and `upper`.

    Raises
    ------
    InputError
        If the copula has no such factor.
    """
    chosen = selector(fit).one(name)
    copula, index = _paths_of(fit, next_day)
    parts = {}
    for start in range(0, len(chosen), _SERIES_AT_ONCE):
        series = chosen[start : start + _SERIES_AT_ONCE]
        paths = copula.loadings(series, whole_number("factor", factor) - 1)
        for column, draws in zip(series, np.moveaxis(paths, -1, 0), strict=True):
            parts[copula.names[column]] = band(draws, index, coverage)
    return labelled(by_band(parts), fit.approximate)


@float64
def correlation(
    fit: FittedModel,
    first: Side = None,
    second: Side = None,
    *,
    coverage: float = 0.95,
    next_day: bool = False,
) -> pd.DataFrame:
    """The path of the copula's correlation, averaged over the chosen pairs.

    Parameters
    ----------
    first, second : str, int or list of them, optional
        The series or groups on the two sides of the pairs. A group or a list alone means its own
        pairs, a series alone means it with every other, and neither means every pair.
    coverage : float, default 0.95
        The probability that the band holds.
    next_day : bool, default False
        Whether to add one more row: the forecast for the day after the last.

    Returns
    -------
    DataFrame
        `estimate` (the posterior mean), `lower` and `upper` by date.

    Examples
    --------
    >>> path = fit.correlation("A", "B")
    >>> path.shape, list(path.columns)
    ((500, 3), ['estimate', 'lower', 'upper'])

    The mean over every pair, with the forecast for the next day as its last row:

    >>> fit.correlation(next_day=True).shape
    (501, 3)
    """
    sides = selector(fit).two(first, second)
    copula, index = _paths_of(fit, next_day)
    return labelled(band(copula.correlation(*sides), index, coverage), fit.approximate)


def _distinct_pairs(fit: FittedModel, sides: Iterable[tuple[Side, Side]]) -> np.ndarray:
    """The (2, pairs) columns of the pairs that lie between the two sides of any entry."""
    chosen = np.zeros((len(fit.copula.names),) * 2, bool)
    find = selector(fit)
    for entry in sides:
        if isinstance(entry, str) or len(entry) != 2:
            raise InputError(f"Each of the pairs must be two names, not {shown(entry)}.")
        chosen[np.ix_(*find.two(*entry))] = True
    if not chosen.any():
        raise InputError("pairs must hold at least one pair.")
    return np.array(np.nonzero(np.triu(chosen | chosen.T, 1)))


@float64
def correlation_quantiles(
    fit: FittedModel,
    first: Side = None,
    second: Side = None,
    *,
    pairs: Iterable[tuple[Side, Side]] | None = None,
    quantiles: Sequence[float] = (0, 0.2, 0.5, 0.8, 1),
    next_day: bool = False,
) -> pd.DataFrame:
    """How pairs differ: each day's quantiles, across pairs, of their posterior mean correlations.

    Parameters
    ----------
    first, second : str, int or list of them, optional
        The series or groups on the two sides of the pairs. A group or a list alone means its own
        pairs, a series alone means it with every other, and neither means every pair.
    pairs : iterable of tuple, optional
        The pairs as a list of `(first, second)`, in place of those two arguments.
    quantiles : sequence of float, default (0, 0.2, 0.5, 0.8, 1)
        The quantiles, where 0 is the least correlated pair and 1 is the most.
    next_day : bool, default False
        Whether to add one more row: the forecast for the day after the last.

    Returns
    -------
    DataFrame
        A row for each date and a column for each quantile.
    """
    if pairs is not None and (first is not None or second is not None):
        raise InputError("Give either first and second, or pairs.")
    shares = [check_share("A quantile", q, -1e-12, 1 + 1e-12) for q in np.ravel(quantiles).tolist()]
    columns = _distinct_pairs(fit, [(first, second)] if pairs is None else pairs)
    series = np.unique(columns)
    copula, index = _paths_of(fit, next_day)
    limits.check_memory(
        16 * len(index) * len(series) ** 2, "Every pair's path", "Name a group or fewer series"
    )
    paths = copula.correlation_matrices(series)[:, *np.searchsorted(series, columns)]
    by_day = np.quantile(paths, shares, axis=1).T
    return pd.DataFrame(by_day, index, pd.Index(shares, name="quantile"), float)


@float64
def kendall_tau(
    fit: FittedModel,
    first: Side = None,
    second: Side = None,
    *,
    coverage: float = 0.95,
    next_day: bool = False,
) -> pd.DataFrame:
    """The path of Kendall's tau, the rank correlation that the copula implies.

    Over several pairs it is taken at their mean correlation. A factor copula that is not Gaussian
    needs one group or series on each side.

    Parameters
    ----------
    first, second : str, int or list of them, optional
        The series or groups on the two sides of the pairs. A group or a list alone means its own
        pairs, a series alone means it with every other, and neither means every pair.
    coverage : float, default 0.95
        The probability that the band holds.
    next_day : bool, default False
        Whether to add one more row: the forecast for the day after the last.

    Returns
    -------
    DataFrame
        `estimate`, `lower` and `upper` by date.
    """
    sides = selector(fit).two(first, second)
    copula, index = _paths_of(fit, next_day)
    return labelled(band(copula.kendall_tau(*sides), index, coverage), fit.approximate)


def _tails(
    copula: CopulaFit, sides: tuple[np.ndarray, np.ndarray], quantile: float
) -> dict[str, np.ndarray]:
    share = 0.0 if quantile == 0 else check_share("quantile", quantile, 0.99e-4, 0.5)
    paths = copula.tail_dependence(*sides, share)
    return dict(zip(("lower_tail", "upper_tail"), paths, strict=True))


@float64
def tail_dependence(
    fit: FittedModel,
    first: Side = None,
    second: Side = None,
    *,
    quantile: float = 0.005,
    coverage: float = 0.95,
    next_day: bool = False,
) -> pd.DataFrame:
    """The paths of the probability that one series is in its tail, given that the other is.

    Over several pairs it is taken at their mean correlation. A factor copula that is not Gaussian
    needs one group or series on each side.

    Parameters
    ----------
    first, second : str, int or list of them, optional
        The series or groups on the two sides of the pairs. A group or a list alone means its own
        pairs, a series alone means it with every other, and neither means every pair.
    quantile : float, default 0.005
        The probability of each tail, from 0.0001 to below 0.5. With 0 the result is the limit as
        the tail shrinks, which skewed families do not give.
    coverage : float, default 0.95
        The probability that the band holds.
    next_day : bool, default False
        Whether to add one more row: the forecast for the day after the last.

    Returns
    -------
    DataFrame
        A row for each date. The columns are (tail, band), where the tail is `lower_tail` or
        `upper_tail`, and the band is `estimate`, `lower` and `upper`.
    """
    sides = selector(fit).two(first, second)
    copula, index = _paths_of(fit, next_day)
    tails = _tails(copula, sides, quantile)
    bands = {tail: band(draws, index, coverage) for tail, draws in tails.items()}
    return labelled(pd.concat(bands, axis=1), fit.approximate)


@float64
def tail_dependence_by_group(
    fit: FittedModel, *, quantile: float = 0.005, coverage: float = 0.95
) -> pd.DataFrame:
    """The `tail_dependence` within each group of two series or more, averaged over time.

    Parameters
    ----------
    quantile : float, default 0.005
        The probability of each tail, as for `tail_dependence`.
    coverage : float, default 0.95
        The probability that the band holds.

    Returns
    -------
    DataFrame
        A row for each group, with the (tail, band) columns of `tail_dependence`.

    Raises
    ------
    InputError
        If no group has two series.
    """
    groups = {label: members for label, members in selector(fit).groups.items() if len(members) > 1}
    if not groups:
        raise InputError("No group has two series. Use tail_dependence on a pair.")
    tails = [_tails(fit.copula, (members, members), quantile) for members in groups.values()]
    means = {tail: np.stack([one[tail].mean(1) for one in tails], 1) for tail in tails[0]}
    index = pd.Index(list(groups), name="group")
    bands = {tail: band(draws, index, coverage) for tail, draws in means.items()}
    return labelled(pd.concat(bands, axis=1), fit.approximate)


@float64
def quantile_dependence(
    fit: FittedModel,
    first: Side = None,
    second: Side = None,
    *,
    quantiles: Sequence[float] = (0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4),
    coverage: float = 0.95,
) -> pd.DataFrame:
    """The model's dependence in the tails beside the sample's, as a check of the copula.

    The measure is the probability that one series is in its tail, given that the other is.

    Parameters
    ----------
    first, second : str, int or list of them, optional
        The series or groups on the two sides of the pairs. A group or a list alone means its own
        pairs, a series alone means it with every other, and neither means every pair.
    quantiles : sequence of float, default (0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4)
        The probabilities of the tails, from 0.0001 to below 0.5.
    coverage : float, default 0.95
        The probability that the band holds.

    Returns
    -------
    DataFrame
        A row for each `tail` (`"lower"` or `"upper"`) and `quantile`. `model` is the model's mean
        over time, and `sample` is the figure from the ranks of the uniforms, with a bootstrap band
        from `lower` to `upper`.
    """
    sides = selector(fit).two(first, second)
    shares = [check_share("A quantile", q, 0.99e-4, 0.5) for q in quantiles]
    scores = flipped_scores(fit)
    rows = sample_quantile_dependence(scores, *sides, shares, coverage)
    model = np.array([fit.copula.tail_dependence(*sides, share).mean((1, 2)) for share in shares])
    return rows.assign(model=model.T.ravel())[["model", *rows.columns]]
