"""Fitting a `Transport` by Adam on the evidence lower bound, in the shape of a sampler.

Three things keep the gradient's noise low. It follows the draw's path alone, so it vanishes where
the fit is exact (Roeder, Wu and Duvenaud, 2017). Steps come in pairs that differ only in the sign
of the parameters' normals. And the lanes, which the runner takes for chains, are averaged often.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcop_kernels.numerics import noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.chains.runner import AdaptsAlone, Record
from jaxcop_samplers.mcmc.hamiltonian import D, Target
from jaxcop_samplers.variational.transport import Carried, Frame, Transport, Transported

LANES = 2
STEPS_APART = 50
"""The lanes are averaged after this many steps."""
_ADAM = optax.scale_by_adam(b1=0.7, b2=0.95)
_RATES = Transport(
    centre=0.2,
    log_scale=0.02,
    among=0.01,
    shared=0.002,
    shared_widening=0.0005,
    own=0.005,
    own_widening=0.0005,
    by_factor=0.01,
    skew=0.02,
)


class Objective(NamedTuple, Generic[D]):
    """The target's data, the map's frame, and the steps over which the rates fall to 0."""

    data: D
    frame: Frame
    steps: AnyArray


class State(NamedTuple):
    """One lane. `key` is the raw key of the current pair of steps."""

    transport: Transport
    adam: optax.ScaleByAdamState
    key: Array


def initial(transport: Transport) -> State:
    """The lanes' first states."""
    one = State(transport, _ADAM.init(transport), jnp.zeros(2, jnp.uint32))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (LANES, *leaf.shape)), one)


@dataclass(frozen=True)
class Ascent(Generic[D]):
    """A step whose gradient is not finite changes nothing, and is counted as `invalid`."""

    target: Target[D]

    def step(
        self, key: Array, state: State, data: Objective[D], warming: Array
    ) -> tuple[State, Record]:
        """One draw, and one step of Adam."""
        frame = data.frame
        now = state.transport
        second = state.adam.count % 2 == 1
        raw = jnp.where(second, state.key, jax.random.key_data(key)[:2])
        white = noise.normal(jax.random.wrap_key_data(raw), 0, now.centre.shape, now.centre.dtype)
        white = jnp.where(
            second & (jnp.arange(len(white)) < frame.drivers.shape[-1]), -white, white
        )

        deviation, pull, log_volume = jax.vjp(
            lambda one, at: one.deviation(at, frame), now, white, has_aux=True
        )
        height, slope = jax.value_and_grad(self.target.log_density)(
            now.centre + deviation, data.data
        )
        slope -= jax.grad(now.log_density)(deviation, frame)
        valid = jnp.isfinite(slope).all()
        in_map, in_white = pull(jnp.where(valid, slope, 0))
        # The centre moves in the normals' own terms, so that latent variables follow a parameter.
        steps, adam = _ADAM.update(in_map._replace(centre=in_white), state.adam)
        cooling = jnp.where(valid, (1 + jnp.cos(jnp.pi * state.adam.count / data.steps)) / 2, 0)
        steps = jax.tree.map(lambda rate, step: cooling * rate * step, _RATES, steps)
        steps = steps._replace(centre=now.deviation(steps.centre, frame)[0])
        bound = height + log_volume + (white**2).sum() / 2
        stats = {"lower_bound": bound, "invalid": ~valid}
        return State(optax.apply_updates(now, steps), adam, raw), Record({}, stats, {})

    def breaks(self, warmup: int) -> dict[int, str]:
        """Where the lanes are averaged."""
        return dict.fromkeys(range(STEPS_APART, warmup + 1, STEPS_APART), "average")

    def retune(self, state: State, phase: str) -> State:
        """Give every lane the mean map."""
        return state._replace(transport=fitted(state))


def fitted(state: State) -> Transport:
    """The lanes' mean map."""
    return jax.tree.map(lambda leaf: leaf.mean(0), state.transport)


@dataclass(frozen=True)
class Independent(AdaptsAlone, Generic[D]):
    """Draws from the approximation itself. The state is not used."""

    target: Target[D]

    def step(
        self, key: Array, state: AnyArray, data: Carried[D], warming: Array
    ) -> tuple[AnyArray, Record]:
        """One draw."""
        centre = data.transport.centre
        white = noise.normal(key, 0, centre.shape, centre.dtype)
        draw, latent = Transported(self.target).describe(white, data)
        return state, Record(draw, {}, latent)
