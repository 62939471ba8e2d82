"""Sample a stochastic copula's posterior, and turn the chains into a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcop.copulas import families
from jaxcop.copulas.estimator import CopulaEstimator, Sample
from jaxcop.copulas.stochastic import filters, gibbs, posterior, start
from jaxcop.copulas.stochastic.example import example
from jaxcop.copulas.stochastic.fitted import StochasticFit
from jaxcop.copulas.stochastic.settings import Stochastic
from jaxcop.copulas.stochastic.structure import Structure
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.inference import estimates
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job, stream
from jaxcop_kernels.numerics.compilation import jit

_WARMUP = 400
_DRAWS = 3600
_prepare = jit(posterior.prepare, static_argnums=0)


class Estimator(CopulaEstimator[Stochastic]):
    """Particle Gibbs."""

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        Structure(self.spec, names).parameters()

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """The common estimate, with the stored particles and the kept loading paths."""
        states = getattr(self.spec, "latent_factors", 0) * days * len(names)
        return super().memory(days, names, inference) + states * (
            12.0 * self.spec.particles * inference.chains + 10 * (inference.kept or self.spec.kept)
        )

    def check_covariates(self, returns: np.ndarray, covariates: np.ndarray) -> None:
        """Refuse covariates whose loadings could not be told apart."""
        columns = np.stack([np.ones(returns.shape), *covariates.swapaxes(0, 1)], -1)[
            ~np.isnan(returns)
        ]
        if (
            np.linalg.matrix_rank(columns / (np.abs(columns).max(0) + 1e-300), 1e-6)
            < columns.shape[1]
        ):
            raise InputError(
                f"copula.covariates ({', '.join(self.spec.covariate_names)}) are constant or "
                "repeat one another, so their loadings are not identified."
            )

    def fit(self, sample: Sample, job: Job) -> tuple[StochasticFit, Estimates]:
        """Run particle Gibbs, check the chains, and integrate the likelihood at the posterior
        mean.
        """
        spec = self.spec
        structure = Structure(spec, sample.names)
        form = structure.form
        parameters = structure.parameters()
        table = families.table(spec.family)
        data = jax.device_get(_prepare(form, sample.scores, sample.covariates, table, parameters))
        sampler = gibbs.Sweep(form, spec.particles, spec.resample_every, spec.noncentred)
        count = job.inference.chains
        first = start.first_states(sampler, data, sample.scores, count, job.rng("copula"))
        plan = job.plan(_WARMUP, _DRAWS, kept=spec.kept)
        with job.timed("copula_sampling"):
            chains = job.sample("copula", sampler, first, data, plan)

        draws, report = estimates.from_chains(
            parameters, structure.axes, chains.draws, chains.stats, job, structure.used, chains.kept
        )
        kept = estimates.pooled(draws, chains.kept)
        latent = estimates.pooled(chains.latent)
        shift = chains.state.mean.mean(0) - latent["loadings"].mean(0, dtype=float)
        fit = StochasticFit.of(
            structure,
            sample.names,
            kept,
            filtered=filters.start(form, kept, latent["last"], job.rng("cloud")),
            paths=latent["loadings"],
            shift=shift.astype(np.float32),
            covariates=sample.covariates,
        )
        means = {name: value.mean((0, 1)) for name, value in draws.items()}
        free = int((~report.table["fixed"]).sum())
        key = stream(job.inference.seed, "criteria")
        with job.timed("copula_criteria"):
            return fit.with_criteria(key, means, sample.scores, free), report

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[StochasticFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
