"""The posterior of GARCH-family margins: each series' own, or their part of a joint one.

Priors are flat over the stationary region, with gamma ~ Normal(0, 1). The `gamma` prior for nu is
Nguyen, Ausin and Galeano's, nu - 4 ~ Gamma(shape 2, rate 0.5), and for the t nu - 2 ~ Gamma(shape
2, rate 0.4). The `half-cauchy` one is Ausin and Lopes's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree
from scipy.special import logit

from jaxcop.inference.job import Job
from jaxcop.margins.garch import laws
from jaxcop.margins.garch.structure import Form
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics.arrays import AnyArray

_NU_PRIOR = {"t": (2.0, 0.4), "skew-t": (4.0, 0.5)}
_WARMUP = 200
_DRAWS = 300


class JointData(NamedTuple):
    """Packed returns and their mask, each day's row among them, and the innovations' table.

    A missing day has a row of the padding, so no two days share one and the gradient adds nothing
    up.
    """

    packed: Float[AnyArray, "days series"]
    seen: Bool[AnyArray, "days series"]
    rows: Int[AnyArray, "days series"]
    table: Table | None


def joint_data(form: Form, returns: np.ndarray, packed: np.ndarray, seen: np.ndarray) -> JointData:
    """The data of a joint posterior."""
    rows = np.argsort(np.argsort(np.isnan(returns), axis=0, kind="stable"), axis=0)
    return JointData(packed, seen, rows, laws.table(form.dist))


@dataclass(frozen=True)
class Posterior:
    """The posterior of one series, whose data are its packed returns and their mask."""

    form: Form
    nu_prior: str

    def _log_prior(self, position: Array) -> Array:
        form = self.form
        value = jnp.linalg.slogdet(jax.jacfwd(form.constrain)(position, False))[1]
        shape = form.split(form.constrain(position, False))[1]
        if not len(shape):
            return value
        shift, rate = _NU_PRIOR[form.dist]
        tail = (
            jnp.log(shape[0] - shift) - rate * shape[0]
            if self.nu_prior == "gamma"
            else -jnp.log1p(shape[0] ** 2)
        )
        return value + tail - (shape[1:] ** 2).sum() / 2

    def log_density(self, position: Array, data: tuple[Array, Array]) -> Array:
        """The log density of the unconstrained parameters."""
        vector = self.form.constrain(position, closed=False)
        return (
            self._log_prior(position)
            + self.form.log_likelihood(vector[:, None], data[0][:, None], data[1][:, None]).sum()
        )

    def describe(self, position: Array, data: object) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameter vector."""
        return {"vector": self.form.constrain(position, closed=False)}, {}

    def vectors(self, positions: Array) -> Array:
        """All the series' (series, parameter) values."""
        return self.form.constrain(positions.T, closed=False).T

    def log_density_and_scores(self, positions: Array, data: JointData) -> tuple[Array, Array]:
        """The log density of all the series' positions, and their (days, series) normal scores."""
        form = self.form
        vector = self.vectors(positions).T
        standard, terms = form.standardised(vector, data.packed, data.seen)
        shape = form.split(vector)[1]
        packed = innovations.to_score(data.table, shape, standard)
        scores = packed.at[data.rows, np.arange(packed.shape[1])].get(unique_indices=True)
        return terms.sum() + jax.vmap(self._log_prior)(positions).sum(), scores


def start(form: Form, optimum: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' maximum likelihood estimate, off any boundary, and a guess at its standard
    deviations.
    """
    share, positive = form.constrained_entries()
    centre = np.where(share, logit(np.clip(np.sin(optimum) ** 2, 0.01, 0.99)), optimum)
    centre = np.where(positive, np.log(np.maximum(optimum**2, 0.005)), centre)
    return centre, np.where(share | positive, 4.0, 0.5) / np.sqrt(seen.sum(0))[:, None]


def sample(
    target: Posterior,
    start: tuple[np.ndarray, np.ndarray],
    data: tuple[np.ndarray, np.ndarray],
    job: Job,
) -> tuple[PyTree, np.ndarray]:
    """Every series' chains, side by side, and the draws of each chain to keep."""
    from jaxcop_samplers.mcmc import nuts

    centre, spread = start
    plan = job.plan(_WARMUP, _DRAWS)
    noise = job.rng("margins").standard_normal((job.inference.chains, *centre.shape))
    state = nuts.initial(centre + spread * noise / 4, spread, np.arange(centre.shape[1])[None], 0.2)
    acceptance = (1 + job.inference.target_acceptance) / 2  # ridges in (omega, beta) need care
    sampler = nuts.Nuts(target, acceptance, max_depth=5, marginal=0.5, batched=True)
    chains = job.sample("margins", sampler, state, data, plan)
    return chains, chains.kept
