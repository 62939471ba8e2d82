"""The steps of a stochastic copula's fit: its start, particle Gibbs, filters and criteria."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.copulas import families
from jaxcop.copulas.estimator import CopulaEstimator, PureCopula, Sample
from jaxcop.copulas.fitted import CopulaFit, days_seen
from jaxcop.copulas.stochastic import filters, gibbs, likelihood, start
from jaxcop.copulas.stochastic.fitted import StochasticFit
from jaxcop.copulas.stochastic.posterior import Data, State
from jaxcop.copulas.stochastic.settings import Stochastic
from jaxcop.copulas.stochastic.structure import Structure
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop.inference import estimates
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Parameter
from jaxcop.inference.pure import Panel
from jaxcop.inference.truth import truth_table, typical_values, with_known_signs
from jaxcop_kernels.copulas.stochastic.filtered import Filtered
from jaxcop_samplers.chains.runner import Sampled

_WARMUP = 400
_DRAWS = 3600
# Values are spread evenly from the first to the second over states or groups.
_TYPICAL = {
    "mu": (0.1, 1.1),
    "phi": (0.96, 0.96),
    "sigma2": (0.012, 0.012),
    "nu": (6, 12),
    "gamma": (-0.4, -0.1),
    "order": (-4, -2),
    "concentration": (2, 2),
}


class Result(NamedTuple):
    """The chains, and what follows from them."""

    chains: Sampled[State]
    filtered: Filtered
    """Each kept draw's filter, on the day after the last."""
    log_densities: Float[Array, "runs days"]
    """At the posterior mean, from independent runs of the nested filter."""


class ParticleGibbs(PureCopula[Result]):
    """Sample the posterior, and integrate the likelihood at its mean."""

    def __init__(self, spec: Stochastic, names: Sequence[str]) -> None:
        self._structure = Structure(spec, names)
        self._parameters = self._structure.parameters()
        self._table = families.table(spec.family)
        self.sampler = gibbs.Sweep(
            self._structure.model, spec.particles, spec.resample_every, spec.noncentred
        )

    def begin(self, run: Executor, panel: Panel) -> tuple[State, Data]:
        """The chains' first states, and the sampler's data."""
        states, data = run.call(
            start.begin,
            run.key("start"),
            panel,
            self._table,
            self._parameters,
            sampler=self.sampler,
            chains=run.inference.chains,
        )
        return states, data._replace(table=self._table, parameters=self._parameters)

    def estimate(self, run: Executor, panel: Panel) -> Result:
        """Both later steps take the fixed entries afresh, since float32 chains round them."""
        model = self._structure.model
        plan = run.plan(_WARMUP, _DRAWS, kept=self._structure.spec.kept)
        states, data = self.begin(run, panel)
        with run.timed("copula_sampling"):
            chains = run.sample("copula", self.sampler, states, data, plan)
        last = chains.thinned, chains.latent["last"], self._parameters
        filtered = run.call(filters.after_sample, run.key("cloud"), *last, model=model)
        with run.timed("copula_criteria"):
            runs = likelihood.runs(run, model, chains.mean, self._parameters, panel)
        return Result(chains, filtered, runs)

    def report(self, result: Result, given: Sample, job: Job) -> tuple[StochasticFit, Estimates]:
        """The fit of the kept draws, and the summary and diagnostics of all."""
        structure = self._structure
        chains = result.chains
        draws, report = estimates.from_chains(
            self._parameters,
            structure.axes,
            chains.draws,
            chains.stats,
            job,
            structure.used,
            chains.kept,
        )
        paths = np.concatenate(chains.latent["loadings"])
        free = int(np.count_nonzero(~report.table["fixed"].to_numpy()))
        days = days_seen(given.scores)
        fit = StochasticFit.of(structure, given.names, estimates.pooled(draws, chains.kept))
        return fit.replace(
            covariates=given.covariates,
            filtered=result.filtered,
            paths=paths,
            shift=(chains.state.mean.mean(0) - paths.mean(0, dtype=float)).astype(np.float32),
            criteria_values=likelihood.criteria(np.asarray(result.log_densities), free, days),
        ), report

    def draws(self, run: Executor, result: Result) -> dict[str, Array]:
        """The entries that the summary shows."""
        exact = filters.with_fixed(result.chains.draws, self._parameters)
        return {name: exact[name][..., used] for name, used in self._structure.used.items()}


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
        columns = np.stack([np.ones(returns.shape), *covariates.swapaxes(0, 1)], -1)
        seen = columns[~np.isnan(returns)]
        if np.linalg.matrix_rank(seen / (np.abs(seen).max(0) + 1e-300), 1e-6) < seen.shape[1]:
            raise InputError(
                f"copula.covariates ({', '.join(self.spec.covariate_names)}) are constant or "
                "repeat one another, so their loadings are not identified."
            )

    def pure(self, names: Sequence[str], inference: Inference) -> ParticleGibbs:
        """The fit's steps."""
        return ParticleGibbs(self.spec, names)

    def priors(self, names: Sequence[str]) -> dict[str, Parameter]:
        """Those of a model whose loadings have known signs."""
        return with_known_signs(Structure(self.spec, names).parameters(), "mu")

    def started_at_prior(self, example: CopulaFit[Stochastic]) -> CopulaFit[Stochastic]:
        """The sampler's first states are spread widely about their means."""
        model = Structure(self.spec, example.names).model
        normal = np.random.default_rng(0).standard_normal
        first = filters.start(model, example.parameter_draws(), None, normal)
        return example.replace(filtered=first)

    def example(
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
    ) -> tuple[StochasticFit, pd.DataFrame]:
        """A fit with one draw and no history, whose states start at their means."""
        structure = Structure(self.spec, names)
        values = typical_values(structure.parameters(), _TYPICAL, given, structure.limits)
        draws = {name: value[None] for name, value in values.items()}
        means = draws["mu"].reshape(1, structure.model.components, -1)
        start = filters.start(
            structure.model, draws, means, np.random.default_rng(0).standard_normal
        )
        fit = StochasticFit.of(structure, names, draws).replace(filtered=start)
        truth = truth_table(
            "copula", {name: (structure.axes[name], value) for name, value in values.items()}
        )
        return fit, truth[np.concatenate(list(structure.used.values()))].reset_index(drop=True)
