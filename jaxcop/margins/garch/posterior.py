"""The posterior of GARCH-family margins: each series' own, or their part of a joint one.

Priors are flat over the stationary region, with gamma ~ Normal(0, 1). The `gamma` prior for nu is
Nguyen, Ausin and Galeano's, nu - 4 ~ Gamma(shape 2, rate 0.5), and for the t nu - 2 ~ Gamma(shape
2, rate 0.4). The `half-cauchy` one is Ausin and Lopes's. A user's prior multiplies the flat
one, or replaces that of a shape.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree
from scipy.special import logit

from jaxcop.inference.job import Job
from jaxcop.margins.garch import laws
from jaxcop.margins.garch import limits as limited
from jaxcop.margins.garch.limits import Limits
from jaxcop.margins.garch.structure import Form
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics.arrays import AnyArray

_NU_PRIOR = {"t": (2.0, 0.4), "skew-t": (4.0, 0.5)}
_WARMUP = 200
_DRAWS = 300


class Told(NamedTuple):
    """The user's limits, and priors by parameter. Every array has the series on its last axis."""

    limits: Limits
    priors: dict[str, PyTree]


class JointData(NamedTuple):
    """Packed returns and their mask, each day's row among them, and the innovations' table.

    A missing day has a row of the padding, so no two days share one and the gradient adds nothing
    up.
    """

    packed: Float[AnyArray, "days series"]
    seen: Bool[AnyArray, "days series"]
    rows: Int[AnyArray, "days series"]
    table: Table | None
    told: Told | None = None


def joint_data(
    form: Form, returns: np.ndarray, packed: np.ndarray, seen: np.ndarray, told: Told | None = None
) -> JointData:
    """The data of a joint posterior."""
    rows = np.argsort(np.argsort(np.isnan(returns), axis=0, kind="stable"), axis=0)
    return JointData(packed, seen, rows, laws.table(form.dist), told)


@dataclass(frozen=True)
class Posterior:
    """The posterior of one series, whose data are its packed returns, their mask and any `Told`."""

    form: Form
    nu_prior: str

    def _vector(self, position: Array, told: Told | None = None) -> Array:
        return limited.constrain(self.form, told and told.limits, position, closed=False)

    def _usual_terms(self, shape: Array) -> dict[str, Array]:
        if not len(shape):
            return {}
        shift, rate = _NU_PRIOR[self.form.dist]
        tail = (
            jnp.log(shape[0] - shift) - rate * shape[0]
            if self.nu_prior == "gamma"
            else -jnp.log1p(shape[0] ** 2)
        )
        return {"nu": tail} | ({"gamma": -(shape[1] ** 2) / 2} if len(shape) > 1 else {})

    def _log_prior(self, position: Array, told: Told | None = None) -> Array:
        form = self.form
        fixed = told.limits.fixed if told else np.zeros(len(position), bool)

        def moved(position: Array) -> Array:
            """A fixed parameter's own coordinate stands in for it, with a uniform share."""
            vector = self._vector(position, told)
            return jnp.where(fixed, jax.nn.sigmoid(position), vector) if told else vector

        vector = self._vector(position, told)
        terms = self._usual_terms(form.split(vector)[1])
        if told:
            natural = form.in_units(vector, 0, told.limits.scale, jnp)
            # A fixed value may lie outside the prior, whose slope must stay a number.
            for name, prior in told.priors.items():
                row = form.names.index(name)
                value = jnp.where(fixed[row], lax.stop_gradient(natural[row]), natural[row])
                terms[name] = prior.log_prob(value)
        own = (jnp.where(fixed[form.names.index(name)], 0, one) for name, one in terms.items())
        return jnp.linalg.slogdet(jax.jacfwd(moved)(position))[1] + sum(own)

    def log_density(self, position: Array, data: PyTree) -> Array:
        """The log density of the unconstrained parameters."""
        packed, seen, *told = data
        vector = self._vector(position, *told)
        terms = self.form.log_likelihood(vector[:, None], packed[:, None], seen[:, None])
        return self._log_prior(position, *told) + terms.sum()

    def describe(self, position: Array, data: PyTree) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameter vector."""
        return {"vector": self._vector(position, *data[2:])}, {}

    def vectors(self, positions: Array, data: JointData) -> Array:
        """All the series' (series, parameter) values."""
        return self._vector(positions.T, data.told).T

    def log_density_and_scores(self, positions: Array, data: JointData) -> tuple[Array, Array]:
        """The log density of all the series' positions, and their (days, series) normal scores."""
        form = self.form
        vector = self.vectors(positions, data).T
        standard, terms = form.standardised(vector, data.packed, data.seen)
        shape = form.split(vector)[1]
        packed = innovations.to_score(data.table, shape, standard)
        scores = packed.at[data.rows, np.arange(packed.shape[1])].get(unique_indices=True)
        return terms.sum() + jax.vmap(self._log_prior, (0, -1))(positions, data.told).sum(), scores


def start(form: Form, optimum: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' maximum likelihood estimate, off any boundary, and a guess at its standard
    deviations.
    """
    share, positive = form.constrained_entries()
    centre = np.where(share, logit(np.clip(np.sin(optimum) ** 2, 0.01, 0.99)), optimum)
    centre = np.where(positive, np.log(np.maximum(optimum**2, 0.005)), centre)
    return centre, np.where(share | positive, 4.0, 0.5) / np.sqrt(seen.sum(0))[:, None]


def limited_start(optimum: np.ndarray, seen: np.ndarray, limits: Limits) -> tuple[PyTree, PyTree]:
    """`start` within limits, where every coordinate is a share of a range."""
    shares = np.clip(np.sin(optimum) ** 2, 0.002, 0.99)
    # A share near a half is that of a parameter with a wide range, such as the mean.
    spread = np.where(np.abs(shares - 0.5) < 0.05, 0.5, 4.0) / np.sqrt(seen.sum(0))[:, None]
    return logit(shares), np.where(limits.fixed.T, 1.8, spread)


def sample(
    target: Posterior,
    start: tuple[np.ndarray, np.ndarray],
    data: PyTree,
    job: Job,
) -> tuple[PyTree, np.ndarray]:
    """Every series' chains, side by side, and the draws of each chain to keep."""
    from jaxcop_samplers.mcmc import hamiltonian, nuts

    centre, spread = start
    plan = job.plan(_WARMUP, _DRAWS)
    noise = job.rng("margins").standard_normal((job.inference.chains, *centre.shape))
    state = hamiltonian.initial(
        centre + spread * noise / 4, spread, np.arange(centre.shape[1])[None], 0.2
    )
    acceptance = (1 + job.inference.target_acceptance) / 2  # ridges in (omega, beta) need care
    sampler = nuts.Nuts(target, acceptance, max_depth=5, marginal=0.5, batched=True)
    chains = job.sample("margins", sampler, state, data, plan)
    return chains, chains.kept
