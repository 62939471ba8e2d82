"""The warning about margins whose estimates lie on the edge of what the model allows."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcop.core.errors import SeriesWarning, listed

_MOST_NAMED = 12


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
