"""The flat coordinates in which a GAS copula's posterior is approximated and sampled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree
from scipy import linalg

from jaxcop.copulas.gas import extra, start
from jaxcop.copulas.gas.posterior import (
    LEAST_FORGETTING,
    LEVELS,
    Data,
    bent,
    mixing_scale,
    slices,
    stretch,
)

Arrays = dict[str, np.ndarray]
_LONG_MEMORY = 0.98  # the b from which the feedback matters


class Start(NamedTuple):
    """The posterior's data, a first position, and a guess at each coordinate's sd."""

    data: Data
    position: Float[np.ndarray, " size"]
    scale: Float[np.ndarray, " size"]


def unconstrained(data: Data, guess: start.Guess) -> tuple[Arrays, Arrays]:
    """The guess in unconstrained numbers, and their guessed standard deviations."""
    centre = {}
    scale = {}
    for name, parameter in data.parameters.items():
        value = guess.value[name]
        centre[name] = parameter.unconstrain(value)
        scale[name] = np.minimum(guess.sd[name][parameter.is_free] / parameter.slope(value), 1)
    for name in guess.sd.keys() & {"factor", "log_mixing", "shocks"}:
        centre[name] = guess.value[name]
        scale[name] = guess.sd[name]
    return centre, scale


def _ridges(data: Data, value: dict[str, np.ndarray]) -> tuple[np.ndarray, ...] | None:
    """The ridges in `h_c` and `w`, from the information at the starting `value`."""
    if data.sectors is None or "w" not in value or len(value["w"]) > extra.MOST_LOADINGS:
        return None
    h_c = data.parameters["h_c"]
    w = data.parameters["w"]
    at: PyTree = data.expand(value)
    found = extra.information(at.sectors.f_c, at.w, np.asarray(data.panel.group))
    found *= np.asarray(data.panel.seen).sum(0).mean()
    series = len(data.owner)
    found[series:, series:] += (
        data.anchors.T @ data.anchors + np.eye(len(w.low)) / min(w.spread.min(), 0.3) ** 2
    )
    owned = (data.sectors.owner[:, None] == h_c.free) * h_c.slope(value["h_c"])
    chain = linalg.block_diag(owned, np.diag(w.slope(value["w"])))
    where = slices(data)
    moved = np.r_[where["h_c"], where["w"]]
    size = where["factor"].start
    left, right = extra.ridges(chain.T @ found @ chain + np.eye(len(moved)))
    middle = np.r_[h_c.unconstrain(value["h_c"]), w.unconstrain(value["w"])]
    placed = np.eye(size)[:, moved]
    return placed @ middle, placed @ left, right @ placed.T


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
        centre[name] = np.arcsinh(centre[name])
        scale[name] = scale[name] / np.cosh(centre[name])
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
        data, *(np.concatenate([part[name].ravel() for name in order]) for part in (centre, scale))
    )


def recentred(data: Data, position: np.ndarray) -> tuple[Data, np.ndarray]:
    """The same point, in coordinates whose `stretch` is made for it.

    About a poor centre, a change in b would throw f_c aside, and so hold b still.
    """
    where = slices(data)
    position = position.copy()
    for long_run, a, b in (level for level in LEVELS if level.a in data.parameters):
        values = dict[str, np.ndarray]()
        for name in (b, a):
            free = stretch(name, values, data) * position[where[name]]
            values[name] = data.parameters[name].value_at(bent(name, free, data)[0])
        size = np.abs(values[a])
        variability = size / np.sqrt(
            1 + LEAST_FORGETTING - values[b] ** 2 + 2 * start.FEEDBACK * size
        )
        slow = start.reaction(variability, np.maximum(values[b], _LONG_MEMORY))
        centre = (
            data.centres[long_run] + stretch(long_run, values, data) * position[where[long_run]]
        )
        before = stretch(a, values, data)
        data = data._replace(
            centres=data.centres | {long_run: centre},
            forgetting=data.forgetting | {a: LEAST_FORGETTING + start.FEEDBACK * slow},
        )
        position[where[long_run]] = 0
        position[where[a]] *= before / stretch(a, values, data)
    return data, position


def groups_of(data: Data, name: str) -> np.ndarray:
    """The group of each free entry of a parameter other than `w`."""
    home = np.arange(data.panel.member.shape[1])
    if name == "f_c":
        home = np.asarray(data.home)
    elif name in ("h_c", "a_sector", "b_sector"):
        sectors: PyTree = data.sectors
        entry = sectors.owner if name == "h_c" else sectors.group
        home = np.zeros(entry.max() + 1, int)
        home[entry[entry >= 0]] = np.asarray(data.panel.group)[entry >= 0]
    return home[data.parameters[name].is_free]
