"""The max-copula, and the mixture of the same two components."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxcop.copulas.maximum import fitted
from jaxcop.copulas.maximum.structure import Members, Shape
from jaxcop.core.errors import InputError, suggest
from jaxcop.functional import arguments
from jaxcop.functional.arguments import Uniforms, group_numbers, parameter, shaped
from jaxcop_kernels.copulas.maximum import pairs
from jaxcop_kernels.copulas.maximum.simulation import depth_at
from jaxcop_kernels.numerics.arrays import gather
from jaxcop_kernels.numerics.compilation import jit

_FAMILIES = ("gaussian-gumbel", "gaussian-clayton", "gaussian-t", "t-gumbel", "t-clayton")


class MaxCopula(eqx.Module):
    """Each loss 1 - u is the larger of two components', of which the first has the weight `c`.

    The first has factor loadings `beta`, by series, and the second the parameter `alpha`. With
    `groups`, `beta` and the group loadings `gamma` are by group, and `alpha` holds the value
    between groups and then that within each. A t component needs `nu`. Days are independent.
    Both methods give NaN unless 0 < `c` < 1, and no `alpha` is below that between groups.
    """

    c: Array = parameter()
    alpha: Array = parameter()
    beta: Array = parameter()
    gamma: Array | None = parameter(default=None)
    nu: Array | None = parameter(default=None)
    groups: tuple[int, ...] | None = group_numbers()
    family: str = eqx.field(default="gaussian-gumbel", static=True)
    mixture: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        if self.family not in _FAMILIES:
            raise InputError(f"{self.family!r} is not a family. {suggest(self.family, _FAMILIES)}")
        if (self.nu is None) == ("t" in self.family.split("-")):
            raise InputError("nu and a family with a t go together: give both, or neither.")
        if (self.gamma is None) != (self.groups is None):
            raise InputError("gamma and groups go together: give both, or neither.")

    def _parts(self, dtype: jnp.dtype) -> tuple[Shape, dict[str, Array], Members]:
        blocks = self.groups is not None
        series = len(self.groups) if self.groups else self.beta.size
        if series < 2:
            raise InputError("beta needs a loading for each series, of two or more.")
        group, count = arguments.grouped(self.groups, series)
        members = Members(group, group if blocks else np.arange(series), (1 + group) * blocks)
        units = count if blocks else series
        sizes = {"c": 1, "alpha": 1 + count * blocks, "beta": units, "gamma": count, "nu": 1}
        values = {
            name: shaped(name, getattr(self, name), (size,), dtype)
            for name, size in sizes.items()
            if getattr(self, name) is not None
        }
        return (
            Shape(pairs.Form(tuple(self.family.split("-")), self.mixture), blocks),
            values,
            members,
        )

    def _is_copula(self, values: dict[str, Array]) -> Array:
        """Whether the parameters are within their limits."""
        alpha = values["alpha"]
        second = {"gumbel": alpha >= 1, "clayton": alpha > 0, "t": (alpha >= 0) & (alpha < 1)}
        limits = [
            second[self.family.split("-")[1]],
            alpha >= alpha[0],
            (values["c"] > 0) & (values["c"] < 1),
            jnp.abs(values["beta"]) < (jnp.inf if self.groups else 1),
        ]
        return jnp.concatenate(limits).all()

    @jit
    def log_prob(self, u: Uniforms) -> Float[Array, ""]:
        """The sum of every pair's log density: that of two series, and for more a composite one."""
        dtype = arguments.dtype_of(self, u)
        shape, values, members = self._parts(dtype)
        scores = arguments.as_scores(u, len(members.group), dtype)
        left, right = np.triu_indices(scores.shape[1], 1)
        c, nu, strengths = jax.tree.map(
            lambda part: part.astype(dtype), shape.of_pairs(jnp, values, members, left, right)
        )
        depth = depth_at(-jnp.nan_to_num(scores))
        sides = pairs.sides(shape.form, c, nu, depth), depth, ~jnp.isnan(scores)
        one, other = (jax.tree.map(partial(gather, index=at), sides) for at in (left, right))
        terms = pairs.terms(shape.form, c, nu, strengths, one[0], other[0])
        cells = jnp.where(one[2] & other[2], pairs.log_density(terms, one[1] + other[1]), 0)
        total = arguments.within_support(u, cells.sum())
        return jnp.where(self._is_copula(values), total, jnp.nan)

    @partial(jit, static_argnames="days")
    def sample(self, key: Array, days: int) -> Float[Array, "days series"]:
        """Uniforms."""
        dtype = arguments.dtype_of(self)
        shape, values, members = self._parts(dtype)
        valid = self._is_copula(values)
        values["alpha"] = jnp.where(valid, values["alpha"], 1)  # or Clayton's rejections never end
        u = ndtr(fitted.sample(shape, days, key, values, members)).astype(dtype)
        return jnp.where(valid, u, jnp.nan)
