"""The paths of a fitted model's loadings, correlations and tail dependence."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, whole_number
from jaxcop.core.precision import float64
from jaxcop.model.fitted import FittedModel, Name, selector
from jaxcop.risk.bands import band, check_share, labelled, sample_quantile_dependence
from jaxcop.risk.simulator import signs

_SERIES_AT_ONCE = 16


def _text(name: Name | None) -> str | None:
    return None if name is None else str(name)


def _sides(
    fit: FittedModel, first: Name | None, second: Name | None
) -> tuple[np.ndarray, np.ndarray]:
    return selector(fit).two(_text(first), _text(second))


@float64
def loadings(
    fit: FittedModel, name: Name | None = None, *, factor: int = 1, coverage: float = 0.95
) -> pd.DataFrame:
    """The paths of a series', a group's or all loadings on a factor; columns are (band, series)."""
    chosen = selector(fit).one(_text(name))
    parts = {}
    for start in range(0, len(chosen), _SERIES_AT_ONCE):
        series = chosen[start : start + _SERIES_AT_ONCE]
        for column, draws in zip(
            series,
            np.moveaxis(fit.copula.loadings(series, whole_number("factor", factor) - 1), -1, 0),
            strict=True,
        ):
            parts[fit.copula.names[column]] = band(draws, fit.history.data.index, coverage)
    table = pd.concat(parts, axis=1).swaplevel(axis=1)
    columns = [(part, name) for part in table.columns.unique(0) for name in parts]
    return labelled(table[columns], fit.approximate)


@float64
def correlation(
    fit: FittedModel,
    first: Name | None = None,
    second: Name | None = None,
    *,
    coverage: float = 0.95,
) -> pd.DataFrame:
    """The path of the copula's correlation."""
    draws = fit.copula.correlation(*_sides(fit, first, second))
    return labelled(band(draws, fit.history.data.index, coverage), fit.approximate)


@float64
def kendall_tau(
    fit: FittedModel,
    first: Name | None = None,
    second: Name | None = None,
    *,
    coverage: float = 0.95,
) -> pd.DataFrame:
    """The path of Kendall's tau."""
    draws = fit.copula.kendall_tau(*_sides(fit, first, second))
    return labelled(band(draws, fit.history.data.index, coverage), fit.approximate)


def _tails(
    fit: FittedModel, sides: tuple[np.ndarray, np.ndarray], quantile: float
) -> dict[str, np.ndarray]:
    share = 0.0 if quantile == 0 else check_share("quantile", quantile, 0.99e-4, 0.5)
    paths = fit.copula.tail_dependence(*sides, share)
    return dict(zip(("lower_tail", "upper_tail"), paths, strict=True))


@float64
def tail_dependence(
    fit: FittedModel,
    first: Name | None = None,
    second: Name | None = None,
    *,
    quantile: float = 0.005,
    coverage: float = 0.95,
) -> pd.DataFrame:
    """The paths of P(one is in its tail | the other is); columns are (tail, band).

    `quantile=0` is the limit.
    """
    tails = _tails(fit, _sides(fit, first, second), quantile)
    index = fit.history.data.index
    bands = {tail: band(draws, index, coverage) for tail, draws in tails.items()}
    return labelled(pd.concat(bands, axis=1), fit.approximate)


@float64
def tail_dependence_by_group(
    fit: FittedModel, *, quantile: float = 0.005, coverage: float = 0.95
) -> pd.DataFrame:
    """Tail dependence within each group of two series or more, averaged over time."""
    groups = {label: members for label, members in selector(fit).groups.items() if len(members) > 1}
    if not groups:
        raise InputError("No group has two series. Use tail_dependence on a pair.")
    tails = [_tails(fit, (members, members), quantile) for members in groups.values()]
    means = {tail: np.stack([one[tail].mean(1) for one in tails], 1) for tail in tails[0]}
    index = pd.Index(list(groups), name="group")
    bands = {tail: band(draws, index, coverage) for tail, draws in means.items()}
    return labelled(pd.concat(bands, axis=1), fit.approximate)


@float64
def quantile_dependence(
    fit: FittedModel,
    first: Name | None = None,
    second: Name | None = None,
    *,
    quantiles: Sequence[float] = (0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4),
    coverage: float = 0.95,
) -> pd.DataFrame:
    """P(one is in its tail | the other is), by tail and quantile: the `model`'s mean over time, and
    the `sample`'s with a bootstrap band.
    """
    sides = _sides(fit, first, second)
    shares = [check_share("A quantile", q, 0.99e-4, 0.5) for q in quantiles]
    scores = fit.history.filtered.scores * signs(fit.copula.names, fit.model.flip)
    rows = sample_quantile_dependence(scores, *sides, shares, coverage)
    model = np.array([fit.copula.tail_dependence(*sides, share).mean((1, 2)) for share in shares])
    return rows.assign(model=model.T.ravel())[["model", *rows.columns]]
