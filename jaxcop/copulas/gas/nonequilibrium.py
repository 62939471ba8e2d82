"""A nonequilibrium candidate move (Nilmeier and others, 2011) of every group's `b_sector`.

Sector loadings often fit about as well with a short memory as with a long one, and each day's
factor settles around whichever the chain has. As in `jumps`, the persistence is dragged while the
rest follows Hamiltonian dynamics. Given the market's residuals the groups are independent, so one
trajectory serves them all, and each accepts or refuses its own part.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.integrators import IntegratorState
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.gas.posterior import LEVELS, Data, Posterior, constrained, slices
from jaxcop.inference.parameters import Parameter
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.copulas.gas import sectors as gas_sectors
from jaxcop_kernels.numerics import noise
from jaxcop_samplers.execution import lanes
from jaxcop_samplers.mcmc import hmc
from jaxcop_samplers.mcmc.integrator import splitting
from jaxcop_samplers.mcmc.metropolis import accept
from jaxcop_samplers.variational.transport import Carried

_PARAMETERS = "b_sector", "a_sector", "h_c"  # each one's stretch depends on those before it
_STEPS = 18
_STEP_SIZE = 4 * np.pi / _STEPS  # two periods in all
_STAGES = 2
# Given the factors, a parameter has a smaller sd than the approximation says.
_CAUTION = 0.6
_SPLIT = 0.91  # the b between the short and the long memories
# The sizes of the two kinds of move, in logits.
_LEAPS = 2.5, 5.0
_STRIDE = 1.0
_LEAP_SHARE = 0.6
# A trajectory that takes a coordinate this far has broken down.
_WILD = 100.0


class _Given(NamedTuple):
    """What the move holds still."""

    data: Data
    values: dict[str, Array]
    residuals: Float[Array, "days series"]


def _sizes(data: Data) -> dict[str, int]:
    where = slices(data)
    return {name: where[name].stop - where[name].start for name in (*_PARAMETERS, "shocks")}


def _parts(moving: Array, data: Data) -> dict[str, Array]:
    sizes = _sizes(data)
    return dict(zip(sizes, jnp.split(moving, np.cumsum([*sizes.values()])[:-1]), strict=True))


def _members(data: Data) -> dict[str, Array]:
    """For each moving parameter, the one-hot (free entries, groups)."""
    assert data.sectors is not None
    count = len(data.parameters["b_sector"].low)
    member = data.panel.member
    by_sector = ((data.sectors.group == np.arange(count)[:, None]) @ member).clip(max=1)
    entries = {
        "b_sector": by_sector,
        "a_sector": by_sector,
        "h_c": by_sector[LEVELS[1].homes(data)],
    }
    return {name: rows[data.parameters[name].is_free] for name, rows in entries.items()}


def _by_group(terms: dict[str, Array], data: Data) -> Float[Array, " groups"]:
    """Sums of the coordinates' terms. One group's NaN stays its own."""
    total = terms["shocks"].reshape(-1, data.panel.member.shape[1]).sum(0)
    for name, member in _members(data).items():
        total += jnp.where(member > 0, terms[name][:, None], 0).sum(0)
    return total


def _log_densities(moving: Array, given: _Given) -> Float[Array, " groups"]:
    data = given.data
    panel = data.panel
    sound = jnp.abs(moving) < _WILD  # the kernel's products would spread a NaN to every group
    parts = _parts(jnp.where(sound, moving, 0), data)
    values = dict(given.values)
    terms = {}
    for name in _PARAMETERS:
        values[name], terms[name] = constrained(name, parts[name], values, data)
    second = data.expand(values).sectors
    assert second is not None
    shocks = parts["shocks"].reshape(panel.count_.shape)
    terms["shocks"] = gas_sectors.gain(
        second, second.f_c, given.residuals, shocks, panel.seen, panel.member, panel.pivot
    )[0]
    broken = _by_group(_parts(~sound, data), data) > 0
    return jnp.where(broken, -jnp.inf, _by_group(terms, data))


def _shifts(key: Array, logit: Float[Array, " sectors"], b: Parameter) -> Float[Array, " sectors"]:
    """A leap across the split, or else a stride either way. Each is as likely as its reverse."""
    kind, size = noise.uniform(key, 0, (2, len(logit)), logit.dtype)
    share = ((_SPLIT - b.low) / (b.high - b.low))[b.is_free]
    split = jnp.log(share / (1 - share))  # NaN if the prior has only one side
    above = logit > split
    leap = jnp.where(above, -1, 1) * (_LEAPS[0] + (_LEAPS[1] - _LEAPS[0]) * size)
    leap = jnp.where((logit + leap > split) != above, leap, 0)
    stride = _STRIDE * noise.normal(key, 1, logit.shape, logit.dtype)
    return jnp.where((kind < _LEAP_SHARE) & jnp.isfinite(split), leap, stride)


def move(key: Array, position: Array, scale: Array, data: Data) -> Array:
    """One exact move of a position of `Posterior`, whose coordinates have about the sds `scale`."""
    where = slices(data)
    sizes = _sizes(data)
    values, factor, log_mixing, _ = Posterior().unpack(position, data)
    residuals = likelihood.market(data.expand(values), factor, log_mixing, data.panel, data.table)[
        1
    ]
    given = _Given(data, values, residuals)
    start, unit = (
        jnp.concatenate([whole[where[name]] for name in sizes]) for whole in (position, scale)
    )
    dragged = sizes["b_sector"]
    unit *= np.where(np.arange(len(start)) < len(start) - sizes["shocks"], _CAUTION, 1).astype(
        unit.dtype
    )
    forced = (jnp.arange(len(start)) >= dragged).astype(start.dtype)
    shifts = _shifts(key, start[:dragged], data.parameters["b_sector"])
    speed = shifts / unit[:dragged] / (_STEPS * _STEP_SIZE)
    momentum = jnp.concatenate([speed, noise.normal(key, 2, start[dragged:].shape, start.dtype)])

    forces = hmc.float32_gradient(lambda moving, given: _log_densities(moving, given).sum(), given)

    def guide(white: Array) -> Array:
        return forces(start + unit * white)

    step = splitting(_STAGES, forced)(guide, None)
    zero = jnp.zeros_like(start)
    # The first step has no length, and only finds the force.
    end = lax.fori_loop(
        0,
        _STEPS + 1,
        lambda number, state: step(state, (number > 0) * start.dtype.type(_STEP_SIZE)),
        IntegratorState(zero, momentum, zero[0], zero),
    )
    landed = start + unit * end.position
    before, after = lanes(lambda at: _log_densities(at, given), jnp.stack([start, landed]))
    kinetic = _by_group(_parts(forced * (end.momentum**2 - momentum**2) / 2, data), data)
    taken = accept(jax.random.fold_in(key, 3), after - before - kinetic)
    moved = {name: member @ taken > 0 for name, member in _members(data).items()}
    moved["shocks"] = jnp.tile(taken, len(data.panel.seen))
    for name, new in _parts(landed, data).items():
        position = position.at[where[name]].set(jnp.where(moved[name], new, position[where[name]]))
    return position


@dataclass(frozen=True)
class SectorMove:
    """`move` as an auxiliary move of chains that move in the approximation's standard normals."""

    share: float = 0.5

    def __call__(self, key: Array, position: Array, data: Carried[Data]) -> Array:
        """The new position."""
        transport = data.transport
        scale = data.frame.unit * jnp.exp(transport.log_scale)
        moved = move(key, transport.place(position, data.frame), scale, data.data)
        return transport.normals(moved - transport.centre, data.frame)
