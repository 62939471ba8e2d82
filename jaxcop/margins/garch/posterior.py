"""The posterior of GARCH-family margins: each series' own, or their part of a joint one.

Priors are flat over the stationary region, with gamma ~ Normal(0, 1). The `gamma` prior for nu is
Nguyen, Ausin and Galeano's, nu - 4 ~ Gamma(shape 2, rate 0.5), and for the t nu - 2 ~ Gamma(shape
2, rate 0.4). The `half-cauchy` one is Ausin and Lopes's. A user's prior multiplies the flat
one, or replaces that of a shape.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcop.inference.executors import Executor
from jaxcop.inference.parameters import Prior
from jaxcop.margins.garch import laws
from jaxcop.margins.garch import limits as limited
from jaxcop.margins.garch.limits import Limits
from jaxcop.margins.garch.series import Series
from jaxcop.margins.garch.structure import Structure
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_kernels.numerics.factorisations import log_determinant
from jaxcop_samplers.chains.runner import RawKey, Sampled
from jaxcop_samplers.execution import light

if TYPE_CHECKING:
    from jaxcop_samplers.mcmc import hamiltonian

_NU_PRIOR = {"t": (2.0, 0.4), "skew-t": (4.0, 0.5)}
_WARMUP = 200
_DRAWS = 300


class UserPriors(NamedTuple):
    """The user's limits, and priors by parameter. Every array has the series on its last axis."""

    limits: Limits
    priors: dict[str, Prior]


class JointData(NamedTuple):
    """Packed returns and their mask, each day's row among them, and the innovations' table.

    A missing day has a row of the padding, so no two days share one and the gradient adds nothing
    up.
    """

    packed: Float[AnyArray, "days series"]
    seen: Bool[AnyArray, "days series"]
    rows: Int[AnyArray, "days series"]
    table: Table | None
    user: UserPriors | None = None


class Data(NamedTuple):
    """Packed returns of unit size and their mask. Every array has the series on its last axis."""

    packed: Float[AnyArray, "days *series"]
    seen: Bool[AnyArray, "days *series"]
    user: UserPriors | None = None


def joint_data(
    structure: Structure,
    returns: np.ndarray,
    packed: np.ndarray,
    seen: np.ndarray,
    user: UserPriors | None = None,
) -> JointData:
    """The data of a joint posterior."""
    rows = np.argsort(np.argsort(np.isnan(returns), axis=0, kind="stable"), axis=0)
    return JointData(packed, seen, rows, laws.table(structure.dist), user)


@dataclass(frozen=True)
class Posterior:
    """The posterior of one series."""

    structure: Structure
    nu_prior: str

    def _vector(self, position: Array, user: UserPriors | None = None) -> Array:
        return limited.constrain(self.structure, user and user.limits, position, closed=False)

    def _usual_terms(self, shape: Array) -> dict[str, Array]:
        if not len(shape):
            return {}
        shift, rate = _NU_PRIOR[self.structure.dist]
        tail = (
            jnp.log(shape[0] - shift) - rate * shape[0]
            if self.nu_prior == "gamma"
            else -jnp.log1p(shape[0] ** 2)
        )
        return {"nu": tail} | ({"gamma": -(shape[1] ** 2) / 2} if len(shape) > 1 else {})

    def _log_prior(self, position: Array, user: UserPriors | None = None) -> Array:
        structure = self.structure
        fixed = user.limits.fixed if user else np.zeros(len(position), bool)

        def moved(position: Array) -> Array:
            """A fixed parameter's own coordinate stands in for it, with a uniform share."""
            vector = self._vector(position, user)
            return jnp.where(fixed, jax.nn.sigmoid(position), vector) if user else vector

        vector = self._vector(position, user)
        terms = self._usual_terms(structure.split(vector)[1])
        if user:
            natural = structure.in_units(vector, 0, user.limits.scale)
            # A fixed value may lie outside the prior, whose slope must stay a number.
            for name, prior in user.priors.items():
                row = structure.names.index(name)
                value = jnp.where(fixed[row], lax.stop_gradient(natural[row]), natural[row])
                terms[name] = prior.log_prob(value)
        own = (jnp.where(fixed[structure.names.index(name)], 0, one) for name, one in terms.items())
        return log_determinant(jax.jacfwd(moved)(position)) + sum(own)

    def log_density(self, position: Array, data: Data) -> Array:
        """The log density of the unconstrained parameters."""
        vector = self._vector(position, data.user)
        terms = self.structure.log_likelihood(
            vector[:, None], data.packed[:, None], data.seen[:, None]
        )
        return self._log_prior(position, data.user) + terms.sum()

    def describe(self, position: Array, data: Data) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameter vector, with 1 / nu for nu: the mean of nu is that of its far tail."""
        return {"vector": self.structure.with_inverse_nu(self._vector(position, data.user))}, {}

    def vectors(self, positions: Array, data: JointData) -> Array:
        """All the series' (series, parameter) values."""
        return self._vector(positions.T, data.user).T

    def log_density_and_scores(self, positions: Array, data: JointData) -> tuple[Array, Array]:
        """The log density of all the series' positions, and their (days, series) normal scores."""
        structure = self.structure
        vector = self.vectors(positions, data).T
        standard, terms = structure.standardised(vector, data.packed, data.seen)
        shape = structure.split(vector)[1]
        packed = innovations.to_score(data.table, shape, standard)
        scores = packed.at[data.rows, np.arange(packed.shape[1])].get(unique_indices=True)
        return terms.sum() + jax.vmap(self._log_prior, (0, -1))(positions, data.user).sum(), scores


def start(
    optimum: Float[AnyArray, "series parameters"],
    count: Int[AnyArray, " series"],
    limits: Limits | None,
    structure: Structure,
) -> tuple[Float[AnyArray, "series parameters"], Float[AnyArray, "series parameters"]]:
    """The sampler's coordinates of each series' maximum likelihood estimate, off any boundary, and
    a guess at their standard deviations from the `count` of observations.
    """
    xp = namespace(optimum)
    root = xp.sqrt(count)[:, None]
    shares = xp.clip(xp.sin(optimum) ** 2, 0.002 if limits else 0.01, 0.99)
    logits = xp.log(shares / (1 - shares))
    if limits:
        # A share near a half is that of a parameter with a wide range, such as the mean.
        spread = xp.where(xp.abs(shares - 0.5) < 0.05, 0.5, 4.0) / root
        return logits, xp.where(limits.fixed.T, 1.8, spread)
    share, positive = structure.constrained_entries()
    centre = xp.where(positive, xp.log(xp.maximum(optimum**2, 0.005)), optimum)
    return xp.where(share, logits, centre), np.where(share | positive, 4.0, 0.5) / root


def data_of(series: Series, user: UserPriors | None) -> Data:
    """What the posterior of all the series is given."""
    packed, seen = series.standardised()
    if user:
        user = user._replace(limits=user.limits._replace(scale=series.scale))
    return Data(packed.T, seen.T, user)


@light
def _first_states(
    key: RawKey,
    optimum: Array,
    series: Series,
    user: UserPriors | None,
    structure: Structure,
    chains: int,
) -> tuple["hamiltonian.State", Data]:
    from jaxcop_samplers.mcmc import hamiltonian

    centre, spread = start(optimum, series.length, user and user.limits, structure)
    positions = centre + spread * jax.random.normal(key, (chains, *centre.shape)) / 4
    state = hamiltonian.initial(positions, spread, np.arange(centre.shape[1])[None], 0.2)
    return state, data_of(series, user)


def sample(
    run: Executor,
    target: Posterior,
    optimum: Float[AnyArray, "series parameters"],
    series: Series,
    user: UserPriors | None,
) -> "Sampled[hamiltonian.State]":
    """Every series' chains, side by side."""
    from jaxcop_samplers.mcmc import nuts  # BlackJAX is slow to load

    state, data = run.call(
        _first_states,
        run.key("margins"),
        optimum,
        series,
        user,
        structure=target.structure,
        chains=run.inference.chains,
    )
    acceptance = (1 + run.inference.target_acceptance) / 2  # ridges in (omega, beta) need care
    sampler = nuts.Nuts(target, acceptance, max_depth=5, marginal=0.5, batched=True)
    return run.sample("margins", sampler, state, data, run.plan(_WARMUP, _DRAWS))
