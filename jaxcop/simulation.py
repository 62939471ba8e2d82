"""Panels simulated from a model at known parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.errors import InputError
from jaxcop.model import Model
from jaxcop.precision import float64
from jaxcop.risk.simulator import Simulator, key_pairs, seeded
from jaxcop.schema import Simulation


class Simulated(NamedTuple):
    """Log returns (uniforms, without margins), and the `parameter, label, truth` behind them."""

    returns: pd.DataFrame
    truth: pd.DataFrame


@float64
def simulate_model(model: Model, names: Sequence[str], size: Simulation, seed: int) -> Simulated:
    """One path, dated by weekdays from 2000."""
    sections = ("copula.",) if model.margins is None else ("copula.", "margins.")
    for name in size.parameters:
        if not name.startswith(sections):
            raise InputError(f"The true parameter {name!r} must start with {' or '.join(sections)}")
    copula, truth = model.copula.example(names, size.parameters)
    margins = None
    if model.margins is not None:
        margins, more = model.margins.example(names, size.parameters)
        truth = pd.concat([more, truth], ignore_index=True)
    path = Simulator(margins, copula, model.flip).run(
        key_pairs(seeded(seed, "simulate"))[0], 0, 1, size.days
    )
    dates = np.busday_offset(np.datetime64("2000-01-03"), np.arange(size.days))
    frame = pd.DataFrame(path[0], pd.DatetimeIndex(dates, name="date"), list(names), copy=True)
    frame.attrs["kind"] = "uniforms" if margins is None else "log-returns"
    return Simulated(frame, truth)
