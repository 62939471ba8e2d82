"""Telling prices, returns and uniforms apart, and turning them into decimal log returns."""

import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import listed
from jaxcop.data import levels, vocabulary
from jaxcop.data.settings import DataSettings
from jaxcop.data.table import Table

_SAMPLE_SERIES = 40
_FEWEST_TO_JUDGE = 20
# Standard deviations of returns: no asset's is above the second in decimals, and few are under the
# first in percent.
_SURELY_DECIMAL = 0.15
_SURELY_PERCENT = 0.3
_WORDS = {
    "prices": "prices",
    "returns": "simple returns",
    "log-returns": "log returns",
    "uniforms": "uniforms",
}
_IMPOSSIBLE: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "prices": (
        lambda values: values <= 0,
        "but a price must be positive. If that marks a missing value, add it to data.missing; "
        "if these are returns, set data.kind.",
    ),
    "returns": (
        lambda values: values <= -1,
        (
            "but a simple return must be above -100%. Check data.percent and data.kind; if it "
            "marks a missing value, add it to data.missing."
        ),
    ),
    "log-returns": (lambda values: np.zeros(values.shape, bool), ""),
    "uniforms": (lambda values: (values < 0) | (values > 1), "but a uniform must lie from 0 to 1."),
}


class Meaning(NamedTuple):
    """What a table's numbers are."""

    kind: str
    percent: bool


def _says(table: Table, *words: str) -> bool:
    return bool(set(re.findall(r"[a-z]+|%", table.wording.lower())) & set(words))


def _is_simple(table: Table) -> bool:
    """Whether the field is one that CRSP or CSMAR defines as a simple return."""
    return vocabulary.key(table.field) in vocabulary.SIMPLE_RETURN


def _family(table: Table, sample: pd.DataFrame) -> str:
    """`prices`, `uniforms` or `returns`. A few bad values do not change the answer."""
    if _is_simple(table) and sample.median().median() < 0.25:
        return "returns"
    count = sample.count()
    signed = ((sample < 0).sum() > 0.15 * count) & ((sample < 0).sum() > (count >= 8))
    signed &= -sample.min() > 0.3 * sample.median()
    drifting = (sample.diff().abs().median() < 0.5 * (sample - sample.median()).abs().median()) | (
        sample.nunique() < 3
    )
    if signed.any() or table.percent_signs:
        prices = ~signed & drifting & (sample.median() > 2) & (count >= _FEWEST_TO_JUDGE)
        if prices.any() and not table.percent_signs:
            raise table.log.error(
                f"{listed(prices.index[prices], 3)} look like prices, but "
                f"{listed(signed.index[signed], 3)} often go below zero like returns. Choose "
                "those of one kind with data.columns, or put each kind in a file of its own. If "
                "they are all of one kind, set data.kind."
            )
        return "returns"
    if count.max() < _FEWEST_TO_JUDGE or drifting.mean() >= 0.5 or sample.median().median() > 2:
        return "prices"
    if (
        ((sample <= 1).sum() >= 0.9 * count).all()
        and 0.3 < sample.mean().median() < 0.7
        and sample.std().median() > 0.2
    ):
        return "uniforms"
    if count.max() < 5 * _FEWEST_TO_JUDGE and abs(sample.median().median() - 1) > 0.02:
        return "prices"
    raise table.log.error(
        "its values are positive, but neither drift like prices nor spread like uniforms. Say what "
        "they are with data.kind. (From gross returns, subtract 1.)"
    )


def _in_percent(table: Table, sample: pd.DataFrame) -> bool:
    # Neither a few wild values nor many zeros may decide this.
    spread = np.minimum(sample.std(), sample.abs().quantile(0.9)).median()
    said = _says(table, "pct", "percent", "%")
    if _is_simple(table) and not (said or table.percent_signs) and spread > _SURELY_DECIMAL:
        # Small firms' monthly returns spread this widely in decimals, but never pass -1.
        return bool(spread >= _SURELY_PERCENT and (spread > 1 or sample.min().min() < -1))
    if table.percent_signs or spread >= _SURELY_PERCENT or (said and spread > _SURELY_DECIMAL / 2):
        return True
    if said:
        table.log.warn(
            "its wording suggests percent, but its values are as small as decimals. Check "
            "data.percent."
        )
    if spread > _SURELY_DECIMAL:
        raise table.log.error(
            f"its returns have a standard deviation of {spread:.2g}, which could be decimals or "
            "percent. Settle it with data.percent=true or data.percent=false."
        )
    return False


def _check_no_levels(table: Table, percent: bool) -> None:
    if names := levels.find(table.values / 100 if percent else table.values):
        raise table.log.error(
            "some of its values go below zero, so they are not all prices, but "
            f"{listed(names, 3)} have an autocorrelation near 1, so they are levels and not "
            "returns. Choose the prices with data.columns. A yield or a spread that crosses zero "
            "has no return: give its changes in decimals, in a file of their own. If these are "
            "returns, set data.kind."
        )


def meaning(table: Table, settings: DataSettings) -> Meaning:
    """What the settings say the values are or, where they are silent, what the values look like."""
    values = table.values
    sample = values.iloc[:, :: max(1, values.shape[1] // _SAMPLE_SERIES)].dropna(axis=1, how="all")
    sample = sample.where(np.isfinite(sample))
    kind: str = settings.kind
    percent = settings.percent
    # A series with no two days in a row has no median change.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if kind == "auto":
            kind = "prices" if sample.empty else _family(table, sample)
        guessed_returns = settings.kind == "auto" and kind == "returns"
        if guessed_returns:  # a level's spread says nothing of the unit of returns
            sample = sample.loc[:, ~levels.persistent(sample)]
        if percent is None and kind.endswith("returns"):
            percent = _in_percent(table, sample)
    if percent is None:
        percent = kind == "uniforms" and table.percent_signs
    if guessed_returns:
        _check_no_levels(table, percent)
        simple = percent or _says(table, "simple", "pct") or _is_simple(table)
        if not simple or _says(table, "log", "logret", "logreturn", "logreturns"):
            kind = "log-returns"
    if kind == "prices" and percent and settings.kind == "auto":
        raise table.log.error(
            "data.percent is set, but the values look like prices. Say what they are with "
            "data.kind."
        )
    percent = percent and kind != "prices"
    unit = " in percent" if percent else " in decimals" if kind.endswith("returns") else ""
    open_ = ["data.kind"] if settings.kind == "auto" else []
    if settings.percent is None and unit:
        open_.append("data.percent")
    table.log.note(
        f"{'Assumed' if open_ else 'Read as'} {_WORDS[kind]}{unit}"
        + (f" ({', '.join(open_)})" if open_ else "")
    )
    return Meaning(kind, percent)


def is_certain(table: Table, meant: Meaning, stated: bool) -> bool:
    """Whether the log returns of a table are surely that, however large or steady they are.

    `stated` is whether the user has said both its kind and its unit.
    """
    return stated or meant.kind == "prices" or (_is_simple(table) and not meant.percent)


def checked_values(table: Table, meant: Meaning, in_range: np.ndarray) -> pd.DataFrame:
    """Prices, decimal log returns or uniforms.

    Impossible values are refused on the days `in_range`.
    """
    values = table.values.to_numpy() / 100 if meant.percent else table.values.to_numpy()
    impossible, why = _IMPOSSIBLE[meant.kind]
    if (bad := np.isinf(values) | impossible(values)).any():
        if (used := bad & in_range[:, None]).any():
            raise table.refuse(used, "which is not finite." if np.isinf(values[used][0]) else why)
        values = np.where(bad, np.nan, values)
    values = np.log1p(values) if meant.kind == "returns" else values
    return pd.DataFrame(values, table.values.index, table.values.columns, copy=False)


def log_returns(prices: pd.DataFrame) -> pd.DataFrame:
    """Each price against the series' own last one. A day with no price has no return."""
    values = prices.to_numpy()
    gappy = np.isnan(values).any(0)
    with np.errstate(over="ignore", divide="ignore"):
        ratio = values[1:] / values[:-1]
        ratio[:, gappy] = values[1:, gappy] / prices.loc[:, gappy].ffill().to_numpy()[:-1]
        returns = np.log(ratio, out=ratio)
    if np.isinf(returns).any():  # a ratio beyond the range of floats
        returns = np.log(values[1:]) - np.log(prices.ffill().to_numpy()[:-1])
    return pd.DataFrame(returns, prices.index[1:], prices.columns, copy=False)
