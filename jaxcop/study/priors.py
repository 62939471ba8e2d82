"""True values drawn from a model's prior, for simulation-based calibration."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxcop.copulas.registry import COPULAS
from jaxcop.core.errors import InputError, listed
from jaxcop.core.schema import Simulation
from jaxcop.inference import priors
from jaxcop.inference.job import stream
from jaxcop.inference.parameters import Axis, Parameter, Written, parameters_of
from jaxcop.inference.settings import Constrained
from jaxcop.model.simulation import FromPrior, true_parts
from jaxcop.model.specification import Specification

_CANDIDATES = 4096
_FAR = 1e30


def of(model: Specification, names: Sequence[str]) -> dict[str, Parameter]:
    """Each parameter's prior, by its full name. The margins' must all be given."""
    copula = COPULAS.estimator(model.copula).priors(names)
    parameters = {f"copula.{name}": one for name, one in copula.items()}
    if (margins := model.margins) is None:
        return parameters
    if not isinstance(margins, Constrained):
        raise InputError(f"The {margins.model} margins have no prior to draw from.")
    if unset := [name for name in margins.parameters if name not in margins.priors | margins.fixed]:
        raise InputError(
            f"To draw from the prior, give {listed(unset)} in margins.priors or margins.fixed, or "
            "use a model without margins. The margins' default priors may be improper or depend "
            "on the data."
        )
    axes = dict.fromkeys(margins.priors, Axis("series", names))
    given = parameters_of(margins, axes, {}, lambda _: (-_FAR, _FAR))
    return parameters | {f"margins.{name}": one for name, one in given.items()}


def _candidates(key: Array, name: str, parameter: Parameter) -> np.ndarray:
    """(draws, entries) independent draws that are within the parameter's limits."""
    given = parameter.prior.text if isinstance(parameter.prior, Written) else parameter.prior
    prior = priors.resolve(given).expand((len(parameter.low),))
    try:
        draws = np.asarray(prior.sample(key, (_CANDIDATES,)))
    except NotImplementedError:
        raise InputError(f"The prior of {name} is improper, so it cannot be drawn from.") from None
    inside = ((draws > parameter.low) & (draws < parameter.high)) | ~parameter.is_free
    if not inside.any(0).all():
        raise InputError(f"The prior of {name} has almost no mass within that parameter's limits.")
    first = np.argsort(~inside, 0, kind="stable")[: inside.sum(0).min()]
    return np.where(parameter.is_free, np.take_along_axis(draws, first, 0), parameter.fixed)


def drawn(model: Specification, names: Sequence[str], size: Simulation, seed: int) -> Simulation:
    """The size with one draw as its true values.

    A draw that the model refuses, such as one that is not stationary, is made again. That cuts the
    prior off as the samplers do.
    """
    free = {name: one for name, one in of(model, names).items() if one.free}
    if not free:
        raise InputError("Every parameter is fixed, so there is no prior to draw from.")
    keys = jax.random.split(stream(seed, "prior"), len(free))
    candidates = [_candidates(key, *one) for key, one in zip(keys, free.items(), strict=True)]
    for values in zip(*candidates, strict=False):
        true = {name: value.tolist() for name, value in zip(free, values, strict=True)}
        draw = FromPrior(days=size.days, series=size.series, parameters=true)
        try:
            true_parts(model, names, draw)
        except InputError as error:
            refusal = error
        else:
            return draw
    raise InputError(f"The model allows almost no draw from its prior. Narrow the prior. {refusal}")
