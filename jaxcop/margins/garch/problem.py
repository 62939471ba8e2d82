"""A GARCH-family margin applied to a panel: its optimum, its checks and its reports."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxcop.core import sizes
from jaxcop.core.errors import Doubt, InputError, listed
from jaxcop.inference import diagnostics, estimates
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis, for_each
from jaxcop.inference.sandwich import rank_influence
from jaxcop.margins import bounds, breaks
from jaxcop.margins.fitted import Filtered
from jaxcop.margins.garch import limits, mle, posterior
from jaxcop.margins.garch.fitted import GarchFit
from jaxcop.margins.garch.settings import Garch
from jaxcop.margins.garch.structure import GAMMA_LIMIT, NU_RANGE, Form
from jaxcop.margins.packing import pack, unpack
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.execution import lanes

# An estimate is on a bound if it is this near: for a coefficient, for omega as a share of the
# series' variance, and for a shape as a share of the bound.
_NEAR = 1e-4
_NEAR_OMEGA = 1e-6
_NEAR_SHAPE = 0.005


@partial(quick_jit, static_argnums=0)
def _first_states(
    form: Form, vectors: jax.Array, packed: jax.Array, seen: jax.Array
) -> garch.State:
    return lanes(
        lambda v: garch.start(form.split(v)[0], packed, seen, form.exponential)[0], vectors
    )


def _has_unit_root(lags: AnyArray) -> np.ndarray:
    """Whether each series' autoregression with (lags, series) coefficients is barely stationary."""
    largest = [np.abs(np.roots([1, *-one])).max(initial=0) for one in lags.T]
    return np.array(largest) > 1 - _NEAR


def _standardised(residuals: np.ndarray) -> np.ndarray:
    return (residuals - np.nanmean(residuals, 0)) / np.nanstd(residuals, 0)


class Problem:
    """A margin's settings applied to a panel, at its maximum likelihood estimate.

    Series are estimated with mean 0 and variance 1, so no result depends on their units.
    """

    def __init__(self, spec: Garch, returns: np.ndarray, names: Sequence[str], job: Job) -> None:
        self._spec = spec
        self._days = breaks.scaled(returns)
        self._days.note(names, job)
        self._returns = returns = self._days.calm
        self._names = names
        self._form = Form.of(spec)
        if spec.priors and spec.method == "mle" and not job.inference.joint:
            raise InputError("margins.priors needs margins.method=mcmc, or inference.joint.")
        scale = np.nanstd(returns, 0)
        self._limits = limits.of(spec, names, scale)
        centre = 0 * scale if self._limits else np.nanmean(returns, 0)
        self._units = centre, scale
        shape = len(self._form.names), len(names)
        self.fixed = self._limits.fixed if self._limits else np.zeros(shape, bool)
        chosen = {name: for_each(prior, len(names)) for name, prior in spec.priors.items()}
        self.told = [posterior.Told(self._limits, chosen)] if self._limits else []
        self.packed = pack((returns - centre) / scale)
        self._likelihood = mle.Likelihood(self._form, *self.packed, self._limits)
        self._optimum = self._likelihood.maximise()
        if not (finite := np.isfinite(self._optimum.value)).all():
            raise InputError(
                f"The margin's likelihood is not finite for {listed(np.array(names)[~finite])}."
            )
        self._standard = self._likelihood.parameters(self._optimum.position)
        self.target = posterior.Posterior(
            self._form, spec.nu_prior or ("half-cauchy" if job.inference.joint else "gamma")
        )

    @property
    def data(self) -> posterior.JointData:
        """What `target.log_density_and_scores` needs."""
        return posterior.joint_data(self._form, self._returns, *self.packed, *self.told)

    @cached_property
    def _influence(self) -> np.ndarray:
        return self._likelihood.influence(self._standard)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """(series, size) positions for a sampler, and a guess at their posterior standard
        deviations.
        """
        if self._limits:
            return posterior.limited_start(self._optimum.position, self.packed[1], self._limits)
        return posterior.start(self._form, self._optimum.position, self.packed[1])

    def _in_units(self, standard: np.ndarray) -> np.ndarray:
        """(parameter, ..., series) values in the returns' units, with the fixed ones exact."""
        found = self._form.in_units(standard, *self._units)
        if self._limits:
            between = tuple(range(1, standard.ndim - 1))
            fixed, held = (np.expand_dims(one, between) for one in (self.fixed, self._limits.low))
            return np.where(fixed, held, found)
        return found

    def _estimated(self, *kinds: str) -> np.ndarray:
        """The series in which some parameter of these kinds is not fixed."""
        rows = [name.startswith(kinds) for name in self._form.names]
        return np.asarray(~self.fixed[rows].all(0))

    def _report(self, report: Estimates, fit: GarchFit) -> Estimates:
        """The report with the rows of any Pareto tails."""
        axis = Axis("series", self._names)
        rows = {name: (axis, *both) for name, both in fit.tail_estimates().items()}
        if not rows:
            return report
        tails = estimates.from_optimum("margins", rows).table
        return replace(report, table=pd.concat([report.table, tails], ignore_index=True))

    def _fitted(self, vectors: np.ndarray) -> tuple[GarchFit, Filtered]:
        first = jax.device_get(
            _first_states(self._form, vectors, *map(sizes.padded, pack(self._returns)))
        )
        return GarchFit(self._spec, tuple(self._names), vectors, first, first).train(self._days)

    def scores(self) -> np.ndarray:
        """The normal scores at the estimate."""
        return self._fitted(self._in_units(self._standard)[None])[1].scores

    def _harmful_bounds(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """The series on each bound where a margin degenerates. `vector` is (parameter, series)."""
        found, shape = self._form.split(vector)
        free = self._estimated
        reached: dict[str, PyTree] = {
            "a unit root in the mean": _has_unit_root(found.phi) & free("phi")
        }
        if found.theta is not None:
            reached["a unit root in theta"] = _has_unit_root(-found.theta) & free("theta")
        if self._form.exponential:
            reached["a unit root in beta"] = _has_unit_root(found.beta) & free("beta")
        else:
            persistence = found.alpha.sum(0) + found.leverage.sum(0) / 2 + found.beta.sum(0)
            terms = "alpha + leverage / 2 + beta" if len(found.leverage) else "alpha + beta"
            reached["omega near 0"] = (found.omega < _NEAR_OMEGA * self._units[1] ** 2) & free(
                "omega"
            )
            reached[f"{terms} = 1"] = (persistence > 1 - _NEAR) & free("alpha", "leverage", "beta")
        if len(shape):
            least = NU_RANGE[self._form.dist][0]
            reached[f"nu at {least:g}"] = (shape[0] < least * (1 + _NEAR_SHAPE)) & free("nu")
        if len(shape) > 1:
            skewed = np.abs(shape[1]) > GAMMA_LIMIT * (1 - _NEAR_SHAPE)
            reached[f"gamma at {GAMMA_LIMIT:g} in size"] = skewed & free("gamma")
        return reached

    def _simpler_cases(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """The series on each bound at which a margin is only a simpler one."""
        named = dict(zip(self._form.names, np.where(self.fixed, np.nan, vector), strict=True))
        reached = {
            f"{name} = 0": values < _NEAR
            for name, values in named.items()
            if name.startswith(("alpha", "beta")) and not self._form.exponential
        }
        if "nu" in named:
            most = NU_RANGE[self._form.dist][1]
            reached[f"nu at {most:g}"] = named["nu"] > most * (1 - _NEAR_SHAPE)
        return reached

    def _judge(self, vector: np.ndarray, settled: np.ndarray, job: Job) -> None:
        """Give one warning about each series that is on a bound, or else not `settled`."""
        harmful = self._harmful_bounds(vector)
        job.warn(*bounds.doubts(self._names, harmful))
        unsettled = np.array(self._names)[~settled & ~np.any(list(harmful.values()), 0)]
        if len(unsettled):
            words = (
                f"The margin's optimiser did not settle for {listed(unsettled)}. "
                "Look for stale prices or errors in them, or choose a simpler margin."
            )
            job.warn(Doubt(words, unsettled))
        if simpler := bounds.described(self._names, self._simpler_cases(vector)):
            job.note(f"The margin reduces to a simpler one for {listed(simpler.values())}.")

    def from_optimum(self, job: Job) -> tuple[GarchFit, Filtered, Estimates]:
        """The estimate with robust standard errors."""
        vector, *shifted = (
            self._in_units(self._standard + unit[:, None])
            for unit in np.eye(len(self._standard) + 1)[:, 1:]
        )
        self._judge(vector, self._optimum.converged, job)
        jacobian = (np.stack(shifted) - vector).transpose(2, 1, 0)
        influence = self._influence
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
        report = estimates.from_optimum("margins", rows, dict(zip(rows, self.fixed, strict=True)))
        if not self._form.exponential:
            ends = {
                name: (0, 1 if name.startswith("beta") else np.inf)
                for name in rows
                if name.startswith(("omega", "alpha", "beta"))
            }
            report = estimates.within(report, ends)
        fit, filtered = self._fitted(vector[None])
        return fit, filtered, self._report(report, fit)

    def from_draws(
        self, vectors: np.ndarray, stats: dict[str, np.ndarray], rows: np.ndarray, job: Job
    ) -> tuple[GarchFit, Filtered, Estimates]:
        """The fit and the report of (chain, draw, series, parameter) draws, of which each chain's
        `rows` are kept.
        """
        draws = self._in_units(np.moveaxis(vectors, -1, 0).astype(float))
        named = {
            name: (Axis("series", self._names), values)
            for name, values in zip(self._form.names, draws, strict=True)
        }
        report = estimates.from_draws(
            "margins", named, stats, dict(zip(named, self.fixed, strict=True))
        )
        job.warn(
            *diagnostics.verdicts(
                "margins", report.table, {"diverging": stats.get("diverging", np.zeros(1, bool))}
            )
        )
        kept = draws[:, :, rows].reshape(len(draws), -1, len(self._names)).swapaxes(0, 1)
        point = draws.mean((1, 2))
        if "nu" in named:  # through 1 / nu, since the mean of nu is that of its far tail
            point[self._form.names.index("nu")] = 1 / (1 / named["nu"][1]).mean((0, 1))
        self._judge(point, np.ones(len(self._names), bool), job)
        fit, filtered = self._fitted(np.concatenate([point[None], kept]))
        return fit, filtered, self._report(report, fit)

    def _nudged(self, change: np.ndarray) -> tuple[Filtered, np.ndarray]:
        """The filter a step from the estimates, and which series' volatilities stay usable."""
        vector = self._in_units(self._standard + change)
        with np.errstate(all="ignore"):
            found = self._fitted(vector[None])[1]
        usable = np.isfinite(found.volatility) & (found.volatility > 0)
        return found, (usable | np.isnan(self._returns)).all(0)

    def first_stage(self, job: Job, slopes: np.ndarray) -> np.ndarray:
        """Each day's effect, through the estimates, on sums of (k, days, series) slopes times the
        scores.
        """
        influence = self._influence
        found = np.zeros(slopes.shape[:2][::-1])
        steps = mle.steps(self._form, self._standard)
        empirical = self._spec.ranked
        unstable = np.zeros(len(self._names), bool)
        for parameter, step in enumerate(steps):
            change = np.eye(len(steps))[:, parameter, None] * step
            ends = [self._nudged(side * change) for side in (1, -1)]
            stable = np.all([usable for _, usable in ends], 0)
            unstable |= ~stable
            # Ranks do not move smoothly, so their residuals stand in; a common shift or scale is
            # lost on ranks.
            with np.errstate(invalid="ignore", over="ignore"):  # in the unstable series
                up, down = (
                    _standardised(end.residuals) if empirical else end.scores for end, _ in ends
                )
                moved = np.where(stable, up - down, 0)
            weights = np.nansum(slopes * moved, 1) / (2 * step)
            found += np.nan_to_num(unpack(influence[:, parameter].T, self._returns)) @ weights.T
        if names := [name for name, left in zip(self._names, unstable, strict=True) if left]:
            words = (
                f"The margin's filter breaks down next to its estimate for {listed(names)}, so the "
                "copula's standard errors leave out some of its uncertainty. Choose a simpler "
                "margin."
            )
            job.warn(Doubt(words, names))
        return found + (rank_influence(slopes, self.scores()) if empirical else 0)
