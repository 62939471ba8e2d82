"""The max-copula, and the mixture of the same two components."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxcop.copulas.maximum import sampling
from jaxcop.copulas.maximum.parametrisation import MaxModel, Members
from jaxcop.core.errors import InputError, suggest
from jaxcop.functional import arguments
from jaxcop.functional.arguments import Uniforms, group_numbers, parameter, shaped
from jaxcop_kernels.copulas.maximum import pairs
from jaxcop_kernels.copulas.maximum.simulation import depth_at
from jaxcop_kernels.numerics.arrays import gather
from jaxcop_kernels.numerics.compilation import jit

FAMILIES = ("gaussian-gumbel", "gaussian-clayton", "gaussian-t", "t-gumbel", "t-clayton")


class MaxCopula(eqx.Module):
    """The max-copula, or the mixture of the same two components.

    Each loss `1 - u` is the larger of two components' losses, and days are independent.
    `jaxcop.copulas.Max` has the equations. Both methods give NaN if `c`, `alpha` or `beta` is
    outside the limits below.

    Parameters
    ----------
    c : float
        The first component's weight, strictly between 0 and 1.
    alpha : float or array_like, shape (1 + groups,)
        The second component's parameter: at least 1 for the Gumbel, above 0 for the Clayton, and
        from 0 to below 1 for the t. With `groups` it holds the value between groups and then that
        within each, none of which may be below the first.
    beta : array_like, shape (series,) or (groups,)
        The first component's factor loadings. They are by series and under 1 in size or, with
        `groups`, by group and unbounded.
    gamma : float or array_like, shape (groups,), optional
        The loadings on the groups' own factors. Give it if and only if you give `groups`.
    nu : float, optional
        The degrees of freedom. Give it if and only if a component is a t.
    groups : sequence of int, optional
        Each series' group, numbered from 0.
    family : str, default "gaussian-gumbel"
        The two components. The others are `"gaussian-clayton"`, `"gaussian-t"`, `"t-gumbel"` and
        `"t-clayton"`.
    mixture : bool, default False
        Whether all the series follow the first component with the probability `c`, and otherwise
        the second, in place of the maximum.

    Examples
    --------
    A joint fall is more likely than a joint rise of the same size:

    >>> from jaxcop import functional as jf
    >>> copula = jf.MaxCopula(c=0.5, alpha=2.0, beta=[0.6, 0.6])
    >>> fall = np.array([[0.01, 0.01]])
    >>> bool(copula.log_prob(fall) > copula.log_prob(1 - fall))
    True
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
        if self.family not in FAMILIES:
            raise InputError(f"{self.family!r} is not a family. {suggest(self.family, FAMILIES)}")
        if (self.nu is None) == ("t" in self.family.split("-")):
            raise InputError("nu and a family with a t go together: give both, or neither.")
        if (self.gamma is None) != (self.groups is None):
            raise InputError("gamma and groups go together: give both, or neither.")

    def _parts(self, dtype: jnp.dtype) -> tuple[MaxModel, dict[str, Array], Members]:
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
            MaxModel(pairs.Components(tuple(self.family.split("-")), self.mixture), blocks),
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
        """Compute the sum of every pair's log density.

        For two series that is the copula's log density, and for more it is a composite one. A
        pair's missing days are skipped.

        Parameters
        ----------
        u : array_like, shape (days, series)
            Uniforms, with NaN where missing.

        Returns
        -------
        jax.Array, shape ()
            The sum over the days, or `-inf` if a uniform lies outside 0 to 1.
        """
        dtype = arguments.dtype_of(self, u)
        model, values, members = self._parts(dtype)
        scores = arguments.as_scores(u, len(members.group), dtype)
        left, right = np.triu_indices(scores.shape[1], 1)
        c, nu, strengths = jax.tree.map(
            lambda part: part.astype(dtype), model.of_pairs(values, members, left, right)
        )
        depth = depth_at(-jnp.nan_to_num(scores))
        sides = pairs.sides(model.components, c, nu, depth), depth, ~jnp.isnan(scores)
        one, other = (jax.tree.map(partial(gather, index=at), sides) for at in (left, right))
        terms = pairs.terms(model.components, c, nu, strengths, one[0], other[0])
        cells = jnp.where(one[2] & other[2], pairs.log_density(terms, one[1] + other[1]), 0)
        total = arguments.within_support(u, cells.sum())
        return jnp.where(self._is_copula(values), total, jnp.nan)

    @partial(jit, static_argnames="days")
    def sample(self, key: Array, days: int) -> Float[Array, "days series"]:
        """Draw independent days of uniforms.

        Parameters
        ----------
        key : jax.Array
            A JAX random key.
        days : int
            The number of days. It must be static under `jit`.

        Returns
        -------
        jax.Array, shape (days, series)
            The uniforms of the returns, so that a small one is a large loss.
        """
        dtype = arguments.dtype_of(self)
        model, values, members = self._parts(dtype)
        valid = self._is_copula(values)
        values["alpha"] = jnp.where(valid, values["alpha"], 1)  # or Clayton's rejections never end
        u = ndtr(sampling.sample(key, values, members, model, days)).astype(dtype)
        return jnp.where(valid, u, jnp.nan)
