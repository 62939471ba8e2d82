"""The warnings about an optimal portfolio, and their keeping on its result."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import pandas as pd

from jaxcop.core.causes import Cause, cause_of, worst_first
from jaxcop.core.errors import collected, listed, warn
from jaxcop.core.schema import Portfolio

# A long-short limit of this size or more is likelier to be in percent than meant.
_LIKE_PERCENT = 5.0
_MOST_NAMED = 12


def about_limits(spec: Portfolio) -> list[str]:
    """A warning for each limit that seems to be in percent."""
    messages = []
    for key in ("min_weight", "max_weight", "min_group", "max_group"):
        limit = getattr(spec, key)
        values = limit if isinstance(limit, dict) else {"": limit or 0.0}
        large = {
            name: value
            for name, value in values.items()
            if (value > 1 if spec.long_only else abs(value) >= _LIKE_PERCENT)
        }
        if large:
            value = next(iter(large.values()))
            shown = listed(f"{size:g} for {name}" for name, size in large.items())
            messages.append(
                f"portfolio.{key} is {shown if isinstance(limit, dict) else format(value, 'g')}. "
                f"Limits are decimals, so {value:g} means {value:,.0%} of the portfolio: "
                f"for {value:g}%, write {value / 100:g}."
            )
    return messages


def held_in_doubt(
    weights: Mapping[str, float], flagged: Mapping[str, Sequence[str]]
) -> dict[str, list[str]]:
    """The reasons for doubt of each series that is held, long or short, despite them."""
    return {
        name: list(flagged[name])
        for name, weight in weights.items()
        if weight and flagged.get(name)
    }


def about_holdings(held: Sequence[str], reasons: Iterable[str]) -> list[str]:
    """One warning of any series that are `held` in doubt, with the first reason of each cause."""
    if not held:
        return []
    each: dict[Cause, str] = {}
    for reason in worst_first(reasons):
        each.setdefault(cause_of(reason), reason)
    sentences = (
        f"The optimal portfolio holds {listed(held, _MOST_NAMED)}, whose data or margin is in "
        "doubt.",
        *each.values(),
        "To leave a series out, set its portfolio.min_weight and max_weight to 0.",
    )
    return [" ".join(sentences)]


@contextmanager
def gathered() -> Iterator[list[str]]:
    """Issue each distinct warning once, at the end. The list gets them too."""
    messages: list[str] = []
    try:
        with collected() as messages:
            yield messages
    finally:
        for message in messages:
            warn(message)


def keep(messages: Sequence[str], *results: pd.Series | pd.DataFrame) -> None:
    """Put any warnings in the results' `attrs`."""
    for result in results if messages else ():
        result.attrs["warnings"] = list(messages)
