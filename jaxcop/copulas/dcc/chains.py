"""A dynamic-correlation copula by NUTS, alone or as part of a joint posterior."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.dcc import structure, uncertainty
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.posterior import Data, Point, Posterior, Prepared
from jaxcop.copulas.dcc.steps import DccSteps
from jaxcop.copulas.dcc.structure import Values
from jaxcop.copulas.estimator import Sample, from_points
from jaxcop.inference import estimates
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Batched, Executor
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers.chains.runner import RawKey, Sampled

if TYPE_CHECKING:
    from jaxcop_samplers.mcmc.hamiltonian import State

_WARMUP = 400
_DRAWS = 750


class Centre(NamedTuple):
    """The posterior's point estimate, and the log-likelihood there."""

    values: Values
    point: Point
    log_likelihood: Float[AnyArray, ""]


class Result(NamedTuple):
    """One fit's arrays."""

    prepared: Prepared
    chains: "Sampled[State]"
    centre: Centre


def _scale(size: int, dynamics: int, days: AnyArray) -> AnyArray:
    """A guess at each coordinate's posterior sd. The first few are those of the `dynamics`."""
    return namespace(days).where(np.arange(size) < dynamics, 0.4, 3 / days**0.5)


def _first_states(key: RawKey, start: Array, days: Array, *, dynamics: int, chains: int) -> "State":
    from jaxcop_samplers.mcmc import hamiltonian

    scale = _scale(len(start), dynamics, days)
    position = start + scale * jax.random.normal(key, (chains, len(start)))
    return hamiltonian.initial(position, scale, np.arange(len(start))[None], 0.2)


def _centre(mean: Values, thinned: Values, data: Data, *, posterior: Posterior) -> Centre:
    """At the means, and the median of nu, whose mean need not exist."""
    values = {}
    for name, parameter in data.parameters.items():
        middle = jnp.median(thinned[name], (0, 1)) if name == "nu" else mean[name]
        values[name] = jnp.where(parameter.is_free, middle, parameter.fixed)
    terms, point = posterior.by_day(values, data)
    return Centre(values, point, terms.sum())


def _targeted(point: Point) -> Array:
    return structure.by_pair(point.long_run[0])[None, None]


class Nuts(DccSteps[Result]):
    """The posterior given the margins."""

    def estimate(self, run: Executor, panel: Panel) -> Result:
        """Prepare the panel, sample, and evaluate the point estimate."""
        from jaxcop_samplers.mcmc import nuts  # BlackJAX is slow to load

        prepared, data = self.prepare(run, panel)
        state = run.call(
            _first_states,
            *(run.key("copula"), prepared.start, panel.days),
            dynamics=len(self.first_dynamics),
            chains=run.inference.chains,
        )
        acceptance = (1 + run.inference.target_acceptance) / 2
        sampler = nuts.Nuts(Posterior(self.equations), acceptance, marginal=0.7)
        chains = run.sample("copula", sampler, state, data, run.plan(_WARMUP, _DRAWS))
        return self.finish(run, prepared, chains)

    def finish(self, run: Executor, prepared: Prepared, chains: "Sampled[State]") -> Result:
        """The last step."""
        data = prepared.data._replace(parameters=self.parameters)
        centre = run.call(
            _centre, chains.mean, chains.thinned, data, posterior=Posterior(self.equations)
        )
        return Result(prepared, chains, centre)

    def draws(self, run: Executor, result: Result) -> dict[str, Array]:
        """A targeted `rho` is an estimate."""
        if not self.spec.targeting:
            return result.chains.draws
        return result.chains.draws | {"rho": run.call(_targeted, result.centre.point)}

    def report(self, result: Result, given: Sample, job: Job) -> tuple[DccFit, Estimates]:
        """The draws' summary, and then the rows of a targeted `rho`."""
        prepared, chains, centre = result
        log_likelihood = float(centre.log_likelihood)
        self.review(prepared, log_likelihood, job)
        draws, report = estimates.from_chains(
            self.parameters, self.axes, chains.draws, chains.stats, job, kept=chains.kept
        )
        if self.spec.targeting:
            seen = ~np.isnan(given.scores)
            rho = uncertainty.targeted(
                self.axes["rho"], self.equations, centre.point, seen, centre.values, draws, job
            )
            tables = report.table, from_points({"rho": rho}).table
            report = replace(report, table=pd.concat(tables, ignore_index=True))
        kept = estimates.pooled(draws, chains.kept)
        return self.fitted(given.scores, prepared, kept, log_likelihood), report


class JointPart:
    """The copula's part of a joint posterior, prepared on the margins' first `scores`."""

    def __init__(self, steps: Nuts, scores: np.ndarray, job: Job) -> None:
        self._steps = steps
        self._run = Batched([job])
        steps.screen(self._sample(scores), job)
        self.target = Posterior(steps.equations)
        self._prepared, self.data = self._prepare(scores)
        steps.require_start(self._prepared)

    def _sample(self, scores: np.ndarray) -> Sample:
        return Sample(scores, self._steps.names, np.zeros((len(scores), 0, scores.shape[1])))

    def _prepare(self, scores: np.ndarray) -> tuple[Prepared, Data]:
        panel = Panel(scores, self._sample(scores).covariates, np.array(len(scores)))
        return self._steps.prepare(self._run, panel)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """A position, and a guess at each coordinate's posterior standard deviation."""
        start = self._prepared.start
        days = len(self.data.scores)
        return start, _scale(len(start), len(self._steps.first_dynamics), days)

    def report(
        self, chains: "Sampled[State]", scores: np.ndarray, job: Job
    ) -> tuple[DccFit, Estimates]:
        """The fit on the margins' final `scores`. Each kept draw also has its own."""
        result = self._steps.finish(self._run, self._prepare(scores)[0], chains)
        fit, report = self._steps.report(result, self._sample(scores), job)
        return fit.replace(own_scores=np.concatenate(chains.latent["scores"])), report
