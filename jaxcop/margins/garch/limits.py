"""GARCH-family parameters of which some are fixed, or have priors with limits of their own.

Each parameter in turn lies a share of the way across what its limits and stationarity leave it. A
fixed one keeps a share that moves nothing, so every series has the same coordinates.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.core.errors import InputError, listed
from jaxcop.inference import priors
from jaxcop.inference.settings import by_label
from jaxcop.margins import bounds
from jaxcop.margins.garch.settings import Garch
from jaxcop.margins.garch.structure import (
    LEAST_OMEGA,
    UNDER_ONE,
    Structure,
    stationary,
)
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

# What stands in for no limit, with returns of variance 1.
_WIDE = 5.0
_MARGIN = 1e-3
Value: TypeAlias = Float[AnyArray, "*series"]


class Limits(NamedTuple):
    """The user's limits in the units of the returns, which are equal for a fixed parameter.

    Series run along the last axis. They are estimated divided by their `scale`, and not centred.
    """

    low: Float[AnyArray, "parameters *series"]
    high: Float[AnyArray, "parameters *series"]
    scale: Float[AnyArray, "*series"]

    @property
    def fixed(self) -> Bool[AnyArray, "parameters *series"]:
        """Which parameters are held."""
        return self.low == self.high


def by_series(limits: Limits | None) -> Limits | None:
    """The limits with the series first, to map over."""
    return limits and Limits(limits.low.T, limits.high.T, limits.scale)


def at_scale(limits: Limits | None, scale: AnyArray) -> Limits | None:
    """The limits of series whose standard deviations are `scale`."""
    return limits and limits._replace(scale=scale)


def in_units(
    structure: Structure,
    limits: Limits | None,
    standard: AnyArray,
    centre: AnyArray,
    scale: AnyArray,
) -> AnyArray:
    """`Structure.in_units` of (parameters, ..., series) values, with the fixed ones exact."""
    natural = structure.in_units(standard, centre, scale)
    if limits is None:
        return natural
    xp = namespace(natural)
    between = tuple(range(1, 1 + natural.ndim - limits.low.ndim))
    fixed, held = (xp.expand_dims(one, between) for one in (limits.fixed, limits.low))
    return xp.where(fixed, held, natural)


def _kind(name: str) -> str:
    return name.rstrip("0123456789")


def of(spec: Garch, names: Sequence[str]) -> Limits | None:
    """The limits at unit scale, or None if the settings have no fixed value and no prior."""
    if not (spec.fixed or spec.priors):
        return None
    spec.require_shared_priors()
    structure = Structure.of(spec)
    ends = []
    for name in structure.names:
        least, most = structure.ranges.get(name, (-np.inf, np.inf))
        held = by_label(f"margins.fixed.{name}", spec.fixed.get(name), names)
        bounds.require_within({name: held}, structure.ranges, "margins.fixed")
        if name in spec.priors:
            least, most = np.clip(priors.bounds(priors.resolve(spec.priors[name])), least, most)
            if least >= most:
                raise InputError(f"margins.priors.{name} has no mass where {name} may lie.")
        ends.append([np.where(np.isnan(held), end, held) for end in (least, most)])
    low, high = np.swapaxes(ends, 0, 1)
    return Limits(low, high, np.ones(len(names)))


def require_room(structure: Structure, limits: Limits, names: Sequence[str]) -> None:
    """Refuse limits within which no model is positive and stationary."""

    def middle(row: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        name = structure.names[row]
        if (crowded := (low >= high) & ~limits.fixed[row]).any():
            raise InputError(
                f"margins.fixed and margins.priors leave {name} no value that gives a "
                f"positive, stationary model for {listed(np.array(names)[crowded])}. They are in "
                "the units of the returns, which are decimals."
            )
        return (low + high) / 2

    inside = structure.split(_walk(structure, limits, middle))[0]
    if structure.model == "gjr" and (inside.alpha + inside.leverage < 0).any():
        raise InputError("margins.fixed must leave each alpha + leverage at 0 or more.")


def _walk(
    structure: Structure, limits: Limits, choose: Callable[[int, Value, Value], Value]
) -> AnyArray:
    """The vector for returns of unit size. `choose` picks a row's value between two ends."""
    xp = namespace(limits.scale)
    fixed = limits.fixed
    rows = {_kind(name): list[int]() for name in structure.names}
    for row, name in enumerate(structure.names):
        rows[_kind(name)].append(row)
    values: dict[int, Value] = {}

    def pick(row: int, least: Value, most: Value, unit: Value = 1, shift: Value = 0) -> Value:
        low, high = ((end[row] - shift) / unit for end in limits[:2])
        chosen = choose(row, xp.maximum(low, least), xp.minimum(high, most))
        values[row] = xp.where(fixed[row], low, chosen)
        return values[row]

    def lags(kind: str, sign: int) -> None:
        """Lags without limits go by their partial autocorrelations, and others by their range."""
        own = rows.get(kind, [])
        plain = xp.isinf(xp.stack(limits[:2])[:, np.array(own, int)]).all((0, 1))
        for lag, row in enumerate(own, 1):
            reach = UNDER_ONE * xp.where(plain, 1, math.comb(len(own), lag))
            pick(row, -reach, reach)
        for row, one in zip(own, stationary([sign * values[row] for row in own]), strict=True):
            values[row] = xp.where(plain, sign * one, values[row])

    pick(0, -_WIDE, _WIDE, limits.scale)
    lags("phi", 1)
    lags("theta", -1)
    if structure.exponential:
        lags("beta", 1)
        for row in rows["alpha"] + rows["leverage"]:
            pick(row, -_WIDE, _WIDE)
        forgetting = 1 - sum(values[row] for row in rows.get("beta", []))
        row = rows["omega"][0]
        shift = 2 * forgetting * xp.log(limits.scale)
        low, high = (end[row] - shift for end in limits[:2])
        # The user's ends move with beta, and may pass the stand-ins, which then give way.
        least = xp.where(xp.isinf(low), xp.minimum(-_WIDE, high - _WIDE), -np.inf)
        most = xp.where(xp.isinf(high), xp.maximum(_WIDE, low + _WIDE), np.inf)
        pick(row, least, most, shift=shift)
    else:
        pick(rows["omega"][0], LEAST_OMEGA, _WIDE, limits.scale**2)
        _persistence(limits, rows, pick)
    for kind in rows.keys() & {"nu", "gamma"}:
        pick(rows[kind][0], -np.inf, np.inf)
    return xp.stack([values[row] for row in sorted(values)])


def _persistence(limits: Limits, rows: dict[str, list[int]], pick: Callable[..., Value]) -> None:
    """Each beta, alpha and leverage takes from what is left of 1, above the others' least."""
    xp = namespace(limits.scale)
    low, high = limits[:2]
    pairs = list(zip(rows["alpha"], rows.get("leverage", [None] * len(low)), strict=False))
    # alpha + leverage must be 0 or more, so a limit of one is a limit of the other.
    floors = [low[a] if g is None else xp.maximum(low[a], -high[g]) for a, g in pairs]
    leanings = [0 if g is None else xp.maximum(low[g], -2) for _, g in pairs]
    least = [a + xp.maximum(g, -a) / 2 for a, g in zip(floors, leanings, strict=True)]
    room = UNDER_ONE - sum(least) - sum(low[row] for row in rows.get("beta", []))
    for row in rows.get("beta", []):
        room += low[row]
        room -= pick(row, 0, room)
    for (a, g), floor, leaning, own in zip(pairs, floors, leanings, least, strict=True):
        room += own
        alpha = pick(a, floor, xp.minimum(room - leaning / 2, 2 * room))
        room -= alpha
        if g is not None:
            room -= pick(g, -alpha, 2 * room) / 2


def directions(structure: Structure, limits: Limits) -> np.ndarray:
    """The (series, parameter, parameter) moves of the vector that keep the fixed values.

    An EGARCH's omega is fixed in the returns' units, so the vector's own moves with each beta.
    """
    moves = np.eye(len(structure.names)) * ~limits.fixed.T[:, None]
    if structure.exponential:
        omega = structure.names.index("omega")
        slope = 2 * np.log(limits.scale) * limits.fixed[omega]
        for row, name in enumerate(structure.names):
            if _kind(name) == "beta":
                moves[:, omega, row] = slope * moves[:, row, row]
    return moves


def _between(structure: Structure, row: int, low: Value, high: Value) -> tuple[Value, Value, bool]:
    """The ends that a share is taken between, and whether they are those of 1 / nu."""
    return (1 / high, 1 / low, True) if structure.names[row] == "nu" else (low, high, False)


def constrain(structure: Structure, limits: Limits | None, free: Array, closed: bool) -> Array:
    """`Structure.constrain`, within any limits."""
    if limits is None:
        return structure.constrain(free, closed)
    shares = jnp.sin(free) ** 2 if closed else jax.nn.sigmoid(free)

    def choose(row: int, low: Array, high: Array) -> Array:
        low, high, inverse = _between(structure, row, low, high)
        value = low + shares[row] * (high - low)
        return 1 / value if inverse else value

    return _walk(structure, limits, choose)


def start(structure: Structure, limits: Limits, vector: Float[Array, " parameters"]) -> Array:
    """One series' point of the closed map that comes nearest to a vector."""
    shares = {}

    def choose(row: int, low: Array, high: Array) -> Array:
        low, high, inverse = _between(structure, row, low, high)
        wanted = 1 / vector[row] if inverse else vector[row]
        share = (wanted - low) / jnp.where(limits.fixed[row], 1, high - low)
        inside = (share > 0) & (share < 1) & ~limits.fixed[row]
        shares[row] = jnp.where(inside, share.clip(_MARGIN, 1 - _MARGIN), 0.5)
        value = low + shares[row] * (high - low)
        return 1 / value if inverse else value

    _walk(structure, limits, choose)
    return jnp.arcsin(jnp.sqrt(jnp.stack([shares[row] for row in sorted(shares)])))
