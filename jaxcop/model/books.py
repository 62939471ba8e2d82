"""The risk of several books over several horizons, from one simulation."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Number
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, collected, warn, whole_number
from jaxcop.data.holdings import Holdings
from jaxcop.model.fitted import FittedModel, need_margins
from jaxcop.model.forecasting import forecast, holds_factors
from jaxcop.risk import optimum
from jaxcop.risk.days import Kind
from jaxcop.risk.scenarios import Scenarios
from jaxcop.risk.weights import Weights, is_money

Books: TypeAlias = Mapping[str, Weights] | Sequence[Weights] | Weights
"""Portfolios by name or in a list, or one portfolio."""


class Case(NamedTuple):
    """One book over one horizon. `alone` says that there is no other book."""

    book: str
    weights: Weights
    scenarios: Scenarios
    alone: bool

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Make an error or a warning about one of several books say which."""
        prefix = "" if self.alone else f"Book {self.book}: "
        try:
            with collected() as messages:
                yield
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None
        for message in messages:
            warn(prefix + message)

    def labelled(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A table of its figures with its `book` and their `unit`, to be joined to others'."""
        labelled = rows.assign(book=self.book, unit="money" if is_money(rows) else "decimal")
        labelled.attrs = {}
        return labelled


def _is_portfolio(value: object) -> bool:
    """Whether an entry is a book, and not one asset's weight."""
    return not isinstance(value, Number | np.generic)


def _name(weights: Weights, otherwise: str) -> str:
    if isinstance(weights, str | os.PathLike):
        return Path(weights).stem
    return "equal" if weights is None else otherwise


def distinct(books: Sequence[tuple[str, Weights]]) -> dict[str, Weights]:
    """The books by name, which no two may share."""
    names = [name for name, _ in books]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(
            f"Two books are called {name!r}. Name them, in a dict or as --weights NAME=FILE."
        )
    return dict(books)


def by_name(books: Books) -> dict[str, Weights]:
    """A file is called by its stem, and any other book that has no name by its place."""
    if isinstance(books, Mapping | list | tuple) and not books:
        raise InputError("There is no book. Give at least one, or None for equal weights.")
    if isinstance(books, Mapping) and not isinstance(books, Holdings):
        if all(map(_is_portfolio, books.values())):
            return distinct([(str(name), book) for name, book in books.items()])
    elif isinstance(books, list | tuple) and all(map(_is_portfolio, books)):
        return distinct([(_name(one, f"book {i}"), one) for i, one in enumerate(books, 1)])
    return {_name(books, "portfolio"): books}


def cases(
    fit: FittedModel, books: Books, horizons: int | Sequence[int], draws: int, seed: int
) -> list[Case]:
    """Each book over each horizon. Shorter horizons are the first days of the longest.

    The books that hold an observed factor share a forecast of their own, which includes those.
    """
    need_margins(fit, "risk")
    each = [whole_number("horizon", one) for one in dict.fromkeys(np.ravel(horizons).tolist())]
    if not each:
        raise InputError("horizons must have at least one value.")
    named = {name: optimum.read(book) for name, book in by_name(books).items()}
    with_factors = {name: holds_factors(fit, book) for name, book in named.items()}
    forecasts = {}
    for factors in sorted(set(with_factors.values())):
        longest = forecast(fit, max(each), draws, seed, include_factors=factors)
        forecasts[factors] = [longest.first(days) for days in each]
    return [
        Case(name, book, scenarios, len(named) == 1)
        for name, book in named.items()
        for scenarios in forecasts[with_factors[name]]
    ]


def table(
    each: Sequence[Case],
    levels: float | Sequence[float],
    kind: Kind,
    intervals: bool,
    replay: int | None,
) -> pd.DataFrame:
    """`Scenarios.risk` of each case, with the `book` and the `unit` last."""
    tables = []
    with collected() as messages:  # a book's warning is the same at each horizon
        for case in each:
            with case.naming():
                rows = case.scenarios.risk(
                    case.weights, levels, kind=kind, intervals=intervals, replay=replay
                )
            tables.append(case.labelled(rows))
    for message in messages:
        warn(message)
    return pd.concat(tables, ignore_index=True)


def risk(
    fit: FittedModel,
    books: Books = None,
    horizons: int | Sequence[int] = 1,
    levels: float | Sequence[float] = (0.01, 0.05),
    *,
    draws: int = 20_000,
    seed: int = 0,
    kind: Kind = "simple",
    intervals: bool = True,
    replay: int | None = None,
) -> pd.DataFrame:
    """The risk of several books over several horizons, from one simulation.

    The shorter horizons are the first days of the longest one's scenarios.

    Parameters
    ----------
    books : dict, list or one portfolio, optional
        Portfolios by name or in a list, each in any form that `Scenarios.risk` takes. In a list, a
        file is called by its name without the suffix. The default is equal weights.
    horizons : int or sequence of int, default 1
        The numbers of days ahead.
    levels : float or sequence of float, default (0.01, 0.05)
        The tail probabilities, each at most 0.5.
    draws : int, default 20000
        The number of scenarios.
    seed : int, default 0
        The seed of the random numbers.
    kind : {"simple", "log"}, default "simple"
        Whether a book's return is the weighted sum of simple returns or of log returns.
    intervals : bool, default True
        Whether to work out 95% intervals.
    replay : int, optional
        The past days by which each book's figures are corrected, as for `Scenarios.risk`.

    Returns
    -------
    DataFrame
        A row for each `book`, `horizon` and `level`, with the columns of `Scenarios.risk`. `unit`
        is `"money"` for a book in money or in quantities, and `"decimal"` for weights.

    Examples
    --------
    >>> books = {"long": {"A": 6e6, "B": 4e6}, "pair": {"A": 1e6, "B": -1e6}}
    >>> table = fit.risk(books, horizons=[1, 3], levels=0.01, intervals=False, replay=0)
    >>> table[["book", "horizon", "unit"]].to_numpy().tolist()[:3]
    [['long', 1, 'money'], ['long', 3, 'money'], ['pair', 1, 'money']]
    """
    rows = table(cases(fit, books, horizons, draws, seed), levels, kind, intervals, replay)
    return rows[["book", "unit", *rows.columns.drop(["book", "unit"])]]
