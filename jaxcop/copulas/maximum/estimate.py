"""The steps of a max-copula's fit by composite likelihood, and their report."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxcop.copulas.estimator import CopulaEstimator, PointEstimate, PureCopula, Sample, from_points
from jaxcop.copulas.fitted import days_seen
from jaxcop.copulas.maximum import bootstrap, likelihood, maximisation, uncertainty
from jaxcop.copulas.maximum.fitted import MaxFit
from jaxcop.copulas.maximum.likelihood import Losses
from jaxcop.copulas.maximum.maximisation import Ascent
from jaxcop.copulas.maximum.parametrisation import Values
from jaxcop.copulas.maximum.settings import Max
from jaxcop.copulas.maximum.structure import Structure
from jaxcop.core.errors import InputError, listed
from jaxcop.core.schema import Inference
from jaxcop.data.groups import assign_groups
from jaxcop.inference import sandwich
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel
from jaxcop.inference.truth import truth_table, typical_values
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_samplers.optimise.lbfgs import Limits, Solution

_ROUGH = Limits(1e-2, 0.3)
_FINE = Limits(1e-5, 1.0)
# A refit may start far out on a flat ridge, where steps promise little long before the peak.
_REFIT = Limits(1e-8, 1.0)
_IN_PLACE = _FINE._replace(steps=0)
# A rough climb takes the offsets of about this many days of pairs, and from 5 to 64 of them.
_ROUGH_PART = 100_000, 5, 64
# The same for each part of a fine climb. A CPU's cores take the parts side by side.
_FINE_PART = 500_000, 8, 256
# The widest sd of a share in the draws, and how many of them give the standard errors.
_WIDEST = 0.25
_DRAWS = 2000
_TYPICAL = {"c": (0.5, 0.5), "gamma": (0.8, 1.0), "nu": (6, 6)}
_TYPICAL_ALPHA = {"gumbel": (1.5, 2.0), "clayton": (1.0, 2.0), "t": (0.4, 0.6)}


class Result(NamedTuple):
    """What the climbs reached. Their values are minus the likelihood."""

    peaks: Solution
    """Where each start's rough climb ended."""
    chosen: Int[AnyArray, ""]
    optimum: Solution
    derivatives: uncertainty.Derivatives
    bootstrap: bootstrap.Bootstrap | None


class CompositeLikelihood(PureCopula[Result]):
    """The estimate, with errors from the sandwich or the bootstrap, which forecasts draw from."""

    def __init__(self, spec: Max, names: Sequence[str]) -> None:
        self._spec = spec
        self._structure = Structure(spec, names)
        self._space = self._structure.space
        self._offsets = pair_offsets.offsets(len(names), spec.pairs)

    def _parts(self, cells: int, wanted: int, fewest: int, most: int) -> Int[np.ndarray, "parts _"]:
        """A panel's offsets in parts of about `wanted` days of pairs, each padded to hold all."""
        parts = pair_offsets.dealt(self._offsets, int(np.clip(wanted // cells, fewest, most)))
        return np.pad(parts, ((0, 0), (0, len(self._offsets) - len(parts[0]))))

    def _climb(
        self, run: Executor, cells: int, rows: tuple[object, ...], *rest: object
    ) -> Solution:
        """`maximisation.climb`, which a CPU compiles once whichever arguments are rows."""
        size = 5 * likelihood.device_bytes(len(self._offsets), cells)
        return run.map(maximisation.climb, rows, *rest, self._space, bytes_each=size, tuned=True)

    def _optimum(self, run: Executor, cells: int, ascent: Ascent, losses: Losses) -> Solution:
        """The end of the fine climb."""
        parts = self._parts(cells, *_FINE_PART)
        if len(parts) == 1:
            return self._climb(run, cells, (), parts[0], ascent.start, losses, ascent.axes, _FINE)
        shares = pair_offsets.shares(parts, len(self._space.circle)).sum(1)

        def turn(ascent: Ascent) -> Ascent:
            given = ascent.position, losses, ascent.axes
            each = self._climb(run, cells, (parts,), *given, _IN_PLACE)
            return run.call(maximisation.ascend, ascent, each, shares / shares.sum(), _FINE)

        end = run.repeat(turn, ascent, lambda ascent: ascent.search.going)
        return end.search.best._replace(position=end.position)

    def estimate(self, run: Executor, panel: Panel) -> Result:
        """Every start climbs roughly, on some of the pairs; the best then climbs on all, guided by
        the curvature of those.
        """
        spec, space, every = self._spec, self._space, self._offsets
        scores = panel.values
        cells = scores.size
        losses = run.call(likelihood.losses_of, scores, space.circle)

        def derivatives(position: Array, offsets: np.ndarray) -> uncertainty.Derivatives:
            size = 20 * likelihood.device_bytes(len(every), cells) + 24 * cells * len(space.free)
            given = position, losses, offsets, space
            return run.call(uncertainty.derivatives, *given, bytes_each=size, tuned=True)

        starts = run.call(maximisation.starts, scores, space, count=spec.starts)
        some = self._parts(cells, *_ROUGH_PART)[0]
        rows = np.tile(some, (spec.starts, 1)), starts
        peaks = self._climb(run, cells, rows, losses, np.eye(len(space.free)), _ROUGH)
        dependent = spec.optimum == "dependent" and len(spec.components) == 2
        chosen, peak = run.call(maximisation.choose, peaks, space, dependent=dependent)
        ascent = run.call(maximisation.whitened, peak, derivatives(peak, some).hessian)
        optimum = self._optimum(run, cells, ascent, losses)
        result = Result(peaks, chosen, optimum, derivatives(optimum.position, every), None)
        if not spec.bootstrap:
            return result
        near = run.call(maximisation.whitened, optimum.position, result.derivatives.hessian)

        def refit(start: Array, losses: Losses) -> Solution:
            if len(start.shape) == 1:
                return self._climb(run, cells, (), every, start, losses, near.axes, _REFIT)
            rows = np.tile(every, (len(start), 1)), start, losses
            return self._climb(run, cells, rows, near.axes, _REFIT)

        with run.timed("bootstrap"):
            again = bootstrap.replicate(run, spec.bootstrap, refit, near.start, scores, space)
        return result._replace(bootstrap=again)

    def draws(self, run: Executor, result: Result) -> dict[str, Array]:
        """The estimate, which is NaN if the likelihood is not finite."""
        values = self._space.values(result.optimum.position[None, None])
        return {
            name: value + 0 * result.optimum.value for name, value in values.items() if value.size
        }

    def _warnings(self, result: Result, point: Values) -> list[str]:
        structure, peaks = self._structure, result.peaks
        warnings = []
        if (gain := peaks.value[result.chosen] - peaks.value.min()) > 1:
            alpha = self._space.values(peaks.position[peaks.value.argmin()])["alpha"].max()
            warnings.append(
                f"The composite likelihood is {gain:.1f} a pair higher at another maximum, where "
                f"copula.alpha is {alpha:.2f} and the second component adds no dependence. This "
                "fit keeps that dependence; copula.optimum=highest takes the other."
            )
        if not result.optimum.converged:
            warnings.append(
                "The copula's optimiser did not settle, so its estimates cannot be trusted. Raise "
                "copula.starts."
            )
        beta = structure.parameters.get("beta")
        if beta and beta.is_free.all() and self._space.units == 2:
            warnings.append(
                "With two series or groups, only the correlations that copula.beta implies are "
                "identified. Fix one entry."
            )
        if self._spec.priors:
            warnings.append(
                "A composite likelihood keeps to the limits of copula.priors, and ignores their "
                "shapes."
            )
        if "c" in point and structure.parameters["c"].free and not 0.01 < point["c"][0] < 0.99:
            alone = self._spec.components[int(point["c"][0] < 0.5)]
            warnings.append(
                f"copula.c is {point['c'][0]:.3f}, so the other component's parameters mean "
                f"little. Try copula.family={alone}."
            )
        return warnings

    def _from_sandwich(
        self, position: np.ndarray, covariance: np.ndarray, job: Job
    ) -> tuple[Values, Values]:
        """Draws from the estimate's normal approximation, and standard errors."""
        away = sandwich.shifts(covariance, _DRAWS, job.rng("copula"), _WIDEST)
        draws = self._space.at_shares((np.sin(position) ** 2 + away).clip(0, 1))
        # Central ranges, since a skewed map such as alpha's gives a few draws far out.
        errors = {
            name: np.ptp(np.quantile(values, [0.1587, 0.8413], 0), axis=0) / 2
            for name, values in draws.items()
        }
        return draws, errors

    def _from_bootstrap(
        self, result: bootstrap.Bootstrap, job: Job
    ) -> tuple[Values, Values, np.ndarray]:
        """The replications' estimates, standard errors, and the test's statistic and p-value."""
        count = self._spec.bootstrap
        again = jax.tree.map(lambda *lots: np.concatenate(lots)[:count], *result.lots)
        if failed := np.count_nonzero(~again.converged):
            job.warn(
                f"The optimiser did not settle in {failed} of the bootstrap's replications. They "
                "are kept."
            )
        draws = self._space.values(again.position)
        errors = {name: values.std(0, ddof=min(1, count - 1)) for name, values in draws.items()}
        p_value = (1 + (again.statistic >= result.statistic).sum()) / (1 + count)
        return draws, errors, np.array([result.statistic, p_value])

    def report(self, result: Result, given: Sample, job: Job) -> tuple[MaxFit, Estimates]:
        """The sandwich is finished here, since it takes the margins' own errors."""
        position = np.asarray(result.optimum.position)
        if not np.isfinite(result.optimum.value):
            raise InputError(
                "The composite likelihood is not finite at any start. Check copula.fixed."
            )
        point = self._space.values(position)
        job.warn(*self._warnings(result, point))
        if alone := self._structure.alone:
            job.note(f"{listed(alone)}: a group of one series has no gamma or alpha of its own.")
        covariance = np.zeros((0, 0))
        if len(position):
            covariance = uncertainty.covariance(result.derivatives, given.scores, given.first_stage)
        effective = -np.trace(result.derivatives.hessian @ covariance)
        criteria = -result.optimum.value, len(position), effective, days_seen(given.scores)
        days = np.array(len(given.scores))
        fit = MaxFit(
            self._spec, tuple(given.names), position, days, criteria_values=np.array(criteria)
        )
        draws, errors = self._from_sandwich(position, covariance, job)
        if result.bootstrap:
            draws, spread, test = self._from_bootstrap(result.bootstrap, job)
            fit = fit.replace(test=test, sandwich_errors=errors, bootstrap_errors=spread)
            errors = spread
        count = self._spec.bootstrap or _DRAWS
        most = min(job.inference.kept or self._spec.kept, count)
        kept = np.linspace(0, count, most, endpoint=False).astype(int)
        fit = fit.replace(**{name: values[kept] for name, values in draws.items()})
        points = {
            name: PointEstimate(axis, point[name], errors[name], self._space.ends[name][:2])
            for name, axis in self._structure.axes.items()
        }
        return fit, from_points(points)


class Estimator(CopulaEstimator[Max]):
    """Maximum composite likelihood."""

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        Structure(self.spec, names)

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """The sandwich holds a panel for each parameter, and the bootstrap one for each of some
        replications.
        """
        groups = len(assign_groups(self.spec.groups, names)[0])
        cells = days * len(names)
        simulated = min(self.spec.bootstrap * cells, bootstrap.CELLS_AT_ONCE)
        parameters = 3 * groups if groups > 1 else len(names)
        return 2**30 + 8.0 * (cells * (150 + 2 * parameters) + 6 * simulated)

    def pure(self, names: Sequence[str], inference: Inference) -> CompositeLikelihood:
        """The fit's steps."""
        return CompositeLikelihood(self.spec, names)

    def example(
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
    ) -> tuple[MaxFit, pd.DataFrame]:
        """A fit with one draw."""
        spec = self.spec
        structure = Structure(spec, names)
        ends = _TYPICAL | {
            "beta": (1.0, 1.2) if structure.model.blocks else (0.2, 0.8),
            "alpha": _TYPICAL_ALPHA.get(spec.components[-1], (0, 0)),
        }
        values = typical_values(structure.parameters, ends, given, structure.limits)
        if "alpha" in values:
            structure.require_order(values["alpha"][0], values["alpha"])
        draws = {name: value[None] for name, value in values.items()}
        bounded = {
            name: structure.model.scale(name).bounded(value) for name, value in values.items()
        }
        fit = MaxFit(spec, tuple(names), structure.space.position(bounded, 0), np.array(0))
        truth = {name: (structure.axes[name], value) for name, value in values.items()}
        return fit.replace(**draws), truth_table("copula", truth)
