"""A cell's simulated panels, and the truth behind each."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError
from jaxcop.core.precision import float64
from jaxcop.core.schema import Simulation
from jaxcop.data import checks
from jaxcop.inference.job import stream
from jaxcop.inference.pure import attempt, only
from jaxcop.model.simulation import simulate_panels
from jaxcop.study import priors
from jaxcop.study.design import Design, TruthFunction

TRUTH_COLUMNS = ["parameter", "label", "truth"]


class Replicate(NamedTuple):
    """A panel with its true values, as a table and as the size that simulated it."""

    frame: pd.DataFrame
    truth: pd.DataFrame
    """A row with no label is true of every label."""
    size: Simulation


def seeds(seed: int, numbers: Sequence[int]) -> list[list[int]]:
    """The replications' seeds for their data, and those for their fits. All cells share them."""
    pairs = [np.random.SeedSequence([seed, number]).generate_state(2) for number in numbers]
    return np.transpose(pairs).tolist()


def _from_function(design: Design, function: TruthFunction, seed: int) -> Replicate:
    size = design.size
    sizes = {"days": size.days, "series": size.series}
    made = function(stream(seed, "simulate"), **{**design.cell, **sizes})
    panel, truth = made if isinstance(made, tuple) else (made, {})
    if (values := np.array(panel, float)).shape != (size.days, size.series):
        raise InputError(
            f"The truth gave a panel of shape {values.shape}, not ({size.days}, {size.series})."
        )
    dates = pd.bdate_range("2000-01-03", periods=size.days, name="date")
    frame = pd.DataFrame(values, dates, design.names)
    checks.check_values(frame, uniforms=design.model.margins is None)
    if isinstance(truth, Mapping):
        truth = [(name, None, float(value)) for name, value in truth.items()]
    return Replicate(frame, pd.DataFrame(truth, columns=TRUTH_COLUMNS), size)


def _from_model(
    design: Design, size: Simulation, for_data: list[int]
) -> list[Replicate | Exception]:
    frames, truth = simulate_panels(design.model, design.names, size, for_data)
    return [one if isinstance(one, Exception) else Replicate(one, truth, size) for one in frames]


def _from_prior(design: Design, seed: int) -> Replicate:
    size = priors.drawn(design.model, design.names, design.size, seed)
    return only(_from_model(design, size, [seed]))


@float64
def simulate(design: Design, numbers: Sequence[int]) -> list[Replicate | Exception]:
    """Each of these replications, or its error."""
    for_data = seeds(design.inference.seed, numbers)[0]
    if design.function:
        return [attempt(_from_function, design, design.function, seed) for seed in for_data]
    if design.from_prior:
        return [attempt(_from_prior, design, seed) for seed in for_data]
    return _from_model(design, design.size, for_data)
