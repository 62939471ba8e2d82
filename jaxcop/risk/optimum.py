"""The record by which optimal weights bring their optimiser's replay, in `attrs` or in a file.

An optimum looks too safe on the days that it was chosen on, so replaying it as fixed weights would
flatter it.
"""

import os
import zlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data.holdings import read_holdings
from jaxcop.risk.correction import Correction
from jaxcop.risk.weights import Weights

_SIGNATURE = "replay_of"
COLUMNS = (*Correction._fields, _SIGNATURE)
IN_HINDSIGHT = (
    "These weights were optimised on the days that they are replayed over, which flatters them. "
    "For the optimiser's own ratio, leave its replay on and its result as it is."
)


class Record(NamedTuple):
    """An optimiser's correction, and whether it is of the same fit and origin as today's."""

    correction: Correction
    current: bool


def _checksum(weights: np.ndarray) -> str:
    """Single precision survives any round trip through text."""
    return f"{zlib.crc32(weights[weights != 0].astype(np.float32).tobytes()):08x}"


def attrs(weights: np.ndarray, label: str, correction: Correction) -> dict[str, float | str]:
    """The record, for the replay with this `label`. Its signature tells an optimum from weights
    made of it, which pandas gives the same `attrs`.
    """
    return correction._asdict() | {_SIGNATURE: f"{label} {_checksum(weights)}"}


def record_of(given: Weights, weights: np.ndarray, label: str) -> Record | None:
    """The record that came with the `given` weights, if they are still its optimum."""
    figures = getattr(given, "attrs", {})
    own, _, checksum = str(figures.get(_SIGNATURE)).rpartition(" ")
    if checksum != _checksum(weights):
        return None
    correction = Correction(*(figures[key] for key in Correction._fields))
    return Record(correction, own == label)


def was_optimised(given: Weights) -> bool:
    """Whether the weights are an optimiser's, or were made of those."""
    return "penalty" in getattr(given, "attrs", {})


def read(given: Weights) -> Weights:
    """A file's `Holdings`, with any record that `jaxcop optimize` wrote beside them.

    Weights in any other form are returned as they are.
    """
    if not isinstance(given, str | os.PathLike):
        return given
    weights = read_holdings(given)
    with Path(given).open("rb") as file:
        recorded = file.readline().rstrip().endswith(",".join(COLUMNS).encode())
    if recorded:
        first = pd.read_csv(given, usecols=COLUMNS, nrows=1).to_dict("records")[0]
        return replace(weights, attrs=first | {"penalty": None})
    return weights
