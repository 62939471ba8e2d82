"""Panels simulated from a model at known parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcop.copulas.fitted import CopulaFit
from jaxcop.copulas.registry import COPULAS
from jaxcop.core.errors import InputError
from jaxcop.core.precision import float64
from jaxcop.core.schema import Simulation
from jaxcop.margins.registry import MARGINS
from jaxcop.model.specification import Specification, margins_of
from jaxcop.risk.simulator import Simulator, key_pairs, seeded


class Simulated(NamedTuple):
    """Log returns (uniforms, without margins), and the `parameter, label, truth` behind them."""

    returns: pd.DataFrame
    truth: pd.DataFrame


@float64
def simulate_model(
    model: Specification, names: Sequence[str], size: Simulation, seed: int
) -> Simulated:
    """One path, dated by weekdays from 2000."""
    sections = ("copula.",) if model.margins is None else ("copula.", "margins.")
    for name in size.parameters:
        if not name.startswith(sections):
            raise InputError(f"The true parameter {name!r} must start with {' or '.join(sections)}")
    copula, truth = COPULAS.estimator(model.copula).example(names, size.parameters)
    margins = None
    if (spec := margins_of(model, names)) is not None:
        margins, more = MARGINS.estimator(spec).example(names, size.parameters)
        truth = pd.concat([more, truth], ignore_index=True)
    path = Simulator(margins, copula, model.flip).run(
        key_pairs(seeded(seed, "simulate"))[0], 0, 1, size.days
    )
    dates = np.busday_offset(np.datetime64("2000-01-03"), np.arange(size.days))
    frame = pd.DataFrame(path[0], pd.DatetimeIndex(dates, name="date"), list(names), copy=True)
    frame.attrs["kind"] = "uniforms" if margins is None else "log-returns"
    return Simulated(frame, truth)


@float64
def true_copula(model: Specification, names: Sequence[str], size: Simulation) -> CopulaFit:
    """The copula that `simulate_model` draws from."""
    return COPULAS.estimator(model.copula).example(names, size.parameters)[0]


def panel_size(
    model: Specification,
    days: int,
    series: int | Sequence[str],
    parameters: Mapping[str, Any] | None,
) -> tuple[list[str], Simulation]:
    """The names of a simulated panel's series, and its checked size and true values."""
    if model.copula.covariate_names or (model.margins and model.margins.covariate_names):
        raise InputError(
            "A model with covariates can be simulated only from a fit: use Fit.simulate."
        )
    if model.copula.groups == "auto":
        raise InputError("Groups can be learnt only from data. Give them, to simulate.")
    count = len(series) if isinstance(series, Sequence) else series
    given = {name: np.asarray(value).tolist() for name, value in (parameters or {}).items()}
    size = Simulation(days=days, series=count, parameters=given)
    if isinstance(series, Sequence):
        names = [str(name) for name in series]
    else:
        names = model.copula.series_names(count)
    return names, size
