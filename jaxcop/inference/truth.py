"""The true values of a simulation: typical ones, those that a user gives, and their table."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.core.errors import InputError, suggest
from jaxcop.inference.component import Arrays
from jaxcop.inference.parameters import Axis, Parameter


def truth_table(section: str, values: Mapping[str, tuple[Axis, np.ndarray]]) -> pd.DataFrame:
    """Tabulate the parameters behind a simulation.

    Parameters
    ----------
    section : {"copula", "margins"}
        The part of the model, which prefixes each parameter's name, as in `"copula.rho"`.
    values : mapping of str to (Axis, numpy.ndarray)
        Each parameter's labels and true values, by name.

    Returns
    -------
    pandas.DataFrame
        A row for each entry, with the columns `parameter`, `label` and `truth`.
    """
    rows = [
        (f"{section}.{name}", label, float(value))
        for name, (axis, entries) in values.items()
        for label, value in zip(axis.labels, entries, strict=True)
    ]
    return pd.DataFrame(rows, columns=["parameter", "label", "truth"])


def true_values(
    section: str, typical: Arrays, given: Mapping[str, ArrayLike], labels: Sequence[str] = ()
) -> Arrays:
    """Replace a simulation's typical parameter values by those that a user gives.

    Parameters
    ----------
    section : {"copula", "margins"}
        The part of the model. Keys of `given` with any other prefix are ignored.
    typical : dict of str to numpy.ndarray
        Each parameter's typical values, by its name without the prefix.
    given : mapping
        The user's values by full name, such as `"copula.rho"`. Each is a number, a list with a
        value for each entry, or a dict that replaces only the `labels` that it names.
    labels : sequence of str, optional
        The entries' labels, which a dict in `given` needs.

    Returns
    -------
    dict of str to numpy.ndarray
        The values to simulate from, with the keys and shapes of `typical`.

    Raises
    ------
    InputError
        If `given` names an unknown parameter or label, or has the wrong number of values.

    Examples
    --------
    >>> typical = {"nu": np.array([8.0, 8.0])}
    >>> jc.extend.true_values("margins", typical, {"margins.nu": {"B": 5}}, ["A", "B"])
    {'nu': array([8., 5.])}
    """
    values = dict(typical)
    for key, value in given.items():
        prefix, _, name = key.partition(".")
        if prefix != section:
            continue
        if name not in typical:
            known = [f"{section}.{name}" for name in typical]
            raise InputError(f"This model has no parameter {key}. {suggest(key, known)}")
        if isinstance(value, Mapping):
            for label in value.keys() - set(labels):
                raise InputError(
                    f"{key} names {label!r}, which it lacks. "
                    + (suggest(label, labels) if labels else "Give a list.")
                )
            value = [
                value.get(label, old) for label, old in zip(labels, typical[name], strict=False)
            ]
        if np.ndim(value) and np.shape(value) != typical[name].shape:
            raise InputError(
                f"{key} needs one value or {len(typical[name])}, not {np.size(value)}."
            )
        values[name] = np.broadcast_to(np.asarray(value, float), typical[name].shape)
    return values


def typical_values(
    parameters: Mapping[str, Parameter],
    ends: Mapping[str, tuple[float, float]],
    given: Mapping[str, ArrayLike],
    limits: Callable[[str], tuple[float, float]],
) -> Arrays:
    """A copula's true values: those given, else those fixed, else evenly spread between `ends`."""
    typical = {
        name: np.where(one.is_free, np.linspace(*ends[name], len(one.low)), one.fixed)
        for name, one in parameters.items()
    }
    values = true_values("copula", typical, given)
    require_within(values, limits)
    return values


def with_known_signs(parameters: dict[str, Parameter], *loadings: str) -> dict[str, Parameter]:
    """Priors to draw from, unless they let a factor's loadings change sign."""
    for name in loadings:
        if name in parameters and (parameters[name].low[parameters[name].is_free] < 0).any():
            raise InputError(
                f"A factor's sign is not identified, so a draw of copula.{name} from this prior "
                f"has no rank. Give copula.priors.{name} no mass below 0, or fix it."
            )
    return parameters


def require_within(values: Arrays, limits: Callable[[str], tuple[float, float]]) -> None:
    """Refuse true values that a copula cannot take."""
    for name, value in values.items():
        low, high = limits(name)
        if ((value < low) | (value > high)).any():
            raise InputError(f"copula.{name} must lie from {low:g} to {high:g}.")
