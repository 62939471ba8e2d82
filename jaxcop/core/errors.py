"""The error and the warning that jaxcop raises, and helpers for their wording."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from operator import index
from typing import Self, SupportsIndex


class InputError(ValueError):
    """The error for bad data, settings or run folders.

    It is a `ValueError`, and its message names the cause and the place.

    Examples
    --------
    >>> try:
    ...     fit.correlation("A", "Z")
    ... except jc.InputError as error:
    ...     print(error)
    No series or group is called 'Z'. ...
    """


class JaxcopWarning(UserWarning):
    """The warning that a result may be untrustworthy, or that something was assumed.

    It is a `UserWarning`, and the category of all of jaxcop's warnings, so one filter of the
    `warnings` module can silence them or turn them into errors. A fit, a backtest and a study also
    keep theirs in `warnings`.
    """


class SeriesWarning(str):
    """The words of a warning, with the series whose data or estimates it is about."""

    series: tuple[str, ...]

    def __new__(cls, words: str, series: Iterable[str] = ()) -> Self:
        message = super().__new__(cls, words)
        message.series = tuple(dict.fromkeys(map(str, series)))
        return message


def by_series(messages: Iterable[str]) -> dict[str, list[str]]:
    """For each series, the distinct messages that are a `SeriesWarning` about it."""
    about_each: dict[str, dict[str, None]] = {}
    for message in messages:
        for name in message.series if isinstance(message, SeriesWarning) else ():
            about_each.setdefault(name, {})[str(message)] = None
    return {name: list(about) for name, about in about_each.items()}


def with_series(messages: Iterable[str], flagged: Mapping[str, Sequence[str]]) -> list[str]:
    """The messages, each with the series that it is about. This undoes `by_series`."""
    return [
        SeriesWarning(message, (name for name, about in flagged.items() if message in about))
        for message in messages
    ]


_HELD = ContextVar[list[str] | None]("held warnings", default=None)


def warn(message: str) -> None:
    """Issue a `JaxcopWarning`, unless this thread is collecting them."""
    held = _HELD.get()
    if held is None:
        warnings.warn(str(message), JaxcopWarning, stacklevel=3)
    elif message not in held:
        held.append(message)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Hold back jaxcop's warnings from this thread alone. The list gets each distinct one."""
    messages: list[str] = []
    token = _HELD.set(messages)
    try:
        yield messages
    finally:
        _HELD.reset(token)


def describe(error: Exception) -> str:
    """What a task that failed records."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def listed(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def plural(noun: str, count: int) -> str:
    """The noun as it is written after this count."""
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Such as "1 warning" or "1,200 days"."""
    return f"{count:,} {plural(noun, count)}"


def shown(value: object) -> str:
    """A value as it would be typed, without the names of NumPy's types."""
    import numpy as np  # `jaxcop --help` loads this module, and is quicker without

    with np.printoptions(legacy="1.25"):
        return repr(value)


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence offering the nearest choice, or listing the choices when none is near."""
    lowered = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), lowered, n=1)
    if near:
        return f"Did you mean {lowered[near[0]]!r}?"
    return f"The choices are {listed(lowered.values(), 14)}."


def whole_number(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, or an error if it is not a whole number of at least `least`."""
    with suppress(TypeError):  # an array of floats also has `__index__`
        if (
            isinstance(value, SupportsIndex)
            and not isinstance(value, bool)
            and index(value) >= least
        ):
            return index(value)
    raise InputError(f"{name} must be a whole number of at least {least}, not {shown(value)}.")
