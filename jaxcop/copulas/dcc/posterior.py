"""The dynamic-correlation copula's likelihood and posterior, over a flat unconstrained vector."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop.copulas.dcc import coordinates, moments, structure
from jaxcop.copulas.dcc.structure import Equations, Values
from jaxcop.copulas.dcc.targets import Nudge, Targets
from jaxcop.inference.parameters import Parameter
from jaxcop.inference.pure import Panel
from jaxcop_kernels.copulas.dcc import composite
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.numerics.arrays import AnyArray


class Data(NamedTuple):
    """Filled scores and their mask, and the constants of the estimator."""

    scores: Float[AnyArray, "days series"]
    seen: Float[AnyArray, "days series"]
    shrinkage: Float[AnyArray, ""]
    asymmetry_share: Float[AnyArray, ""]
    parameters: dict[str, Parameter]


class Prepared(NamedTuple):
    """What is worked out from a panel before any estimation."""

    data: Data
    """Without its `parameters`, which all the fits of a batch share."""
    precision: Float[AnyArray, "series series"]
    """That of the static Gaussian copula from which gaps are drawn."""
    start: Float[AnyArray, " size"]
    weight: Float[AnyArray, ""]
    """What puts the log-likelihood on the scale of a log prior. Pairs repeat each other's news."""


def prepare(
    panel: Panel,
    shocks: Float[Array, "days series"],
    parameters: dict[str, Parameter],
    first_dynamics: Float[Array, " free"],
    *,
    shrinkage: float | None,
    pairs: int,
    regularised: bool,
) -> Prepared:
    """Fill the gaps and measure the sample. The full likelihood counts as one of `pairs`."""
    seen = ~jnp.isnan(panel.values)
    own = jnp.arange(len(seen)) < panel.days
    precision = moments.static_precision(panel.values)
    x = moments.filled_panel(panel.values, shocks, precision, panel.gaps)
    share = jnp.asarray(structure.USUAL_ASYMMETRY_SHARE, x.dtype)
    if "g" in parameters:
        kept = own[:, None] * x
        falls = jnp.minimum(kept, 0)
        ridge = 1e-3 * panel.days * np.eye(x.shape[1])
        share = moments.asymmetry_share(kept.T @ kept + ridge, falls.T @ falls)
    sample = moments.pearson(x, own)
    start = first_dynamics
    if "rho" in parameters and parameters["rho"].free:
        start = jnp.concatenate([start, coordinates.first_correlations(sample, parameters["rho"])])
    worth = moments.effective_pairs(sample, pairs) if regularised and pairs > 1 else 1
    towards_equal = moments.shrinkage(x, seen) if shrinkage is None else shrinkage
    data = Data(x, seen.astype(x.dtype), jnp.asarray(towards_equal, x.dtype), share, {})
    return Prepared(data, precision, start, jnp.asarray(worth / pairs, x.dtype))


class Point(NamedTuple):
    """What one set of parameters makes of the sample."""

    x: Float[AnyArray, "days series"]
    long_run: Float[AnyArray, "3 series series"]
    """The target, its correction and its lift, over the scale that gives it a unit diagonal."""

    @classmethod
    def of(cls, x: Array, means: Targets) -> "Point":
        """From the recursion's targets."""
        root = jnp.sqrt(dcc.diagonal(means.target))
        parts = jnp.stack(jnp.broadcast_arrays(means.target, means.correction, means.lift))
        return cls(x, parts / (root * root[:, None]))


@dataclass(frozen=True)
class Posterior:
    """The target for NUTS, and the likelihood of a part of the sample."""

    equations: Equations
    span: int = 0
    """If not 0, a part is so many days. Otherwise it is some pairs."""

    def values(self, position: Array, data: Data) -> dict[str, Array]:
        """The parameters."""
        return self.unpack(position, data)[0]

    def unpack(self, position: Array, data: Data) -> tuple[dict[str, Array], Array]:
        """The parameters, and the log prior density of the position."""
        values, uniform = coordinates.constrain(
            position, data.parameters, data.asymmetry_share, data.scores.shape[1]
        )
        return values, uniform + coordinates.log_prior(values, data.parameters)

    def by_day(
        self,
        values: Values,
        data: Data,
        part: Int[Array, "*offsets"] | None = None,
        nudge: Nudge = (0, 0),
    ) -> tuple[Float[Array, " days"], Point]:
        """Each day's log copula density.

        A `part` is the first day of a span, or the offsets of the pairs to sum over. `nudge` is
        added to the sample moments.
        """
        equations = self.equations
        nu = values["nu"][0] if "nu" in values else None
        x, margins = equations.quantiles(values, data.scores)
        means = equations.targets(values, x, data.seen.max(1), data.shrinkage, nudge)
        recursion = equations.recursion(values, means)
        if part is None:
            joint = dcc.log_density(recursion, equations.window, x, data.seen, nu)
            uses = data.seen
        elif self.span:
            day = jnp.arange(len(x))
            start = jnp.minimum(part, len(x) - self.span)
            some = dcc.span_log_density(
                recursion, equations.window, x, data.seen, nu, start, self.span
            )
            inside = (day >= part) & (day < part + self.span)
            joint = jnp.where(inside, lax.dynamic_update_slice(0 * x[:, 0], some, (start,)), 0)
            uses = jnp.where(inside[:, None], data.seen, 0)
        else:
            joint = composite.log_density(recursion, equations.window, x, data.seen, nu, part)
            uses = composite.partners(data.seen, part)
        return joint + (uses * margins).sum(1), Point.of(x, means)

    def log_density(self, position: Array, data: Data, scores: Array | None = None) -> Array:
        """The log posterior density, with `scores` in place of the observed cells if they are
        given.
        """
        values, log_prior = self.unpack(position, data)
        if scores is not None:
            data = data._replace(scores=jnp.where(data.seen > 0, scores, data.scores))
        return log_prior + self.by_day(values, data)[0].sum()

    def describe(self, position: Array, data: Data) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameters."""
        return self.values(position, data), {}
