"""One posterior for the margins and the copula together (Ausin and Lopes, section 4).

NUTS differentiates through each margin's filter, its probability integral transform, and the
copula.
"""

from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.registry import COPULAS
from jaxcop.core.errors import InputError
from jaxcop.data import checks
from jaxcop.fitting.stages import Estimated
from jaxcop.inference import diagnostics
from jaxcop.inference.executors import Batched
from jaxcop.inference.job import Job
from jaxcop.margins.registry import MARGINS
from jaxcop.model.specification import Specification
from jaxcop.risk.simulator import signs
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.chains.runner import RawKey
from jaxcop_samplers.execution import fits
from jaxcop_samplers.mcmc import hamiltonian, nuts

_WARMUP = 400
_DRAWS = 600
# Up to this many coordinates the mass matrix is dense; beyond, each series has a block of its own.
_MOST_DENSE = 40
M = TypeVar("M", contravariant=True)
C = TypeVar("C", contravariant=True)


class MarginsTarget(Protocol[M]):
    """The margins' posterior, over (series, size) positions."""

    def log_density_and_scores(self, positions: Array, data: M) -> tuple[Array, Array]:
        """The log density, and the (days, series) normal scores."""

    def vectors(self, positions: Array, data: M) -> Array:
        """The (series, parameter) values."""


class CopulaTarget(Protocol[C]):
    """The copula's posterior, over a flat position."""

    def log_density(self, position: Array, data: C, scores: Array) -> Array:
        """The log density, with these scores."""

    def values(self, position: Array, data: C) -> dict[str, Array]:
        """The parameters."""


@dataclass(frozen=True)
class Joint(Generic[M, C]):
    """The position holds the margins' (series, size) coordinates, and then the copula's.

    The data are the margins', the copula's, and each series' sign in the copula.
    """

    margins: MarginsTarget[M]
    copula: CopulaTarget[C]
    shape: tuple[int, int]

    def _split(self, position: Array) -> tuple[Array, Array]:
        size = self.shape[0] * self.shape[1]
        return position[:size].reshape(self.shape), position[size:]

    def log_density(self, position: Array, data: tuple[M, C, AnyArray]) -> Array:
        """The joint log posterior density."""
        own, rest = self._split(position)
        value, scores = self.margins.log_density_and_scores(own, data[0])
        return value + self.copula.log_density(rest, data[1], scores * data[2])

    def describe(
        self, position: Array, data: tuple[M, C, AnyArray]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Both parts' parameters, and this draw's scores."""
        own, rest = self._split(position)
        scores = self.margins.log_density_and_scores(own, data[0])[1] * data[2]
        values = self.copula.values(rest, data[1]) | {"margins": self.margins.vectors(own, data[0])}
        return values, {"scores": scores.astype(jnp.float32)}


def _first_states(
    key: RawKey,
    margins: tuple[Float[Array, "series size"], ...],
    copula: tuple[Float[Array, " rest"], ...],
    *,
    chains: int,
) -> hamiltonian.State:
    """Each part gives a position, and a guess at its posterior standard deviations."""
    centre, scale = map(jnp.append, margins, copula)
    blocks = np.arange(len(centre))[None]
    if len(centre) > _MOST_DENSE:
        blocks = np.arange(margins[0].size).reshape(margins[0].shape)
    position = centre + scale * jax.random.normal(key, (chains, len(centre))) / 2
    return hamiltonian.initial(position, scale, blocks, 0.1)


def fit_jointly(model: Specification, frame: pd.DataFrame, job: Job) -> Estimated:
    """Both settings must have `allows_joint`.

    The two fits keep the same draws, in the same order.
    """
    if model.margins is None:
        raise InputError("inference.joint needs margins.")
    names = list(frame.columns)
    flips = signs(names, model.flip)
    margins = MARGINS.estimator(model.margins).problem(frame.to_numpy(), names, job)
    copula = COPULAS.estimator(model.copula).problem(margins.scores() * flips, names, job)
    run = Batched([job])
    start = margins.start()
    first = run.call(
        _first_states, run.key("joint"), start, copula.start(), chains=job.inference.chains
    )
    (state,) = fits.apart(first, 1)
    target = Joint(margins.target, copula.target, start[0].shape)
    sampler = nuts.Nuts(
        target, (1 + job.inference.target_acceptance) / 2, max_depth=7, marginal=0.7
    )
    data = margins.data, copula.data, flips
    chains = job.sample("joint model", sampler, state, data, job.plan(_WARMUP, _DRAWS))

    margin_fit, filtered, margin_report = margins.from_draws(
        chains.draws["margins"], diagnostics.nesting(chains.stats), chains.kept, job
    )
    copula_fit, copula_report = copula.report(chains, filtered.scores * flips, job)
    job.warn(*checks.clipped(filtered.scores, frame))
    reports = {"margins": replace(margin_report, kept=chains.kept), "copula": copula_report}
    return Estimated(margin_fit, filtered, copula_fit, reports)
