"""Panels simulated from a model at known parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.copulas.fitted import CopulaFit
from jaxcop.copulas.registry import COPULAS
from jaxcop.core.errors import InputError
from jaxcop.core.precision import float64
from jaxcop.core.schema import Simulation
from jaxcop.inference.job import checked_seed, purpose_key, purpose_number
from jaxcop.inference.pure import attempt, only
from jaxcop.margins.fitted import MarginFit
from jaxcop.margins.registry import MARGINS
from jaxcop.model.specification import Specification, margins_of
from jaxcop.risk.simulator import Simulator
from jaxcop_samplers import execution


class Simulated(NamedTuple):
    """Log returns (uniforms, without margins), and the `parameter, label, truth` behind them."""

    returns: pd.DataFrame
    truth: pd.DataFrame


class FromPrior(Simulation):
    """A size whose true values are a draw from the prior, as its first latent states will be."""


class Truth(NamedTuple):
    """A model at known parameters, and their `parameter, label, truth`."""

    margins: MarginFit | None
    copula: CopulaFit
    table: pd.DataFrame


@float64
def true_parts(model: Specification, names: Sequence[str], size: Simulation) -> Truth:
    """What `simulate_panels` draws from."""
    sections = ("copula.",) if model.margins is None else ("copula.", "margins.")
    for name in size.parameters:
        if not name.startswith(sections):
            raise InputError(f"The true parameter {name!r} must start with {' or '.join(sections)}")
    estimator = COPULAS.estimator(model.copula)
    copula, table = estimator.example(names, size.parameters)
    if isinstance(size, FromPrior):
        copula = estimator.started_at_prior(copula)
    if (spec := margins_of(model, names)) is None:
        return Truth(None, copula, table)
    margins, more = MARGINS.estimator(spec).example(names, size.parameters)
    return Truth(margins, copula, pd.concat([more, table], ignore_index=True))


@execution.light
def _keys(seed: Array) -> Array:
    """A panel's keys for the copula and for the margins."""
    return jax.random.key_data(jax.random.split(purpose_key(seed, purpose_number("simulate"))))


@float64
def simulate_panels(
    model: Specification, names: Sequence[str], size: Simulation, seeds: Sequence[int]
) -> tuple[list[pd.DataFrame | Exception], pd.DataFrame]:
    """Each seed's path, dated by weekdays from 2000, or its error; and the true parameters."""
    margins, copula, table = true_parts(model, names, size)
    simulator = Simulator(margins, copula, model.flip)
    keys = execution.mapped(_keys, (np.array(seeds, np.uint32),))
    days = np.busday_offset(np.datetime64("2000-01-03"), np.arange(size.days))
    dates, columns = pd.DatetimeIndex(days, name="date"), pd.Index(list(names))

    def frames(keys: np.ndarray) -> list[pd.DataFrame]:
        paths = simulator.runs(keys, np.zeros(len(keys), int), 1, size.days)
        return [pd.DataFrame(path[0], dates, columns, copy=True) for path in paths]

    # A CPU takes one panel a call, so that its rounding does not depend on the batch.
    together = execution.piece(len(keys), 1) > 1
    if together and not isinstance(panels := attempt(frames, keys), Exception):
        return list(panels), table
    return [attempt(lambda one: frames(one[None])[0], one) for one in keys], table


def simulate_model(
    model: Specification, names: Sequence[str], size: Simulation, seed: int
) -> Simulated:
    """One path."""
    panels, table = simulate_panels(model, names, size, [checked_seed(seed)])
    frame = only(panels)
    frame.attrs["kind"] = "uniforms" if model.margins is None else "log-returns"
    return Simulated(frame, table)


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
