"""From a wide CSV file to decimal log returns."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.data import checks
from jaxcop.data.settings import DataSettings
from jaxcop.errors import InputError


@dataclass
class Reading:
    """A panel, and how it was read."""

    returns: pd.DataFrame
    source: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read(sources: list[Any], settings: DataSettings, earlier: Any = None) -> Reading:
    """Read and join the sources."""
    try:
        tables = [
            s if isinstance(s, pd.DataFrame) else pd.read_csv(s, index_col=0) for s in sources
        ]
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the data: {error}") from None
    frame = checks.as_frame(pd.concat(tables, axis=1))[settings.columns or slice(None)]
    kind = settings.kind
    if kind == "auto":
        kind = "prices" if (frame.min() > 0).all() else "log-returns"
    frame = frame / 100 if settings.percent else frame
    if kind == "prices":
        frame = np.log(frame / frame.ffill().shift()).iloc[1:]
    elif kind == "returns":
        frame = np.log1p(frame)
    frame = frame.loc[settings.start and str(settings.start) : settings.end and str(settings.end)]
    frame.attrs["kind"] = "uniforms" if kind == "uniforms" else "log-returns"
    return Reading(frame, {"settings": {"kind": kind}}, [f"Read as {kind}."])


def read_panel(*sources: str | os.PathLike[str] | pd.DataFrame, **settings: Any) -> pd.DataFrame:
    """Read prices or returns as a DataFrame of decimal log returns."""
    return read(list(sources), DataSettings(**settings)).returns
