"""Sample a stochastic copula's posterior, and turn the chains into a fit."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxcop import estimates
from jaxcop.copulas import families
from jaxcop.copulas.stochastic import start, sweep
from jaxcop.copulas.stochastic.fitted import StochasticFit, cloud
from jaxcop.copulas.stochastic.spec import Stochastic
from jaxcop.copulas.stochastic.structure import Structure
from jaxcop.estimates import Estimates
from jaxcop.job import Job, stream
from jaxcop_kernels.compilation import jit

_WARMUP, _DRAWS = 400, 3600
_prepare = jit(sweep.prepare, static_argnums=0)


def estimate(
    spec: Stochastic, scores: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
) -> tuple[StochasticFit, Estimates]:
    """Run particle Gibbs, check the chains, and integrate the likelihood at the posterior mean."""
    structure, plan = Structure(spec, names), job.plan(_WARMUP, _DRAWS, kept=spec.kept)
    form, parameters, used = structure.form, structure.parameters(), structure.used
    data = jax.device_get(
        _prepare(form, scores, covariates, families.table(spec.family), parameters)
    )
    sampler = sweep.Sweep(form, spec.particles, spec.resample_every, spec.noncentred)
    first = start.first_states(
        sampler,
        data,
        scores,
        job.inference.chains,
        job.rng("copula"),
        job.previous.get("copula", {}),
    )
    with job.timed("copula_sampling"):
        chains = job.sample("copula", sampler, first, data, plan)

    draws, report = estimates.from_chains(
        parameters, structure.axes, chains.draws, chains.stats, job, used
    )
    kept = {
        name: np.concatenate(value[:, plan.thinned(len(value))]) for name, value in draws.items()
    }
    paths, last = (
        chains.latent[name].reshape(-1, *chains.latent[name].shape[2:])
        for name in ("loadings", "last")
    )
    shift = (chains.state.mean.mean(0) - paths.mean(0, dtype=float)).astype(np.float32)
    fit = StochasticFit.of(
        structure,
        names,
        kept,
        cloud=cloud(form, kept, last, job.rng("cloud")),
        loadings=paths,
        shift=shift,
        covariates=covariates,
    )
    means, count = (
        {name: value.mean((0, 1)) for name, value in draws.items()},
        int((~report.table["fixed"]).sum()),
    )
    with job.timed("copula_criteria"):
        return fit.with_criteria(
            stream(job.inference.seed, "criteria"), means, scores, count
        ), report
