"""The error and the warning that jaxcop raises, and helpers for their wording."""

import difflib
import operator
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """Bad data, settings or run folder. The message names the cause and the place."""


class JaxcopWarning(UserWarning):
    """Something that may make a result untrustworthy, or that was assumed."""


_HELD = ContextVar[list[str] | None]("held warnings", default=None)


def warn(message: str) -> None:
    """Issue a `JaxcopWarning`, unless this thread is collecting them."""
    held = _HELD.get()
    if held is None:
        warnings.warn(message, JaxcopWarning, stacklevel=3)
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


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence offering the nearest choice, or listing the choices when none is near."""
    lowered = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), lowered, n=1)
    if near:
        return f"Did you mean {lowered[near[0]]!r}?"
    return f"The choices are {listed(lowered.values(), 14)}."


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int, or an error if it is not a whole number of at least `least`."""
    try:
        if operator.index(value) >= least and not isinstance(value, bool):
            return operator.index(value)
    except TypeError:
        pass
    raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
