"""Telling an instrument's fields from the names of series, and choosing the field to read."""

import re
from collections.abc import Sequence

import numpy as np

from jaxcop.core.errors import listed, suggest
from jaxcop.data.log import Log
from jaxcop.data.settings import DataSettings
from jaxcop.data.vocabulary import ADJUSTED, CLOSE, FIELDS, MNEMONICS, PRICES, VALUE, key

_LONGEST_TICKER = 5
_BAR = r"(?P<field>(?:adj[._ ]?)?close|adjusted|open|high|low|volume)"
_FLATTENED = (
    re.compile(rf"(?P<name>.+?)[._ ]{_BAR}", re.IGNORECASE),
    re.compile(rf"{_BAR}[._ ](?P<name>.+)", re.IGNORECASE),
)
_JOINT = re.compile(r"[-._ :|(]+")
_CANDLE_FIELDS = ("open", "high", "low", "close")
# Their places: on most exchanges, on Coinbase and on KuCoin.
_CANDLE_ORDERS = ((0, 1, 2, 3), (2, 1, 0, 3), (0, 2, 3, 1))
_FEWEST_CANDLES = 5
# Vendors' errors, and settlement prices, put some opens and closes outside the day's range.
_MOST_OUTSIDE = 0.1


def are_fields(titles: Sequence[str]) -> bool:
    """Whether headers are an instrument's fields.

    OPEN, LOW and NAV are also tickers, so it takes a price and a majority of fields, or words that
    are no tickers.
    """
    keys = list(map(key, titles))
    known = [word for word in keys if word in FIELDS]
    if MNEMONICS.intersection(known):
        return True
    if len(known) > len(keys) / 2:
        quotes = {"bid", "ask"} <= set(known) or any(word.startswith("px") for word in known)
        return quotes or any(word in PRICES + VALUE for word in known)
    prices = [word for word in known if word in PRICES and _no_ticker(word, _LONGEST_TICKER - 1)]
    others = [word for word in known if word not in PRICES + VALUE]
    return bool(prices) and any(_no_ticker(word, _LONGEST_TICKER) for word in others)


def _no_ticker(word: str, longest: int) -> bool:
    return len(word) > longest or not word.isascii()


def only_fields(titles: Sequence[str]) -> bool:
    """Whether every title is a field, and they are not merely tickers such as LOW and NAV."""
    keys = list(map(key, titles))
    return (
        FIELDS.issuperset(keys)
        and are_fields(titles)
        and any(_no_ticker(word, _LONGEST_TICKER - 1) for word in keys)
    )


def choose(titles: Sequence[str], settings: DataSettings, log: Log) -> str:
    """The field to read: the one asked for, else the adjusted close, else the close."""
    by_key = {key(title): title for title in reversed(titles)}
    if settings.value is not None:
        if key(settings.value) not in by_key:
            hint = suggest(settings.value, titles)
            raise log.error(f"data.value names {settings.value!r}, which it lacks. {hint}")
        return by_key[key(settings.value)]
    if len(by_key) == 1:
        return titles[0]
    order = VALUE + PRICES if settings.kind in ("returns", "log-returns") else PRICES + VALUE
    chosen = next((by_key[word] for word in order if word in by_key), None)
    if chosen is None:
        raise log.error(
            f"which column holds the values is not clear ({listed(dict.fromkeys(titles))}). "
            "Name it with data.value."
        )
    plain = [by_key[word] for word in CLOSE if word in by_key and key(chosen) in ADJUSTED]
    said = f"adjusted close {chosen!r}, not {plain[0]!r}" if plain else repr(chosen)
    log.note(f"Read the {said} (data.value)")
    return chosen


def _split(title: str, field_first: bool) -> tuple[str, str] | None:
    """The longest known field at one end of a header, and the name that is left."""
    ends = [(title[: joint.start()], title[joint.end() :]) for joint in _JOINT.finditer(title)]
    pairs = ends[::-1] if field_first else [(after.rstrip(")"), before) for before, after in ends]
    return next(((field, name) for field, name in pairs if name and key(field) in FIELDS), None)


def flattened(titles: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """Each column's field and series, from headers such as AAPL.Close or `IBM US Equity PX_BID`."""
    if are_fields(titles):
        return None
    for pattern in _FLATTENED:
        matches = [match for title in titles if (match := pattern.fullmatch(title))]
        if len(matches) == len(titles):
            return [match["field"] for match in matches], [match["name"] for match in matches]
    for field_first in (False, True):
        if not _split(titles[0], field_first):
            continue
        pairs = [pair for title in titles if (pair := _split(title, field_first))]
        fields = [field for field, _ in pairs]
        names = [name for _, name in pairs]
        if len(set(names)) < len(names) == len(titles) and are_fields(fields):
            return fields, names
    return None


def are_times(values: np.ndarray) -> bool:
    """Whether numbers could be times of day, such as 0, 1600 or 173000."""
    values = values[np.isfinite(values)]
    return bool(
        ((values % 1 == 0) & (values >= 0) & (values <= 240_000) & (values % 100 < 60)).all()
    )


def candle_titles(values: np.ndarray, opened: np.ndarray) -> list[str] | None:
    """The first four columns' fields, if columns with no header are an exchange's candles (klines).

    `values` is (rows, columns) and `opened` (rows,) the Unix times before them, or NaN.
    """
    full = np.isfinite(values[:, :4]).all(1)
    if values.shape[1] < 4 or full.mean() <= 0.5:
        return None
    values = values[full]
    opened = opened[full]
    # Binance's sixth value is the candle's last instant.
    timed = values.shape[1] > 5 and bool(
        ((values[:, 5] > opened) & (values[:, 5] < 1.01 * opened)).all()
    )
    volume = values.shape[1] > 4 and bool(
        (values[:, 4] % 1 == 0).all() and (values[:, :4] % 1).any()
    )
    for order in _CANDLE_ORDERS:
        first, high, low, last = values[:, list(order)].T
        outside = (low > np.minimum(first, last)) | (high < np.maximum(first, last))
        if outside.mean() > _MOST_OUTSIDE:
            continue
        # Four assets may also keep their order, but not within a few days' moves of each other.
        spread = np.median(high - low)
        if len(values) >= _FEWEST_CANDLES:
            near = spread < 8 * np.abs(np.diff(last)).mean()
        else:
            near = volume
        if timed or (near and (last > 0).all() and spread < np.median(low) / 4):
            return [_CANDLE_FIELDS[order.index(i)] for i in range(4)]
    return None
