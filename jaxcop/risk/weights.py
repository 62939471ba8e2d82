"""Portfolio weights, checked against the assets of a forecast."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.data.groups import read_weights
from jaxcop.data.vocabulary import find
from jaxcop.errors import InputError, suggest, warn


def as_weights(
    weights: Any,
    assets: Sequence[str],
    left_out: Mapping[str, str] | None = None,
    invested: bool = True,
) -> np.ndarray:
    """One weight an asset: equal for None, by name (absent names get 0), or in order."""
    if weights is None:
        return np.full(len(assets), 1 / len(assets))
    if isinstance(weights, str | os.PathLike):
        weights = read_weights(weights)
    if isinstance(weights, Mapping | pd.Series):
        left_out = left_out or {}
        known = [*assets, *left_out]
        named = {find(str(name), known) or str(name): weight for name, weight in weights.items()}
        if len(named) < len(weights):
            raise InputError("The weights name an asset twice.")
        for name in named.keys() - set(assets):
            if name not in left_out:
                raise InputError(
                    f"The weights name {name!r}, which is not an asset. {suggest(name, assets)}"
                )
            if named[name] != 0:
                raise InputError(f"The weights hold {name}, which {left_out[name]}.")
        weights = [named.get(name, 0.0) for name in assets]
    try:
        values = np.asarray(weights, float)
    except (TypeError, ValueError):
        raise InputError("The weights must be numbers.") from None
    if values.shape != (len(assets),):
        raise InputError(
            f"There are {len(assets)} assets, but the weights have shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise InputError(
            f"The weight of {assets[int(np.argmin(np.isfinite(values)))]} is not a finite number."
        )
    if invested and abs(values.sum() - 1) > 1e-3:
        warn(f"The weights sum to {values.sum():.6g}, not 1. They are used as they are.")
    return values
