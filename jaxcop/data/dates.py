"""Dates as people write them, and the trading date of a time stamp."""

import calendar
import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data.log import Log
from jaxcop.data.numbers import Cell, tidy, whole
from jaxcop.data.settings import DataSettings

# English, German, French, Spanish, Italian, Dutch and Portuguese, without accents.
_MONTH_NAMES = (
    "january januar janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_WEEKDAY = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|\bde\b|\bof\b|(?<=\d)(?:st|nd|rd|th)\b"
)
_TIME = re.compile(
    r"(?:[ ,]+|t)(\d{1,2}):(\d{2})(?::(\d{2})(?:[.,]\d+)?)?\s*([ap]m)?\s*"
    r"(z|(?:utc|gmt)?\s?[-+]\d{1,2}(?::?\d{2})?|[a-z]{2,5}|[a-z]+/[a-z_]+)?$"
)
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
_DECIMAL = re.compile(r"-?\d+\.\d+")
_TOKENS = re.compile(r"\d+|[a-z]+")
_SHAPE = re.compile(r"[\da-z]+(?:[-/., \u5e74\u6708]+[\da-z]+){0,2}[.\u65e5\u6708]?")
_EXCEL_EPOCH = datetime.datetime(1899, 12, 30)
_ORDERS = {"ymd": (0, 1, 2), "dmy": (2, 1, 0), "mdy": (2, 0, 1)}
_YEARS = range(1700, 2200)
_DATENUMS = (657_438, 803_535)  # MATLAB's days of 1800 and 2200
_DATENUM_SHIFT = 366  # from Python's ordinals
_KOREAN = str.maketrans("\ub144\uc6d4\uc77c", "\u5e74\u6708\u65e5")


class Stamp(NamedTuple):
    """A cell's date under each order of its fields that is valid, its time of day and its zone."""

    days: dict[str, datetime.date]
    seconds: int = 0
    offset: int | None = None
    """Seconds east of UTC, if the cell says."""


def full_year(year: str) -> int:
    """A two-digit year is the latest that is not in the future."""
    if len(year) != 2:
        return int(year)
    return int(year) + (2000 if 2000 + int(year) <= datetime.date.today().year + 1 else 1900)


def _date(year: str, month: str | int, day: str | int | None) -> datetime.date | None:
    """With no day, the month's last."""
    full = full_year(year)
    try:
        first = datetime.date(full, int(month), 1 if day is None else int(day))
    except (ValueError, OverflowError):
        return None
    if full not in _YEARS or len(year) == 3:
        return None
    return (
        first if day is not None else first.replace(day=calendar.monthrange(full, first.month)[1])
    )


def _readings(text: str) -> dict[str, datetime.date | None]:
    if quarter := re.fullmatch(r"(\d{4})[- ]?([qm])(\d{1,2})", text):
        return {"": _date(quarter[1], int(quarter[3]) * (3 if quarter[2] == "q" else 1), None)}
    parts = _TOKENS.findall(text) if _SHAPE.fullmatch(text) else []
    digits = [p for p in parts if p.isdigit()]
    words = [p for p in parts if not p.isdigit()]
    if words:
        if len(words) > 1 or words[0] not in _MONTHS or len(digits) not in (1, 2):
            return {}
        if len(digits) == 1:
            return {"": _date(digits[0], _MONTHS[words[0]], None)}
        year, day = digits if len(digits[0]) == 4 else digits[::-1]
        return {"": _date(year, _MONTHS[words[0]], day)}
    if len(digits) == 1 and len(text) in (6, 8):
        return {"": _date(text[:4], text[4:6], text[6:] or None)}
    if len(digits) == 2 and max(map(len, digits)) == 4 and not re.search("[.,]", text):
        year, month = sorted(digits, key=len)[::-1]
        return {"": _date(year, month, None)}
    if len(digits) != 3 or "," in text:
        return {}
    if len(digits[0]) == 4:
        return {"": _date(*digits)}
    return {order: _date(*(digits[i] for i in where)) for order, where in _ORDERS.items()}


def _from_datetime(value: datetime.datetime) -> Stamp:
    offset = value.utcoffset()
    seconds = 3600 * value.hour + 60 * value.minute + value.second
    return Stamp(
        {"": value.date()}, seconds, None if offset is None else int(offset.total_seconds())
    )


def _from_number(number: float) -> Stamp | None:
    """An Excel serial day, a MATLAB datenum, or Unix time in seconds down to nanoseconds."""
    if _DATENUMS[0] <= number < _DATENUMS[1]:
        day = datetime.datetime.fromordinal(int(number) - _DATENUM_SHIFT)
        return _from_datetime(day + datetime.timedelta(seconds=round(86_400 * (number % 1))))
    if 10_000 <= number < 80_000:
        return _from_datetime(_EXCEL_EPOCH + datetime.timedelta(seconds=round(86_400 * number)))
    for unit in (1, 1e3, 1e6, 1e9):
        if 1e8 <= number / unit < 5e9:
            return _from_datetime(datetime.datetime.fromtimestamp(number / unit, datetime.UTC))
    return None


def stamp(cell: Cell, form: str | None = None, serial: bool = False) -> Stamp | None:
    """What a cell says as a date, or None. With `serial`, a count of days or seconds is one too."""
    if isinstance(cell, datetime.date):
        if pd.isna(cell):
            return None
        return _from_datetime(cell) if isinstance(cell, datetime.datetime) else Stamp({"": cell})
    if isinstance(cell, str) and not form and (iso := _ISO.fullmatch(cell)):
        return Stamp({"": day}) if (day := _date(*iso.groups())) else None
    if isinstance(cell, str) and not (form or serial) and _DECIMAL.fullmatch(cell):
        return None
    text = tidy(str(cell)).removeprefix("'")
    text = text.removesuffix(".0") if not isinstance(cell, str) else text
    text = whole(text) if serial else text
    if form and "%" in form:
        try:
            return _from_datetime(datetime.datetime.strptime(text, form))
        except (ValueError, re.error):
            return None
    text = unicodedata.normalize("NFKD", text.lower().translate(_KOREAN))
    text = "".join(c for c in text if not unicodedata.combining(c))
    seconds = 0
    offset = None
    if time := _TIME.search(text):
        hour = int(time[1])
        if time[4]:
            hour = hour % 12 + (12 if time[4] == "pm" else 0)
        seconds = 3600 * hour + 60 * int(time[2]) + int(time[3] or 0)
        text = text[: time.start()]
        if shift := re.search(r"([-+])(\d{1,2}):?(\d{2})?$", time[5] or ""):
            offset = (-1 if shift[1] == "-" else 1) * (
                3600 * int(shift[2]) + 60 * int(shift[3] or 0)
            )
        elif time[5] in ("z", "utc", "gmt"):
            offset = 0
    text = _WEEKDAY.sub("", text).strip(" ,()")
    if days := {order: day for order, day in _readings(text).items() if day}:
        return Stamp(days, seconds, offset)
    if serial and re.fullmatch(r"\d+([.,]\d+)?", text):
        return _from_number(float(text.replace(",", ".")))
    return None


def counts_time(cells: Sequence[Cell]) -> bool:
    """Whether a column is plainly Unix times or datenums, even with no header to say so."""
    texts = [whole(tidy(str(cell))) for cell in cells]
    counts = np.array([float(text) for text in texts if text.isdecimal()])
    if len(counts) <= len(texts) / 2 or counts.max() > 1e19:
        return False
    steps = np.diff(counts)
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    if _DATENUMS[0] <= counts.min() and counts.max() < _DATENUMS[1]:
        plain = all(len(tidy(str(cell)).removesuffix(".0")) != 7 for cell in cells)  # not 738.889
        return plain and len(counts) > 2 and bool(np.abs(steps).max() <= 31)
    seconds = (counts / unit for unit in (1, 1e3, 1e6, 1e9))
    return any(((s >= 5e8) & (s < 5e9) & (s % 60 == 0)).all() for s in seconds)


def _check_datenums(cells: Sequence[str], rows: Sequence[int], form: str | None, log: Log) -> None:
    """A datenum has six digits, and so has a date written as yymmdd."""
    if form or not re.fullmatch(r"[678]\d{5}(\.\d+)?", whole(tidy(cells[0]))):
        return
    if all(len(text := whole(tidy(cell))) == 6 and stamp(text, "%y%m%d") for cell in cells):
        raise log.error(
            f"the date {cells[0]!r} is ambiguous. It could be a year, month and day "
            "(data.date_format=%y%m%d) or MATLAB's count of days (data.date_format=datenum).",
            rows[0],
        )
    log.note("Took the dates to be MATLAB's datenums (data.date_format)")


def _regular(days: list[datetime.date]) -> tuple[bool, bool]:
    """Whether the dates run one way, and whether they are evenly spaced once sorted."""
    numbers = np.array([day.toordinal() for day in days])
    steps = np.diff(numbers)
    gaps = np.diff(np.unique(numbers))
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return bool(one_way), not len(gaps) or gaps.max() <= 6 * np.median(gaps)


def _order(
    stamps: Sequence[Stamp], cells: Sequence[str], rows: Sequence[int], given: str | None, log: Log
) -> str:
    """The order of day, month and year that the whole column follows."""
    open_ = [i for i, one in enumerate(stamps) if "" not in one.days]
    if not open_:
        return ""
    misses = {
        order: [i for i in open_ if order not in stamps[i].days]
        for order in ([given] if given else _ORDERS)
    }
    orders = [order for order, missed in misses.items() if not missed]
    if not orders:
        order = min(misses, key=lambda order: len(misses[order]))
        at = misses[order][0]
        raise log.error(
            f"{cells[at]!r} is not a date in the order {order} (data.date_format).", rows[at]
        )
    readings = {order: [stamps[i].days[order] for i in open_] for order in orders}
    if len(set(map(tuple, readings.values()))) == 1:
        if len(orders) == 1:
            log.settled["date_order"] = orders[0]
        return orders[0]
    if log.settled.get("date_order") in orders:
        return log.settled["date_order"]
    quality = {order: _regular(days) for order, days in readings.items()}
    best = [order for order in orders if quality[order] == max(quality.values())]
    if len(best) > 1 or not any(quality[best[0]]):
        at = next(i for i in open_ if len(set(stamps[i].days.values())) > 1)
        choices = " or ".join(
            f"{stamps[at].days[order]} (data.date_format={order})" for order in orders
        )
        raise log.error(f"the date {cells[at]!r} is ambiguous. It could be {choices}.", rows[at])
    log.note(
        f"Took dates to be in the order {best[0]}, from their sequence and spacing "
        "(data.date_format)"
    )
    log.settled["date_order"] = best[0]
    return best[0]


def _trading_dates(
    days: np.ndarray, stamps: Sequence[Stamp], zone: str | None, log: Log
) -> np.ndarray:
    """A stamp's date is the one written, unless its hour shows that it was moved to another
    zone.
    """
    seconds = np.array([one.seconds for one in stamps])
    offset = np.array([np.nan if one.offset is None else one.offset for one in stamps])
    if zone:
        instants = pd.DatetimeIndex(
            days + (seconds - np.nan_to_num(offset)).astype("m8[s]"), tz="UTC"
        )
        return np.where(
            np.isnan(offset), days, instants.tz_convert(zone).tz_localize(None).to_numpy("M8[D]")
        )
    days = days.copy()
    moved = 0
    weekday = pd.DatetimeIndex(days).day_of_week.to_numpy()
    # The neighbouring hours are the same market in summer and winter.
    for time in np.unique(seconds[seconds > 0]):
        near = set(weekday[np.abs(seconds - time) <= 3600].tolist())
        midnight_in_the_east = (
            6 in near and not near & {4, 5} and time >= 10 * 3600 and time % 1800 == 0
        )
        shift = (
            1
            if midnight_in_the_east and not (offset[seconds == time] > 0).any()
            else -(5 in near and not near & {6, 0} and time < 12 * 3600)
        )
        days[seconds == time] += np.timedelta64(int(shift), "D")
        if shift:
            moved += (seconds == time).sum()
    if moved:
        log.warn(
            f"{moved} time stamps were moved by a day, because as written their week runs into a "
            "weekend: they seem to be in another zone than the market's. Set data.timezone to be "
            "sure."
        )
    elif seconds.any():
        log.note("Dropped the time of day, keeping each date as written (data.timezone)")
    return days


def resolve(
    stamps: Sequence[Stamp],
    cells: Sequence[str],
    rows: Sequence[int],
    settings: DataSettings,
    log: Log,
) -> np.ndarray:
    """The trading dates of a column's distinct cells, in file order; `rows` says where each is."""
    _check_datenums(cells, rows, settings.date_format, log)
    given = settings.date_format if settings.date_format in _ORDERS else None
    order = _order(stamps, cells, rows, given, log)
    days = np.array([one.days.get("") or one.days[order] for one in stamps], "M8[D]")
    return _trading_dates(days, stamps, settings.timezone, log)
