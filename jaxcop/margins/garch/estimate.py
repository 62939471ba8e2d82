"""Fit a GARCH-family margin to every series of a panel."""

from collections.abc import Sequence
from functools import cached_property, partial

import jax
import numpy as np

from jaxcop import diagnostics, estimates
from jaxcop.errors import InputError, listed
from jaxcop.estimates import Axis, Estimates
from jaxcop.job import Job
from jaxcop.margins.base import Filtered, pack, unpack
from jaxcop.margins.garch import mcmc, mle
from jaxcop.margins.garch.fitted import GarchFit, state_arrays
from jaxcop.margins.garch.form import Form
from jaxcop.margins.garch.spec import Garch
from jaxcop.sandwich import rank_influence
from jaxcop_kernels import garch
from jaxcop_kernels.compilation import quick_jit
from jaxcop_samplers.draws import lanes


@partial(quick_jit, static_argnums=0)
def _first_states(
    form: Form, vectors: jax.Array, packed: jax.Array, seen: jax.Array
) -> garch.State:
    return lanes(
        lambda v: garch.start(form.split(v)[0], packed, seen, form.exponential)[0], vectors
    )


class Problem:
    """A margin's settings applied to a panel, at its maximum likelihood estimate.

    Series are estimated with mean 0 and variance 1, so no result depends on their units.
    """

    def __init__(self, spec: Garch, returns: np.ndarray, names: Sequence[str], job: Job) -> None:
        self._spec, self._returns, self._names, self._form = spec, returns, names, Form.of(spec)
        self._units = centre, scale = np.nanmean(returns, 0), np.nanstd(returns, 0)
        self._packed = pack((returns - centre) / scale)
        self._likelihood = mle.Likelihood(self._form, *self._packed)
        self._optimum = self._likelihood.maximise(job.previous.get("margins", {}).get("optimum"))
        if not (finite := np.isfinite(self._optimum.value)).all():
            raise InputError(
                f"The margin's likelihood is not finite for {listed(np.array(names)[~finite])}."
            )
        self._standard = self._likelihood.parameters(self._optimum.position)
        self.target = mcmc.Posterior(
            self._form, spec.nu_prior or ("half-cauchy" if job.inference.joint else "gamma")
        )

    @property
    def data(self) -> mcmc.JointData:
        """What `target.log_density_and_scores` needs."""
        return mcmc.joint_data(self._form, self._returns, *self._packed)

    @cached_property
    def _influence(self) -> np.ndarray:
        return self._likelihood.influence(self._standard)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """(series, size) positions for a sampler, and a guess at their posterior standard deviations."""
        return mcmc.start(self._form, self._optimum.position, self._packed[1])

    def _fitted(self, vectors: np.ndarray) -> tuple[GarchFit, Filtered]:
        first = state_arrays(_first_states(self._form, vectors, *pack(self._returns)))
        kept = {f"first_{name}": lags for name, lags in first.items()}
        return GarchFit(
            self._spec,
            self._names,
            {"vectors": vectors, "optimum": self._optimum.position} | first | kept,
        ).train(self._returns)

    def scores(self) -> np.ndarray:
        """The normal scores at the estimate."""
        return self._fitted(self._form.in_units(self._standard, *self._units)[None])[1].scores

    def from_optimum(self, job: Job) -> tuple[GarchFit, Filtered, Estimates]:
        """The estimate with robust standard errors."""
        if not self._optimum.converged.all():
            job.warn(
                f"The margin's optimiser did not settle for {listed(np.array(self._names)[~self._optimum.converged])}. "
                "Look for stale prices or errors in them, or choose a simpler margin."
            )
        vector, *shifted = (
            self._form.in_units(self._standard + unit[:, None], *self._units)
            for unit in np.eye(len(self._standard) + 1)[:, 1:]
        )
        jacobian, influence = (
            (np.stack(shifted) - vector).transpose(2, 1, 0),
            self._influence,
        )
        errors = np.sqrt(
            np.abs(
                np.einsum(
                    "sij,sjk,sik->is", jacobian, influence @ influence.swapaxes(1, 2), jacobian
                )
            )
        )
        rows = {
            name: (Axis("series", self._names), vector[i], errors[i])
            for i, name in enumerate(self._form.names)
        }
        report = estimates.from_optimum("margins", rows)
        if not self._form.exponential:
            limits = {
                name: (0, 1 if name.startswith("beta") else np.inf)
                for name in rows
                if name.startswith(("omega", "alpha", "beta"))
            }
            report = estimates.within(report, limits)
        return *self._fitted(vector[None]), report

    def from_draws(
        self, vectors: np.ndarray, stats: dict[str, np.ndarray], rows: np.ndarray, job: Job
    ) -> tuple[GarchFit, Filtered, Estimates]:
        """The fit and the report of (chain, draw, series, parameter) draws, of which each chain's `rows` are kept."""
        draws = self._form.in_units(np.moveaxis(vectors, -1, 0).astype(float), *self._units)
        named = {
            name: (Axis("series", self._names), values)
            for name, values in zip(self._form.names, draws, strict=True)
        }
        report = estimates.from_draws("margins", named, stats)
        job.warn(
            *diagnostics.verdicts(
                "margins", report.table, {"diverging": stats.get("diverging", np.zeros(1, bool))}
            )
        )
        kept = draws[:, :, rows].reshape(len(draws), -1, len(self._names)).swapaxes(0, 1)
        point = draws.mean((1, 2))
        if "nu" in named:  # through 1 / nu, since the mean of nu is that of its far tail
            point[self._form.names.index("nu")] = 1 / (1 / named["nu"][1]).mean((0, 1))
        return *self._fitted(np.concatenate([point[None], kept])), report

    def first_stage(self, slopes: np.ndarray) -> np.ndarray:
        """Each day's effect, through the estimates, on sums of (k, days, series) slopes times the scores."""
        influence, found = (
            self._influence,
            np.zeros(slopes.shape[:2][::-1]),
        )
        steps, empirical = mle.steps(self._form, self._standard), self._spec.dist == "empirical"
        for parameter, step in enumerate(steps):
            change = np.eye(len(steps))[:, parameter, None] * step
            ends = [
                self._fitted(
                    self._form.in_units(self._standard + side * change, *self._units)[None]
                )
                for side in (1, -1)
            ]
            # Ranks do not move smoothly, so their residuals stand in; a common shift or scale is lost on ranks.
            up, down = (
                _standardised(end.residuals) if empirical else end.scores for _, end in ends
            )
            weights = np.nansum(slopes * (up - down), 1) / (2 * step)
            found += np.nan_to_num(unpack(influence[:, parameter].T, self._returns)) @ weights.T
        return found + (rank_influence(slopes, self.scores()) if empirical else 0)


def _standardised(residuals: np.ndarray) -> np.ndarray:
    return (residuals - np.nanmean(residuals, 0)) / np.nanstd(residuals, 0)


def estimate(
    spec: Garch, returns: np.ndarray, names: Sequence[str], job: Job
) -> tuple[GarchFit, Filtered, Estimates]:
    """Maximise each series' likelihood, and for `mcmc` go on to sample from there."""
    problem = Problem(spec, returns, names, job)
    job.first_stage = problem.first_stage
    if spec.method == "mle":
        return problem.from_optimum(job)
    chains, rows = mcmc.sample(problem.target, problem.start(), problem._packed, job)
    return problem.from_draws(chains.draws["vector"], chains.stats, rows, job)
