"""One posterior for the margins and the copula together (Ausin and Lopes, section 4).

NUTS differentiates through each margin's filter, its probability integral transform, and the
copula.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PyTree

from jaxcop.copulas.registry import COPULAS
from jaxcop.core.errors import InputError
from jaxcop.data import checks
from jaxcop.fitting.stages import Estimated
from jaxcop.inference.job import Job
from jaxcop.margins.registry import MARGINS
from jaxcop.model.specification import Specification
from jaxcop.risk.simulator import signs
from jaxcop_samplers.mcmc import hamiltonian, nuts

_WARMUP = 400
_DRAWS = 600
# Up to this many coordinates the mass matrix is dense; beyond, each series has a block of its own.
_MOST_DENSE = 40


@dataclass(frozen=True)
class Joint:
    """The position holds the margins' (series, size) coordinates, and then the copula's."""

    margins: Any
    copula: Any
    shape: tuple[int, int]

    def _split(self, position: Array) -> tuple[Array, Array]:
        size = self.shape[0] * self.shape[1]
        return position[:size].reshape(self.shape), position[size:]

    def log_density(self, position: Array, data: tuple[PyTree, PyTree, Array]) -> Array:
        """The joint log posterior density. `data` ends with each series' sign in the copula."""
        own, rest = self._split(position)
        value, scores = self.margins.log_density_and_scores(own, data[0])
        return value + self.copula.log_density(rest, data[1], scores * data[2])

    def describe(
        self, position: Array, data: tuple[PyTree, PyTree, Array]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Both parts' parameters, and this draw's scores."""
        own, rest = self._split(position)
        scores = self.margins.log_density_and_scores(own, data[0])[1] * data[2]
        return self.copula.describe(rest, data[1])[0] | {
            "margins": self.margins.vectors(own, data[0])
        }, {"scores": scores.astype(jnp.float32)}


def fit_jointly(model: Specification, frame: pd.DataFrame, job: Job) -> Estimated:
    """Both settings must have `allows_joint`.

    The two fits keep the same draws, in the same order.
    """
    if model.margins is None:
        raise InputError("inference.joint needs margins.")
    names = list(frame.columns)
    flips = signs(names, model.flip)
    copula = COPULAS.estimator(model.copula)
    first = MARGINS.estimator(model.margins).problem(frame.to_numpy(), names, job)
    second = copula.problem(first.scores() * flips, names, job)
    own, own_scale = first.start()
    rest, rest_scale = second.start()
    centre = np.r_[own.ravel(), rest]
    scale = np.r_[own_scale.ravel(), rest_scale]
    blocks = (
        np.arange(len(centre))[None]
        if len(centre) <= _MOST_DENSE
        else np.arange(own.size).reshape(own.shape)
    )
    position = (
        centre + scale * job.rng("joint").standard_normal((job.inference.chains, len(centre))) / 2
    )
    sampler = nuts.Nuts[Any](
        Joint(first.target, second.target, own.shape),
        (1 + job.inference.target_acceptance) / 2,
        max_depth=7,
        marginal=0.7,
    )
    plan = job.plan(_WARMUP, _DRAWS)
    chains = job.sample(
        "joint model",
        sampler,
        hamiltonian.initial(position, scale, blocks, 0.1),
        (first.data, second.data, flips),
        plan,
    )

    rows = chains.kept
    margins, filtered, margin_report = first.from_draws(chains.draws["margins"], {}, rows, job)
    fitted, report = second.report(chains, filtered.scores * flips, job)
    job.warn(*checks.clipped(filtered.scores, frame))
    return Estimated(margins, filtered, fitted, {"margins": margin_report, "copula": report})
