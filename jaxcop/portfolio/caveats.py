"""The warnings about an optimal portfolio, and their keeping on its result."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import pandas as pd

from jaxcop.core.errors import collected, listed, warn
from jaxcop.core.schema import Portfolio

# A long-short limit of this size or more is likelier to be in percent than meant.
_LIKE_PERCENT = 5.0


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


def about_holdings(
    weights: Mapping[str, float], flagged: Mapping[str, Sequence[str]]
) -> dict[str, str]:
    """A warning for each series that is held, long or short, though it is in doubt."""
    return {
        name: f"The optimal portfolio holds {name}, whose data or margin is in doubt. "
        f"{' '.join(flagged[name])} To leave it out, set its portfolio.min_weight and "
        "max_weight to 0."
        for name, weight in weights.items()
        if weight and name in flagged and flagged[name]
    }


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
