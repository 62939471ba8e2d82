"""The flat coordinates in which a GAS copula's posterior is approximated and sampled.

From a sampler's position to the model's parameters there are five maps, in this order:

1. `Metric.apply`: the scales and the few wide directions that the warm-up learns.
2. `Transport.place`: the variational approximation, from standard normals to a flat position.
3. `Data.ridges`: a linear map along the ridges of the extra factors, where there are any.
4. `posterior.stretch` and `posterior.bent`: each parameter's scale, given those before it.
5. `Parameter.constrain`: a sigmoid on to the parameter's range.

The first two are the samplers'. This module sets up the third and the fourth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import linalg
from jaxtyping import Float, Int

from jaxcop.copulas.gas import extra, start
from jaxcop.copulas.gas.posterior import (
    LEAST_FORGETTING,
    LEVELS,
    Data,
    Values,
    bent,
    mixing_scale,
    slices,
    stretch,
)
from jaxcop.copulas.gas.structure import SECTOR_NAMES

_LONG_MEMORY = 0.98  # the b from which the feedback matters


class Start(NamedTuple):
    """The posterior's data, a first position, and a guess at each coordinate's sd."""

    data: Data
    position: Float[Array, " size"]
    scale: Float[Array, " size"]


def unconstrained(data: Data, guess: start.Guess) -> tuple[Values, Values]:
    """The guess in unconstrained numbers, and their guessed standard deviations."""
    centre = {}
    scale = {}
    for name, parameter in data.parameters.items():
        value = guess.value[name]
        centre[name] = parameter.unconstrain(value)
        scale[name] = jnp.minimum(guess.sd[name][parameter.is_free] / parameter.slope(value), 1)
    for name in guess.sd.keys() & {"factor", "log_mixing", "shocks"}:
        centre[name] = guess.value[name]
        scale[name] = guess.sd[name]
    return centre, scale


def _ridges(data: Data, value: Values) -> tuple[Array, Array, Array] | None:
    """The ridges in `h_c` and `w`, from the information at the starting `value`."""
    at = data.expand(value)
    if (
        data.sectors is None
        or at.sectors is None
        or at.w is None
        or at.w.size > extra.MOST_LOADINGS
    ):
        return None
    h_c = data.parameters["h_c"]
    w = data.parameters["w"]
    information = extra.information(at.sectors.f_c, at.w, data.panel.group)
    prior = (
        data.anchors.T @ data.anchors + jnp.eye(len(w.low)) / jnp.minimum(w.spread.min(), 0.3) ** 2
    )
    series = len(data.owner)
    precision = (information * data.panel.seen.sum(0).mean()).at[series:, series:].add(prior)
    owned = jnp.where(data.sectors.owner[:, None] == np.array(h_c.free), h_c.slope(value["h_c"]), 0)
    chain = linalg.block_diag(owned, jnp.diag(w.slope(value["w"])))
    where = slices(data)
    moved = np.r_[where["h_c"], where["w"]]
    left, right = extra.ridges(chain.T @ precision @ chain + jnp.eye(len(moved)))
    middle = jnp.concatenate([h_c.unconstrain(value["h_c"]), w.unconstrain(value["w"])])

    def placed(rows: Array) -> Array:
        whole = jnp.zeros((where["factor"].start, *rows.shape[1:]))
        return whole.at[moved].set(rows, unique_indices=True)

    return placed(middle), placed(left), placed(right.T).T


def flattened(data: Data, guess: start.Guess, centred: Sequence[str]) -> Start:
    """The guess as a position of `Posterior`, in which the `centred` long-run states are 0."""
    centre, scale = unconstrained(data, guess)
    names = data.parameters.keys()
    forgetting = {
        level.a: LEAST_FORGETTING + 0 * guess.value[level.a] for level in LEVELS if level.a in names
    }
    data = data._replace(
        centres={name: centre[name] for name in centred},
        ridges=_ridges(data, guess.value),
        forgetting=forgetting,
    )
    centre |= {name: 0 * centre[name] for name in centred}
    for name in forgetting:
        centre[name] = jnp.arcsinh(centre[name])
        scale[name] = scale[name] / jnp.cosh(centre[name])
    for name in data.parameters:
        amount = stretch(name, guess.value, data)
        centre[name] = centre[name] / amount
        scale[name] = scale[name] / amount
    if data.table is not None:
        unit = mixing_scale(guess.value["nu"])
        centre["mixing"] = centre["log_mixing"] / unit
        scale["mixing"] = scale["log_mixing"] / unit
    order = [name for name in slices(data) if name in centre]
    return Start(
        data, *(jnp.concatenate([part[name].ravel() for name in order]) for part in (centre, scale))
    )


def recentred(data: Data, position: Array) -> tuple[Data, Array]:
    """The same point, in coordinates whose `stretch` is made for it.

    About a poor centre, a change in b would throw f_c aside, and so hold b still.
    """
    where = slices(data)
    for long_run, a, b in (level for level in LEVELS if level.a in data.parameters):
        values = Values()
        for name in (b, a):
            free = stretch(name, values, data) * position[where[name]]
            values[name] = data.parameters[name].constrain(bent(name, free, data)[0])[0]
        size = jnp.abs(values[a])
        variability = size / jnp.sqrt(
            1 + LEAST_FORGETTING - values[b] ** 2 + 2 * start.FEEDBACK * size
        )
        slow = start.reaction(variability, jnp.maximum(values[b], _LONG_MEMORY))
        centre = (
            data.centres[long_run] + stretch(long_run, values, data) * position[where[long_run]]
        )
        before = stretch(a, values, data)
        data = data._replace(
            centres=data.centres | {long_run: centre},
            forgetting=data.forgetting | {a: LEAST_FORGETTING + start.FEEDBACK * slow},
        )
        position = position.at[where[long_run]].set(0)
        position = position.at[where[a]].multiply(before / stretch(a, values, data))
    return data, position


def groups_of(data: Data, name: str) -> Int[Array, " free"]:
    """The group of each free entry of a parameter other than `w`."""
    parameter = data.parameters[name]
    entries = jnp.arange(len(parameter.low))
    home = data.home if name == "f_c" else entries
    if name in SECTOR_NAMES and data.sectors is not None:
        entry = data.sectors.owner if name == "h_c" else data.sectors.group
        home = jnp.where(entry == entries[:, None], data.panel.group, 0).max(1)
    return home[parameter.is_free]
