"""The edges of what a margin allows: intervals cut off at them, and values on or beyond them."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcop.core.errors import InputError, SeriesWarning, listed
from jaxcop.inference.estimates import NORMAL_975, Estimates, from_optimum
from jaxcop.inference.parameters import Axis

Ranges = Mapping[str, tuple[float, float]]
_MOST_NAMED = 12


def require_within(
    values: Mapping[str, np.ndarray], ranges: Ranges, setting: str = "margins"
) -> None:
    """Refuse a user's value that is out of its parameter's range, if that has one. NaN passes."""
    for name, value in values.items():
        low, high = ranges.get(name, (-np.inf, np.inf))
        if ((value < low) | (value > high)).any():
            raise InputError(f"{setting}.{name} must lie from {low:g} to {high:g}.")


def summary(
    rows: Mapping[str, tuple[Axis, np.ndarray, np.ndarray]],
    fixed: Mapping[str, np.ndarray],
    ranges: Ranges,
) -> Estimates:
    """Estimates and standard errors, with normal intervals that stop at the ends of any range."""
    intervals = {
        name: tuple(np.clip(value + np.outer([-NORMAL_975, NORMAL_975], error), *ranges[name]))
        for name, (_, value, error) in rows.items()
        if name in ranges
    }
    return from_optimum("margins", rows, fixed, intervals)


def described(names: Sequence[str], reached: Mapping[str, np.ndarray]) -> dict[str, str]:
    """Each series that is on a bound, with which. `reached` has a (series,) mask for each bound."""
    on_bounds = {
        name: [bound for bound, mask in reached.items() if mask[column]]
        for column, name in enumerate(names)
    }
    return {name: f"{name} ({', '.join(bounds)})" for name, bounds in on_bounds.items() if bounds}


def warnings(names: Sequence[str], reached: Mapping[str, np.ndarray]) -> list[str]:
    """One warning for all the series that are on a bound."""
    on_bounds = described(names, reached)
    if not on_bounds:
        return []
    return [
        SeriesWarning(
            f"The margin's estimate is on a bound for {listed(on_bounds.values(), _MOST_NAMED)}. "
            "Its parameters' standard errors do not hold there. Look for wrong or interpolated "
            "prices and for a lasting change in volatility, or fit a longer sample.",
            on_bounds,
        )
    ]
