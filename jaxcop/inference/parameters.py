"""A vector parameter with a prior, limits, and entries that may be held fixed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.core.errors import InputError
from jaxcop.inference import priors
from jaxcop.inference.priors import Given
from jaxcop.inference.settings import Fixed, by_label
from jaxcop_kernels.numerics.arrays import AnyArray, namespace


@dataclass(frozen=True)
class Axis:
    """The labels of a parameter's entries.

    Parameters
    ----------
    name : str
        What the entries are labelled by, such as `"series"`, `"group"` or `"pair"`.
    labels : sequence of str
        A label for each entry. A parameter that is one number has `Axis("single", [""])`.
    """

    name: str
    labels: Sequence[str]


SINGLE = Axis("single", [""])
"""The axis of a parameter that is one number."""


class Constraints(Protocol):
    """Settings that may replace priors and fix values, by parameter name."""

    section: ClassVar[str]

    @property
    def priors(self) -> Mapping[str, Given]: ...

    @property
    def fixed(self) -> Mapping[str, Fixed]: ...


class Prior(Protocol):
    """A prior as a compiled program takes it: a NumPyro distribution, or `Written`."""

    def support(self, value: Array) -> Array:
        """Whether values are inside it."""

    def log_prob(self, value: Array) -> Array:
        """The log density, for values inside the support."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Written:
    """A prior as its text. A program takes it as a constant, which is the same in every process;
    a NumPyro distribution's arrays come in an order that is not.
    """

    text: str

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the distribution."""
        return priors.parse(self.text).batch_shape

    def support(self, value: Array) -> Array:
        """Whether values are inside it."""
        low, high = priors.bounds(priors.parse(self.text, checked=False))
        return (value > low) & (value < high)

    def log_prob(self, value: Array) -> Array:
        """The log density, for values inside the support."""
        return priors.parse(self.text, checked=False).log_prob(value).astype(value.dtype)


def for_each(prior: Any, count: int) -> Any:
    """One prior as a compiled program takes it, with `count` targets on its arrays' last axis."""
    if isinstance(prior, str):
        return Written(prior)
    return jax.tree.map(lambda leaf: np.full(count, leaf, float), prior)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parameter:
    """Free entries are `low + (high - low) sigmoid(y)` of unconstrained numbers y.

    The limits are those of the prior's support and of the model together, so a prior that reaches
    further than the model is truncated.
    """

    prior: Any
    low: Float[AnyArray, " entries"]
    high: Float[AnyArray, " entries"]
    fixed: Float[AnyArray, " entries"]
    middle: Float[AnyArray, " entries"]
    spread: Float[AnyArray, " entries"]
    """With `middle`, the rough centre and sd of a user's prior; infinite for a default one."""
    free: tuple[int, ...] = field(metadata={"static": True})

    def _spread(self, free: Array) -> Array:
        if len(self.free) == len(self.low):
            return free
        zeros = jnp.zeros(len(self.low), free.dtype)
        return zeros.at[np.array(self.free, int)].set(free, unique_indices=True)

    def constrain(self, free: Array) -> tuple[Array, Array]:
        """All the entries, and the log prior density of each one's y (0 where fixed)."""
        y = self._spread(free)
        is_free = self.is_free
        value = self.low + (self.high - self.low) * jax.nn.sigmoid(y)
        log_prior = self.prior.log_prob(value) - jax.nn.softplus(y) - jax.nn.softplus(-y)
        return jnp.where(is_free, value, self.fixed), jnp.where(is_free, log_prior, 0)

    def log_prior(self, value: Array) -> Array:
        """Each entry's log prior density: -inf beyond the limits, and at any but its value if it is
        fixed.
        """
        inside = (value > self.low) & (value < self.high)
        density = jnp.where(
            inside,
            self.prior.log_prob(jnp.where(inside, value, (self.low + self.high) / 2)),
            -jnp.inf,
        )
        return jnp.where(self.is_free, density, jnp.where(value == self.fixed, 0, -jnp.inf))

    def shifted(self, value: Array, step: Array) -> tuple[Array, Array]:
        """`value` with its free entries' y moved by `step`, and each entry's gain in log prior
        density.
        """
        y = jnp.log((value - self.low) / (self.high - value))[self.is_free]
        moved, after = self.constrain(y + step[self.is_free])
        return moved, after - self.constrain(y)[1]

    @property
    def is_free(self) -> np.ndarray:
        """Which entries are estimated."""
        is_free = np.zeros(len(self.low), bool)
        is_free[list(self.free)] = True
        return is_free

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's least and greatest values, which are equal where it is fixed."""
        low, high = np.where(self.is_free, [self.low, self.high], self.fixed)
        return low, high

    def inside(self, guess: AnyArray) -> AnyArray:
        """`guess` moved just inside the limits, with the fixed entries put in."""
        xp = namespace(guess, self.low)
        margin = xp.minimum(
            (self.high - self.low) / 250, xp.where(self.low > 0, self.low / 20, 0.1).clip(1e-6, 0.1)
        )
        return xp.where(
            self.is_free, xp.clip(guess, self.low + margin, self.high - margin), self.fixed
        )

    def unconstrain(self, value: AnyArray) -> AnyArray:
        """The y of the free entries of `value`. It is NaN beyond the limits."""
        below, above = (gap[..., self.is_free] for gap in (value - self.low, self.high - value))
        return namespace(below).log(below / above)

    def slope(self, value: AnyArray) -> AnyArray:
        """How fast the free entries move with their y, at `value`."""
        return ((value - self.low) * (self.high - value) / (self.high - self.low))[self.is_free]

    def heed_prior(self, guess: AnyArray, sd: AnyArray) -> tuple[AnyArray, AnyArray]:
        """A guess from the data and its sd, moved towards a prior that is the more precise."""
        xp = namespace(guess, sd, self.spread)
        share = xp.where(self.spread < 3 * sd, sd**2 / (sd**2 + self.spread**2), 0)
        return self.inside(guess + share * (self.middle - guess)), xp.minimum(sd, self.spread)

    def positive_at(self, index: int) -> "Parameter":
        """The same parameter with one entry kept above zero."""
        low = self.low.copy()
        low[index] = max(low[index], 0)
        return replace(self, low=low)


def _checked(
    section: str,
    name: str,
    labels: Sequence[str],
    prior: Given,
    fixed: Fixed | None,
    limits: tuple[float, float],
    default: bool,
) -> Parameter:
    """Check one parameter's prior and fixed values (a number, a list or a dict by label)."""
    values = by_label(f"{section}.fixed.{name}", fixed, labels)
    if ((values < limits[0]) | (values > limits[1])).any():
        raise InputError(f"{section}.fixed.{name} must lie from {limits[0]:g} to {limits[1]:g}.")
    distribution = priors.resolve(prior)
    if distribution.batch_shape not in ((), (1,), (len(labels),)):
        raise InputError(
            f"{section}.priors.{name} has shape {distribution.batch_shape} "
            f"for {len(labels)} entries."
        )
    low, high = (
        np.broadcast_to(np.clip(end, *limits), len(labels)) for end in priors.bounds(distribution)
    )
    if (low >= high).any():
        raise InputError(
            f"{section}.priors.{name} has no mass from {limits[0]:g} to {limits[1]:g}."
        )
    free = tuple(np.flatnonzero(np.isnan(values)).tolist())
    middle, spread = (0.0, np.inf) if default else priors.centre_and_spread(distribution)
    held = Written(prior) if isinstance(prior, str) else distribution
    return Parameter(
        held, low, high, np.nan_to_num(values), middle + 0 * low, spread + 0 * low, free
    )


def parameters_of(
    spec: Constraints,
    axes: Mapping[str, Axis],
    defaults: "Mapping[str, Given | None]",
    limits: Callable[[str], tuple[float, float]],
) -> dict[str, Parameter]:
    """Each parameter in `axes`, with the user's prior or else its default, and any fixed values."""
    chosen = {**defaults, **spec.priors}
    return {
        name: _checked(
            spec.section,
            name,
            list(axis.labels),
            chosen[name],
            spec.fixed.get(name),
            limits(name),
            name not in spec.priors,
        )
        for name, axis in axes.items()
    }
