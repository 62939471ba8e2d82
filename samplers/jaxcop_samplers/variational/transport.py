"""A triangular map from standard normals to a posterior's parameters and daily latent variables.

A position holds the parameters, then a factor that all groups share on each day, then (layers,
days, groups) latent variables that belong to one group. A few `drivers`, each a combination of one
group's parameters, are correlated with each other and shift the latent variables. That is the
conditional structure of Tan, Bhaskaran and Nott (2020). A sampler that moves the normals, as in
Hoffman and others (2019), can then move a parameter without waiting for thousands of latent
variables to follow it.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcop_kernels.numerics.arrays import AnyArray, log
from jaxcop_kernels.numerics.factorisations import solve_lower
from jaxcop_samplers.mcmc.hamiltonian import D, Target

# A skewed normal is curved within about this many standard deviations, and straight beyond.
_BEND = 3.0


class Frame(NamedTuple):
    """What is settled before the map is fitted."""

    unit: Float[AnyArray, " size"]
    """A guess at each coordinate's standard deviation."""
    drivers: Float[AnyArray, "kinds groups parameters"]
    """Each row is orthogonal to the others, and has length 1 or 0."""


class _Pull(NamedTuple):
    """What the parameters add to some latent variables, and to the logs of their scales."""

    shift: Array
    log_scale: Array


def _bent(white: Array, lean: Array) -> tuple[Array, Array]:
    """A normal that is skewed by a `lean` between -1 and 1, and the slope of that map."""
    radius = jnp.sqrt(white**2 + _BEND**2)
    return white + lean * (radius - _BEND), 1 + lean * white / radius


def _unbent(value: Array, lean: Array) -> Array:
    raised = value + lean * _BEND
    return (raised - lean * jnp.sqrt(raised**2 + (1 - lean**2) * _BEND**2)) / (1 - lean**2)


class Transport(NamedTuple):
    """Slopes are in conditional standard deviations for each `Frame.unit` of a driver."""

    centre: Float[AnyArray, " size"]
    log_scale: Float[AnyArray, " size"]
    among: Float[AnyArray, "drivers drivers"]
    """The lower triangle of the drivers' Cholesky factor, with the logs of its diagonal."""
    shared: Float[AnyArray, "drivers days"]
    shared_widening: Float[AnyArray, " drivers"]
    own: Float[AnyArray, "kinds layers groups days"]
    own_widening: Float[AnyArray, "kinds layers groups 1"]
    by_factor: Float[AnyArray, "layers groups days"]
    skew: Float[AnyArray, "layers groups 1"]

    @classmethod
    def at(cls, centre: AnyArray, frame: Frame, days: int) -> "Transport":
        """Independent normals about `centre`, each with its guessed standard deviation."""
        kinds, groups, count = frame.drivers.shape
        layers = (len(centre) - count - days) // (days * groups)
        drivers = kinds * groups
        return cls(
            centre,
            jnp.zeros_like(centre),
            jnp.zeros((drivers, drivers)),
            jnp.zeros((drivers, days)),
            jnp.zeros(drivers),
            jnp.zeros((kinds, layers, groups, days)),
            jnp.zeros((kinds, layers, groups, 1)),
            jnp.zeros((layers, groups, days)),
            jnp.zeros((layers, groups, 1)),
        )

    def _parts(self, vector: Array, frame: Frame) -> tuple[Array, Array, Array]:
        layers, groups, days = self.by_factor.shape
        count = frame.drivers.shape[-1]
        local = vector[count + days :].reshape(layers, days, groups)
        return vector[:count], vector[count : count + days], local.swapaxes(1, 2)

    def _lower(self, frame: Frame) -> tuple[Array, Array, Array]:
        """The drivers as rows, their Cholesky factor, and the log of its determinant."""
        rows = frame.drivers.reshape(len(self.among), frame.drivers.shape[-1])
        used = (rows**2).sum(1) > 0.5
        # The gradient of jnp.diag is a scatter, which a GPU would make atomic.
        logs = used * (self.among * jnp.eye(len(rows), dtype=rows.dtype)).sum(1)
        below = jnp.tril(self.among, -1) * used * used[:, None]
        return rows, jnp.exp(logs)[:, None] * (below + jnp.eye(len(rows))), logs.sum()

    def _pulls(self, parameters: Array, rows: Array) -> tuple[_Pull, _Pull]:
        """On the factor, and on the groups' variables."""
        kinds, layers, groups, _ = self.own.shape
        driven = rows @ (jnp.exp(self.log_scale[: len(parameters)]) * parameters)
        by_kind = driven.reshape(kinds, 1, groups, 1)
        shift = sum((self.own[k] * by_kind[k] for k in range(kinds)), jnp.zeros((layers, 1, 1)))
        return (
            _Pull(driven @ self.shared, driven @ self.shared_widening),
            _Pull(shift, (self.own_widening * by_kind).sum(0)),
        )

    def deviation(self, white: Array, frame: Frame) -> tuple[Array, Array]:
        """The position less the centre, and the log of the map's determinant there."""
        parameters, factor, local = self._parts(white, frame)
        rows, lower, log_volume = self._lower(frame)
        along = rows @ parameters
        parameters += (lower @ along - along) @ rows
        shared, own = self._pulls(parameters, rows)
        local, slope = _bent(local, jnp.tanh(self.skew))
        factor = jnp.exp(shared.log_scale) * factor + shared.shift
        local = jnp.exp(own.log_scale) * local + own.shift + self.by_factor * factor
        whole = jnp.concatenate([parameters, factor, local.swapaxes(1, 2).ravel()])
        log_volume += len(factor) * (shared.log_scale + own.log_scale.sum()) + log(slope).sum()
        return frame.unit * jnp.exp(self.log_scale) * whole, log_volume + self.log_scale.sum()

    def place(self, white: Array, frame: Frame) -> Array:
        """The position that standard normals stand for."""
        return self.centre + self.deviation(white, frame)[0]

    def _undone(self, deviation: Array, frame: Frame) -> tuple[tuple[Array, Array, Array], Array]:
        """A deviation's normals, in parts, and the varying part of the log determinant."""
        whole = deviation / frame.unit * jnp.exp(-self.log_scale)
        parameters, factor, local = self._parts(whole, frame)
        rows, lower, _ = self._lower(frame)
        shared, own = self._pulls(parameters, rows)
        lean = jnp.tanh(self.skew)
        local = (local - own.shift - self.by_factor * factor) * jnp.exp(-own.log_scale)
        local = _unbent(local, lean)
        factor = (factor - shared.shift) * jnp.exp(-shared.log_scale)
        along = rows @ parameters
        parameters += (solve_lower(lower, along) - along) @ rows
        widening = len(factor) * (shared.log_scale + own.log_scale.sum())
        return (parameters, factor, local), widening + log(_bent(local, lean)[1]).sum()

    def normals(self, deviation: Array, frame: Frame) -> Array:
        """The inverse of `deviation`."""
        parameters, factor, local = self._undone(deviation, frame)[0]
        return jnp.concatenate([parameters, factor, local.swapaxes(1, 2).ravel()])

    def log_density(self, deviation: Array, frame: Frame) -> Array:
        """The log density of a deviation, less terms that are the same for all."""
        parts, log_volume = self._undone(deviation, frame)
        return -sum((part**2).sum() for part in parts) / 2 - log_volume


class Carried(NamedTuple, Generic[D]):
    """A target's own data, with a fitted map."""

    data: D
    frame: Frame
    transport: Transport


@dataclass(frozen=True)
class Transported(Generic[D]):
    """The same target in the map's standard normals. Its data are `Carried`."""

    target: Target[D]

    def log_density(self, position: Array, data: Carried[D]) -> Array:
        """The target's, with the map's Jacobian."""
        deviation, log_volume = data.transport.deviation(position, data.frame)
        return self.target.log_density(data.transport.centre + deviation, data.data) + log_volume

    def describe(
        self, position: Array, data: Carried[D]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The target's own description."""
        return self.target.describe(data.transport.place(position, data.frame), data.data)
