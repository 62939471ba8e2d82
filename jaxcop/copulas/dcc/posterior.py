"""The dynamic-correlation copula's likelihood and posterior, over a flat unconstrained vector."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from jaxcop.copulas.dcc import structure, targets
from jaxcop.copulas.dcc.structure import Form
from jaxcop.copulas.dcc.targets import Targets
from jaxcop.inference.parameters import Parameter
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.copulas.dcc import composite as dcc_pairs
from jaxcop_kernels.copulas.dcc import model as dcc
from jaxcop_kernels.numerics.arrays import AnyArray

START = {"b": 0.96, "a": 0.012, "g": 0.01, "nu": 12.0}
# Keeps the long-run correlation matrix invertible when two series are near copies.
_LARGEST_PARTIAL = 0.9999


class Data(NamedTuple):
    """Filled scores and their mask, and the constants of the estimator.

    `offsets` is None for the full likelihood.
    """

    scores: Float[AnyArray, "days series"]
    seen: Float[AnyArray, "days series"]
    parameters: dict[str, Parameter]
    shrinkage: Float[AnyArray, ""]
    asymmetry_share: Float[AnyArray, ""]
    offsets: Int[AnyArray, " offsets"]
    first: Int[AnyArray, ""] = None


def _correlations(free: Array, series: int) -> tuple[Array, Array]:
    """Pairs' correlations from atanh of a vine's partial ones, and the log density that makes the
    matrix uniform.
    """
    rows, columns = np.triu_indices(series, 1)
    partial = _LARGEST_PARTIAL * jnp.tanh(free)
    upper = jnp.eye(series, dtype=free.dtype).at[rows, columns].set(partial, unique_indices=True)
    left = (
        jnp.zeros_like(upper).at[rows, columns].set(jnp.log1p(-(partial**2)), unique_indices=True)
    )
    root = upper * jnp.exp((np.tri(series, k=-1, dtype=free.dtype) @ left) / 2)
    log_density = (
        (series - 2 - rows) / 2 * jnp.log1p(-(partial**2)) - 2 * jnp.logaddexp(free, -free)
    ).sum()
    return dcc.take(root.T @ root, rows, columns), log_density.astype(free.dtype)


def _largest_eigenvalue(matrix: Array) -> Array:
    """As its vector's quadratic form, since the gradient of `eigvalsh` has atomic adds."""
    vector = jnp.linalg.eigh(lax.stop_gradient(matrix))[1][:, -1]
    return vector @ matrix @ vector


@dataclass(frozen=True)
class Posterior:
    """The target for NUTS.

    The position holds b, a, g and nu (those that are free), and then rho.
    """

    form: Form
    span: int = 0
    """If not 0, only this many days from `Data.first` on count."""

    def unpack(self, position: Array, data: Data) -> tuple[dict[str, Array], Array]:
        """The parameters, and the log prior density of the position."""
        found = data.parameters
        values = {}
        log_prior = jnp.zeros((), position.dtype)
        at = 0
        shares = {"b": 1, "a": 1, "g": data.asymmetry_share}
        series = data.scores.shape[1]
        if "rho" in found:
            values["rho"] = jnp.asarray(found["rho"].fixed)
            if found["rho"].free:
                values["rho"], uniform = _correlations(position[-len(found["rho"].free) :], series)
                log_prior += uniform + found["rho"].log_prior(values["rho"]).sum()
            if "g" in found:
                target, negative = targets.implied(structure.matrix(values["rho"], series))[:2]
                whiten = jnp.linalg.inv(jnp.linalg.cholesky(target))
                shares["g"] = _largest_eigenvalue(whiten @ negative @ whiten.T)
        room = structure.room(found, shares["g"])
        for name in (name for name in START if name in found):
            parameter = found[name]
            if (
                name in shares and parameter.free
            ):  # each takes its part of what the others have left
                parameter = replace(
                    parameter, high=jnp.minimum(parameter.high, parameter.low + room / shares[name])
                )
            values[name], terms = parameter.constrain(position[at : at + len(parameter.free)])
            if parameter.free:
                log_prior = log_prior + (terms + jnp.log(parameter.high - parameter.low)).sum()
                at = at + 1
                room = room - shares.get(name, 0) * (values[name] - parameter.low)
        return values, log_prior

    def by_day(
        self, values: dict[str, Array], data: Data, nudge: PyTree = (0, 0)
    ) -> tuple[Array, Array]:
        """Each day's log copula density (summed over pairs, if composite), and x.

        `nudge` is added to the sample moments.
        """
        form = self.form
        nu = values["nu"][0] if "nu" in values else None
        x, margins = form.quantiles(values, data.scores)
        means = form.targets(values, x, data.seen.max(1), data.shrinkage, nudge)
        recursion = form.recursion(values, means)
        if self.span:
            day = jnp.arange(len(x))
            start = jnp.minimum(data.first, len(x) - self.span)
            part = dcc.span_log_density(recursion, form.window, x, data.seen, nu, start, self.span)
            uses: AnyArray = (day >= data.first) & (day < data.first + self.span)
            joint = uses * lax.dynamic_update_slice(jnp.zeros(len(x), x.dtype), part, (start,))
        elif data.offsets is None:
            joint = dcc.log_density(recursion, form.window, x, data.seen, nu)
            uses = 1
        else:
            joint = dcc_pairs.log_density(recursion, form.window, x, data.seen, nu, data.offsets)
            uses = 2 * pair_offsets.shares(data.offsets, x.shape[1]).sum()
        return joint + uses * (data.seen * margins).sum(1), x

    def targets(self, values: dict[str, Array], data: Data) -> Targets:
        """The long-run matrices under these parameters."""
        x = self.form.quantiles(values, data.scores)[0]
        return self.form.targets(values, x, data.seen.max(1), data.shrinkage)

    def log_density(self, position: Array, data: Data, scores: Array | None = None) -> Array:
        """The log posterior density, with `scores` in place of the observed cells if they are
        given.
        """
        values, log_prior = self.unpack(position, data)
        data = (
            data
            if scores is None
            else data._replace(scores=jnp.where(data.seen > 0, scores, data.scores))
        )
        return log_prior + self.by_day(values, data)[0].sum()

    def describe(self, position: Array, data: Data) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameters."""
        return self.unpack(position, data)[0], {}
