"""The joint posterior of parameters and latent variables: equation (10) of the paper."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcop.copulas.gas.structure import Sectors, Structure, expand
from jaxcop.inference.parameters import Parameter
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.distributions import mixing
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics.arrays import AnyArray, gather

# A day's Fisher information about f is (1 + rho^2) / 4; this is it at a typical loading.
_INFORMATION = 0.36
# A prior with less spread than this outweighs the data, and leaves no ridge to straighten.
_LOOSE_PRIOR = {"a": 0.02, "a_sector": 0.02, "gamma": 0.1, "f_c": 0.1, "h_c": 0.1}
LEAST_FORGETTING = 0.001
_ORDER = (
    "b",
    "nu",
    "a",
    "gamma",
    "f_c",
    "b_sector",
    "a_sector",
    "h_c",
    "w",
)  # each one's stretch depends on those before it
Values = dict[str, Array]


class Data(NamedTuple):
    """Everything that the posterior depends on. The Gaussian family has no table."""

    panel: likelihood.Panel
    table: Table | None
    parameters: dict[str, Parameter]
    owner: Int[AnyArray, " series"]
    """Which entry of f_c each series uses."""
    home: Int[AnyArray, " entries"]
    """The group of each entry of f_c."""
    centres: dict[str, AnyArray] = {"f_c": 0.0}  # noqa: RUF012
    """A guess at the unconstrained free entries of f_c, and perhaps of h_c."""
    sectors: Sectors | None = None
    anchors: Float[AnyArray, "combinations loadings"] = None
    """The part of the prior of `w` that settles its rotation: see `extra.anchors`."""
    ridges: tuple[Array, Array, Array] | None = None
    """A centre for the parameters' coordinates, and `extra.ridges` about it."""
    forgetting: Values = {}  # noqa: RUF012
    """For `a` and `a_sector`, what the score's own feedback adds to 1 - b^2: see `stretch`. A
    parameter that is named here is also `bent`.
    """
    real: Float[AnyArray, "days 1"] = None
    """1 on the panel's own days, and 0 on those that pad it to a common size."""

    @classmethod
    def before_scores(cls, structure: Structure, table: Table | None) -> "Data":
        """What all the fits of a batch share. Its panel has only the groups."""
        member = np.eye(structure.groups)[structure.group]
        known = {"group": structure.group, "member": member}
        panel = likelihood.Panel._make(map(known.get, likelihood.Panel._fields))
        owner, home, sectors = structure.owner, structure.home, structure.sectors
        return cls(panel, table, structure.parameters(), owner, home, sectors=sectors)

    def own(self) -> "Data":
        """Without the table, which a step would return a copy of for each fit."""
        return self._replace(table=None)

    def sharing(self, other: "Data") -> "Data":
        """A step's `own` data, with what all the fits share taken from `other`."""
        panel = self.panel._replace(group=other.panel.group, member=other.panel.member)
        shared = {name: getattr(other, name) for name in ("table", "owner", "home", "sectors")}
        return self._replace(panel=panel, **shared)

    def expand(self, values: Values) -> gas.Parameters:
        """The kernels' parameters."""
        return expand(values, self.owner, self.panel.member.shape[1], self.sectors)


class Point(NamedTuple):
    """Values of the parameters, and paths of z, log zeta and any groups' shocks."""

    values: Values
    factor: Float[Array, " days"]
    log_mixing: Float[Array, "days groups"]
    shocks: Float[Array, "days groups"] | None = None


def log_likelihood(point: Point, data: Data) -> Float[Array, " groups"]:
    """Each group's log density. `shocks` give one draw's estimate of its factor's integral."""
    values, factor, log_mixing, shocks = point
    terms = likelihood.by_group(
        data.expand(values), factor, log_mixing, data.panel, data.table, shocks
    )
    return terms if shocks is None else terms + (shocks**2).sum(0) / 2


class Level(NamedTuple):
    """The names of one recursion's parameters."""

    long_run: str
    a: str
    b: str

    def homes(self, data: Data) -> AnyArray:
        """Which entry of `a` and `b` goes with each entry of the long-run state."""
        if self.long_run == "f_c" or (sectors := data.sectors) is None:
            return data.home
        entries = np.arange(len(data.parameters["h_c"].low))[:, None]
        return ((sectors.owner == entries) * sectors.group).max(1)


LEVELS = Level("f_c", "a", "b"), Level("h_c", "a_sector", "b_sector")


def slices(data: Data) -> dict[str, slice]:
    """Where each parameter's free entries and each latent path lie in the flat position."""
    days, groups = data.panel.count_.shape
    sizes = {name: len(data.parameters[name].free) for name in sorted(data.parameters)}
    sizes |= {
        "factor": days,
        "shocks": days * groups * ("a_sector" in sizes),
        "mixing": 0 if data.table is None else days * groups,
    }
    ends = np.cumsum([0, *sizes.values()]).tolist()
    return {name: slice(*ends[i : i + 2]) for i, name in enumerate(sizes)}


def mixing_scale(nu: AnyArray) -> AnyArray:
    """The sampler moves log zeta / mixing_scale(nu), whose prior hardly depends on nu."""
    return (2 / nu) ** 0.5


def stretch(name: str, values: Values, data: Data) -> AnyArray:
    """The sampler moves (unconstrained value - centre) / stretch, which straightens three ridges.

    The data fix the loadings' variability, a / sqrt(1 - b^2 + forgetting), better than a or b; and
    the shift that zeta gives a group, gamma / sqrt(nu), better than gamma or nu. (Those two apply
    where the limits are symmetric, since only then is the unconstrained value nearly proportional
    to the parameter.) And the longer the recursion remembers its scores, the less the data say
    about f_c.
    """
    parameter = data.parameters[name]
    applies = parameter.spread > _LOOSE_PRIOR.get(name, 0)
    level = next((level for level in LEVELS if name in (level.long_run, level.a)), None)
    if level and name == level.long_run and level.a in values and name in data.centres:
        memory = (values[level.a] ** 2 + 1e-5) ** 0.5 / (1.002 - values[level.b])
        amount = gather(1 + _INFORMATION * memory, level.homes(data))
    elif level and name == level.a:
        amount = (1 + data.forgetting.get(name, LEAST_FORGETTING) - values[level.b] ** 2) ** 0.5
        applies &= parameter.low == -parameter.high
    elif name == "gamma":
        amount = values["nu"] ** 0.5
        applies &= parameter.low == -parameter.high
    else:
        return 1.0
    amount = jnp.where(applies, amount, 1)
    return amount if parameter.is_free.all() else gather(amount, np.array(parameter.free, int))


def bent(name: str, free: Array, data: Data) -> tuple[Array, Array]:
    """The unconstrained value that a stretched coordinate stands for, and the log of the slope.

    A sinh all but undoes the sigmoid, so `a` is nearly linear in its coordinate right up to a soft
    wall at its limit. The sampler shifts the latent variables in proportion to the coordinate.
    Under the sigmoid alone it would go on shifting them after `a` had stopped, and a chain would
    take hundreds of draws to come back.
    """
    if name not in data.forgetting:
        return free, 0 * free
    return jnp.sinh(free), jnp.log(jnp.cosh(free))


def constrained(name: str, free: Array, values: Values, data: Data) -> tuple[Array, Array]:
    """A parameter's value, and the log prior density of each of its `free` coordinates."""
    parameter = data.parameters[name]
    amount = stretch(name, values, data)
    y, log_slope = bent(name, data.centres.get(name, 0) + amount * free, data)
    value, terms = parameter.constrain(y)
    if not parameter.is_free.all():
        terms = gather(terms, np.array(parameter.free, int))
    return value, terms + log_slope + jnp.log(amount)


def _shocks(position: Array, data: Data) -> Array | None:
    return (
        position[slices(data)["shocks"]].reshape(data.panel.count_.shape)
        if "a_sector" in data.parameters
        else None
    )


@dataclass(frozen=True)
class Posterior:
    """The target of the samplers and of the approximation."""

    def unpack(self, position: Array, data: Data) -> tuple[Values, Array, Array, Array]:
        """The parameters, z and log zeta, and the log prior density of their coordinates."""
        where = slices(data)
        values = Values()
        factor = position[where["factor"]]
        log_prior = -(factor**2).sum() / 2
        free = position[: where["factor"].start]
        if data.ridges is not None:
            middle, left, right = data.ridges
            free += left @ (right @ (free - middle))
        for name in sorted(data.parameters, key=_ORDER.index):
            values[name], terms = constrained(name, free[where[name]], values, data)
            log_prior += terms.sum()
        if data.anchors is not None:
            log_prior -= ((data.anchors @ values["w"]) ** 2).sum() / 2
        log_mixing = jnp.zeros_like(data.panel.count_)
        if data.table is not None:
            scale = mixing_scale(values["nu"])
            unit = position[where["mixing"]].reshape(log_mixing.shape)
            log_mixing = scale * unit
            terms = mixing.log_density(log_mixing, values["nu"]) + jnp.log(scale)
            if data.real is not None:  # padding has standard normals, which say nothing of nu
                terms = jnp.where(data.real > 0, terms, -(unit**2) / 2)
            log_prior += terms.sum()
        return values, factor, log_mixing, log_prior

    def log_density(self, position: Array, data: Data) -> Array:
        """The log posterior density of a flat position, up to a constant."""
        values, factor, log_mixing, log_prior = self.unpack(position, data)
        return log_prior + likelihood.total(
            data.expand(values), factor, log_mixing, data.panel, data.table, _shocks(position, data)
        )

    def describe(self, position: Array, data: Data) -> tuple[Values, Values]:
        """The parameters, and the paths of z, log zeta and any groups' factors that are sampled."""
        values, factor, log_mixing, _ = self.unpack(position, data)
        latent = latent_paths(factor, log_mixing)
        if (shocks := _shocks(position, data)) is not None:
            sector, shocks = likelihood.sector_factors(
                data.expand(values), factor, log_mixing, data.panel, data.table, shocks
            )
            latent |= {"sector": sector.astype(jnp.float32), "shocks": shocks.astype(jnp.float32)}
        return values, latent


def latent_paths(factor: Array, log_mixing: Array) -> Values:
    """The paths as they are stored: single precision is ample for a posterior draw."""
    return {"factor": factor.astype(jnp.float32), "log_mixing": log_mixing.astype(jnp.float32)}
