"""The unconstrained position that the optimiser and NUTS move, and the parameters it stands for.

A position holds b, a, g and nu (those that are free), and then rho.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from jaxcop.copulas.dcc import moments, structure, targets
from jaxcop.inference.parameters import Parameter
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

_START = {"b": 0.96, "a": 0.012, "g": 0.01, "nu": 12.0}
# Keeps the long-run correlation matrix invertible when two series are near copies.
_LARGEST_PARTIAL = 0.9999


def _correlations(free: AnyArray, series: int) -> tuple[AnyArray, AnyArray]:
    """Pairs' correlations from atanh of a vine's partial ones, and the log density that makes the
    matrix uniform.
    """
    xp = namespace(free)
    partial = _LARGEST_PARTIAL * xp.tanh(free)
    left = xp.log1p(-(partial**2))
    upper = structure.triangle(partial, series) + np.eye(series, dtype=free.dtype)
    earlier = np.tri(series, k=-1, dtype=free.dtype)
    root = upper * xp.exp(earlier @ structure.triangle(left, series) / 2)
    powers = ((series - 2 - np.triu_indices(series, 1)[0]) / 2).astype(free.dtype)
    log_density = (powers * left - 2 * xp.logaddexp(free, -free)).sum(-1, keepdims=True)
    return structure.by_pair(root.mT @ root), log_density


def constrain(
    position: Float[AnyArray, "*draws size"],
    parameters: dict[str, Parameter],
    asymmetry_share: Float[AnyArray, ""],
    series: int,
) -> tuple[dict[str, Float[AnyArray, "*draws entries"]], Float[AnyArray, "*draws"]]:
    """The parameters, and the position's log density if they are uniform. It takes NumPy's or JAX's
    arrays.

    Each of b, a and g takes its part of the persistence that the earlier ones have left.
    """
    xp = namespace(position)
    sigmoid = special.expit if xp is np else jax.nn.sigmoid
    values = {name: parameter.fixed for name, parameter in parameters.items()}
    log_density = xp.zeros((*position.shape[:-1], 1), position.dtype)
    shares = {"b": 1, "a": 1, "g": asymmetry_share}
    moving = [name for name in _START if name in parameters and parameters[name].free]
    if "rho" in parameters and parameters["rho"].free:
        values["rho"], log_density = _correlations(position[..., len(moving) :], series)
    if "rho" in parameters and "g" in parameters:
        implied = targets.implied(structure.matrix(values["rho"], series))
        shares["g"] = moments.asymmetry_share(implied.target, implied.negative)[..., None]
    room = structure.room(parameters, shares["g"])
    for index, name in enumerate(moving):
        y = position[..., index : index + 1]
        width = parameters[name].high - parameters[name].low
        if name in shares:
            width = xp.minimum(width, room / shares[name])
            room = room - shares[name] * width * sigmoid(y)
        values[name] = parameters[name].low + width * sigmoid(y)
        log_density = log_density + xp.log(width) - 2 * xp.logaddexp(y / 2, -y / 2)
    lead = position.shape[:-1]
    each = {name: xp.broadcast_to(own, (*lead, own.shape[-1])) for name, own in values.items()}
    return each, log_density[..., 0]


def log_prior(values: structure.Values, parameters: dict[str, Parameter]) -> Array | float:
    """The log prior density of the free parameters' values."""
    # Only rho can stray beyond its limits.
    return sum(
        (own.log_prior if name == "rho" else own.prior.log_prob)(values[name]).sum()
        for name, own in parameters.items()
        if own.free
    )


def first_dynamics(parameters: dict[str, Parameter]) -> Float[np.ndarray, " free"]:
    """The start of a position: b, a, g and nu at typical values, or near a precise prior."""
    position = []
    room = float(np.min(structure.room(parameters, structure.USUAL_ASYMMETRY_SHARE)))
    for name in (name for name in _START if name in parameters and parameters[name].free):
        parameter = parameters[name]
        low = parameter.low[0]
        high = min(parameter.high[0], np.inf if name == "nu" else low + room)
        guess = np.array([_START[name]])
        value = parameter.heed_prior(guess, guess / 10)[0][0]
        share = np.clip((value - low) / (high - low), 1e-4, 0.97 if name == "b" else 0.5)
        position.append(special.logit(share))
        if name != "nu":
            room -= share * (high - low)
    return np.array(position)


def first_correlations(
    sample: Float[Array, "series series"], rho: Parameter
) -> Float[Array, " pairs"]:
    """The rest of that position: the `sample`'s correlations, within the limits of `rho`.

    It is NaN if those make no correlation matrix.
    """
    margin = (rho.high - rho.low) / 200
    inside = jnp.clip(0.99 * structure.by_pair(sample), rho.low + margin, rho.high - margin)
    root = jnp.linalg.cholesky(structure.matrix(inside, len(sample))).T
    left = jnp.sqrt((1 - np.tri(len(root), k=-1) @ root**2).clip(1e-18))
    return jnp.arctanh(structure.by_pair(root / left).clip(-0.99, 0.99))
