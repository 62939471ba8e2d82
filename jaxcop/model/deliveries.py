"""Taking a delivery of data into a fit: new days, late values and corrections."""

import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxcop.core.errors import collected, warn
from jaxcop.core.precision import float64
from jaxcop.data import checks, frames, overlap, panel, periods, prices, relabel
from jaxcop.data.covariates import as_table
from jaxcop.data.inputs import SourceRecord
from jaxcop.data.settings import DataSettings
from jaxcop.model import updating
from jaxcop.model.fitted import AnyFit, FittedModel, untraded
from jaxcop.model.prices import last_prices
from jaxcop.model.revisions import Filters
from jaxcop.model.specification import covariate_rows, covariate_values
from jaxcop.model.updating import Covariates

Path: TypeAlias = str | os.PathLike[str]
NewReturns: TypeAlias = pd.DataFrame | pd.Series | np.ndarray | Path | Sequence[Path]


class Taken(NamedTuple):
    """The fit after a delivery, which is the same object if nothing changed, and what did."""

    fit: FittedModel
    changes: overlap.Merged


def _fixed(fit: FittedModel) -> int:
    """How many of the first rows cannot change."""
    return min(fit.revisable.states, default=len(fit.history.data))


def _known_prices(fit: FittedModel) -> pd.DataFrame | None:
    """The prices that the run has kept from its files, on some of its days."""
    if fit.revisable.prices is not None:
        return fit.revisable.prices
    return prices.recorded(last_prices(fit), fit.history.data)


def _merged(
    fit: FittedModel, new_returns: NewReturns, revise: bool
) -> tuple[overlap.Merged, list[str]]:
    """The fit's data with the new, and the warnings about the delivery that the fit is to keep."""
    old = fit.history.data
    given = frames.to_pandas(new_returns)
    named = isinstance(given, pd.DataFrame) or isinstance(new_returns, pd.Series)
    frame = checks.as_frame(new_returns, one_day=True)
    frame = relabel.as_known(frame, fit.info["source"].get("labels", {}))
    named |= bool(untraded(fit)) and set(frame) == {*old, *untraded(fit)}  # as first given
    absent = old.columns.difference(frame.columns, sort=False) if named else []
    with collected() as messages:
        frame = overlap.placed(old, fit.history.with_its_columns(frame, named))
    checks.check_values(frame, uniforms=fit.margins is None)
    changes = overlap.merged(old, frame, _fixed(fit), revise, adds_up=fit.margins is not None)
    if len(absent) and changes.data.index[-1] > old.index[-1]:
        overlap.warn_of_absent(absent)
    return changes, messages


def _covariates(
    fit: FittedModel, data: pd.DataFrame, given: Covariates, revise: bool
) -> tuple[pd.DataFrame | None, int]:
    """The covariates of the days that can change, and the first row on which they have."""
    fixed, kept = _fixed(fit), fit.revisable.covariates
    days = data.iloc[fixed:]
    table, first = kept, len(data)
    if (new := as_table(given)) is not None:
        table = covariate_rows(new, days.index)
    if table is not None and kept is not None:
        table = table.combine_first(kept) if revise else kept.combine_first(table)
        differs = (table.reindex_like(kept) - kept).abs().gt(0).any(axis=1)
        first = int(data.index.get_loc(differs.idxmax())) if differs.any() else first
    if len(days):
        covariate_values(fit.model, days, table)  # refuses what is missing
    return table, first


def _filtered_again(
    fit: FittedModel, data: pd.DataFrame, first: int, covariates: pd.DataFrame | None
) -> FittedModel:
    """The fit with these data, which are its own before row `first`."""
    table = None if covariates is None else covariates.ffill()
    before = Filters(fit.margins, fit.copula)
    then = fit
    if first < len(fit.history.data):
        row = max(row for row in fit.revisable.states if row <= first)
        margins, copula = fit.revisable.states[row].filters(before)
        then = replace(fit, margins=margins, copula=copula, history=fit.history.until(row))
        if row < first:
            then = updating.filtered(then, data.iloc[row:first], table)
    now = updating.filtered(then, data.iloc[first:], table)
    states = fit.revisable.states_after(
        before, first, Filters(then.margins, then.copula), Filters(now.margins, now.copula)
    )
    return replace(now, revisable=fit.revisable._replace(states=states, covariates=covariates))


def _with_prices(
    fit: FittedModel, earlier: FittedModel, given: pd.DataFrame | None, revise: bool
) -> FittedModel:
    """The fit with the prices that it had as `earlier`, and those that it has been `given`."""
    data, kept = fit.history.data, _known_prices(earlier)
    open_days = data.iloc[_fixed(earlier) :]
    if given is not None and not isinstance(given.index, pd.DatetimeIndex):
        given = given.ffill().iloc[-1:].set_axis(data.index[-1:])
    if kept is not None:  # returns that came without prices move those from their day on
        old = earlier.history.data.iloc[_fixed(earlier) :].reindex_like(open_days)
        moved = (open_days.fillna(0) != old.fillna(0)).cummax()
        moved.loc[:, moved.columns.isin([] if given is None else given.columns)] = False
        kept = kept.mask(moved.reindex(kept.index, fill_value=False))
    if given is not None:
        given = given.reindex_like(open_days).where(open_days.notna())
        if kept is not None:
            given = given.combine_first(kept) if revise else kept.combine_first(given)
        kept = given[data.columns]
    if kept is None or (kept := kept.dropna(how="all")).empty:
        return fit
    last = {"last_date": checks.day_text(data.index[-1]), "last_prices": prices.last(kept, data)}
    return replace(
        fit,
        info={**fit.info, "source": fit.info["source"] | last},
        revisable=fit.revisable._replace(prices=kept),
    )


@float64
def take(
    fit: FittedModel, new: NewReturns | panel.Reading, covariates: Covariates, revise: bool
) -> Taken:
    """`update`, by returns in memory or by what `read` has made of files."""
    reading = new if isinstance(new, panel.Reading) else None
    if reading and reading.returns.empty:
        return Taken(fit, overlap.Merged.unchanged(fit.history.data))
    changes, messages = _merged(fit, new.returns if isinstance(new, panel.Reading) else new, revise)
    for message in messages:
        warn(message)
    table, first = _covariates(fit, changes.data, covariates, revise)
    first = min(first, changes.first)
    changes = changes._replace(first=first)
    if first == len(changes.data):
        return Taken(fit, changes)
    later = updating.checked_again(_filtered_again(fit, changes.data, first, table), first)
    info = updating.info_with(later, [*messages, *(reading.warnings if reading else ())])
    if reading:
        info["source"] = _source_after(info["source"], reading.source)
    given = reading.prices if reading else None
    return Taken(_with_prices(replace(later, info=info), fit, given, revise), changes)


def _source_after(source: SourceRecord, later: SourceRecord) -> SourceRecord:
    """A run's record, with the names and any encoding of later files."""
    source = source.copy()
    if encoding := later["settings"].get("encoding"):
        source["settings"] = source.get("settings", {}) | {"encoding": encoding}
    if "labels" in later:
        source["labels"] = later["labels"]
    return source


def read(
    fit: FittedModel, files: Sequence[Path], settings: DataSettings, revise: bool
) -> panel.Reading:
    """Read files as the run's first were read, except for the `settings` that are set."""
    source: SourceRecord = fit.info["source"].copy()
    if period := periods.period_of([fit.history.data]):  # a fit made in Python has not recorded it
        source["period"] = period.name
    source["last_date"] = checks.day_text(fit.history.data.index[-1])
    earlier = panel.Earlier(source, fit.history.data, _known_prices(fit), revise)
    given = settings.model_dump(exclude_unset=True)
    return panel.read(list(files), DataSettings(**source.get("settings", {}) | given), earlier)


def _files(new: NewReturns) -> list[Path]:
    """The paths, if that is what was given."""
    items = list(new) if isinstance(new, list | tuple) else [new]
    paths: list[Path] = [item for item in items if isinstance(item, str | os.PathLike)]
    return paths if len(paths) == len(items) else []


def update(
    fit: AnyFit, new_returns: NewReturns, *, covariates: Covariates = None, revise: bool = False
) -> AnyFit:
    """Check and filter new days, and values that come late for days of earlier updates.

    Volatilities and correlations move on through the days, but nothing is re-estimated. The result
    does not depend on the order in which values come, or on how they are split between calls.

    Parameters
    ----------
    new_returns : DataFrame, Series, array, path or list of paths
        Decimal log returns of the fit's series (uniforms, for a fit without margins). A Series or a
        vector is one day. Values that the fit has already seen are skipped, and a series that is
        absent is missing until it is given. Files, of prices too, are read as by `jaxcop update`.
    covariates : DataFrame or path, optional
        The covariates of the new days, by date, if the margins or the copula name any.
    revise : bool, default False
        Whether values replace those that earlier updates gave for the same days. Without it, such
        a difference is an error.

    Returns
    -------
    Fit
        A fit that has seen these values too, and keeps any warnings about them. If none is new, it
        is the same fit.

    Raises
    ------
    InputError
        If the data fail their checks, differ from the fit's without `revise`, or would change the
        fitted sample, which takes a new fit.

    Examples
    --------
    >>> later = fit.update(returns.iloc[500:])
    >>> len(fit.returns), len(later.returns)
    (500, 520)
    >>> later.update(returns.iloc[500:]) is later
    True
    """
    if not (files := _files(new_returns)):
        return cast(AnyFit, take(fit, new_returns, covariates, revise).fit)
    reading = read(fit, files, DataSettings(), revise)
    print(*reading.notes, sep="\n", file=sys.stderr)
    for message in reading.warnings:
        warn(message)
    return cast(AnyFit, take(fit, reading, covariates, revise).fit)
