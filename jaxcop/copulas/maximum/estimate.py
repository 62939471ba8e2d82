"""Estimate a max-copula: starting points, the composite likelihood's maximum, and the report."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas import bifactor
from jaxcop.copulas.estimator import CopulaEstimator, Sample
from jaxcop.copulas.fitted import days_seen
from jaxcop.copulas.maximum import uncertainty
from jaxcop.copulas.maximum.example import example
from jaxcop.copulas.maximum.fitted import MaxFit
from jaxcop.copulas.maximum.likelihood import Likelihood
from jaxcop.copulas.maximum.settings import Max
from jaxcop.copulas.maximum.structure import Structure
from jaxcop.core.errors import InputError, listed
from jaxcop.core.schema import Inference
from jaxcop.data.groups import assign_groups
from jaxcop.inference import estimates, sandwich
from jaxcop.inference.component import Arrays
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop_samplers.optimise import lbfgs

_ROUGH = 1e-2
_FINE = 1e-5
# A component whose Kendall's tau (or for a t, correlation) is under this counts as independence.
_INDEPENDENT = 0.05
# The widest sd of a share in the draws, and how many of them give the standard errors.
_WIDEST = 0.25
_DRAWS = 2000


def _starts(structure: Structure, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Loadings from the first principal component, with the weight `c` in the middle and then to
    either side.
    """
    shape = structure.shape
    members = structure.members
    sizes, axes = np.linalg.eigh(bifactor.correlation(scores))
    loading = np.bincount(
        members.beta, axes[:, -1] * np.sqrt(max(sizes[-1] - 1, 0.01))
    ) / np.bincount(members.beta)
    loading = (loading * np.copysign(1, loading[0])).clip(-0.9, 0.9)
    tau = max(2 / np.pi * np.arcsin(loading.mean() ** 2), 0.1)
    found = list[np.ndarray]()
    for c in [0.5, 0.8, 0.2, *rng.uniform(0.1, 0.9, structure.spec.starts)][
        : structure.spec.starts
    ]:
        scaled = {"c": c, "beta": loading, "gamma": 0.2, "nu": -0.125}
        if "alpha" in structure.axes:
            scaled["alpha"] = tau + 0.1 * np.sign(np.arange(len(structure.axes["alpha"].labels)))
        values = {
            name: shape.scale(name)[1](scaled[name] + 0 * own.low)
            for name, own in structure.ends.items()
        }
        found.append(
            structure.position(values, 0.01)
            + 0.05 * bool(found) * rng.standard_normal(structure.size)
        )
    return np.array(found)


def _choose(structure: Structure, ends: np.ndarray, values: np.ndarray, job: Job) -> np.ndarray:
    """The highest optimum, passing over those whose second component is independence unless they
    are asked for.
    """
    best = values.argmin()
    if structure.spec.optimum == "highest" or len(structure.spec.components) == 1:
        return ends[best]
    alpha = structure.stacked(ends)["alpha"].max(1)
    dependent = np.where(structure.shape.scale("alpha")[0](alpha) > _INDEPENDENT, values, np.inf)
    if not np.isfinite(dependent.min()):
        return ends[best]
    if (gain := dependent.min() - values[best]) > 1:
        job.warn(
            f"The composite likelihood is {gain:.1f} a pair higher at another maximum, where "
            f"copula.alpha is {alpha[best]:.2f} and the second component adds no dependence. This "
            "fit keeps that dependence; copula.optimum=highest takes the other."
        )
    return ends[dependent.argmin()]


def _maximise(
    structure: Structure, objective: Likelihood, scores: np.ndarray, job: Job
) -> np.ndarray:
    """Every start climbs roughly, on some of the pairs; the best then climbs on all, guided by the
    curvature of those.
    """
    if not structure.size:
        return np.zeros(0)
    starts = _starts(structure, scores, job.rng("starts"))
    ends, values, _ = lbfgs.minimise(partial(objective, parts=1), starts, _ROUGH)
    best = _choose(structure, ends, np.nan_to_num(values, nan=np.inf), job)
    some = objective.parts[0][objective.parts[0] > 0]
    curvature = uncertainty.estimate(structure, best, scores, some).curvature
    ends, values, settled = objective.climb(best, curvature, _FINE)
    if not np.isfinite(values[0]):
        raise InputError("The composite likelihood is not finite at any start. Check copula.fixed.")
    if not settled[0]:
        job.warn(
            "The copula's optimiser did not settle, so its estimates cannot be trusted. Raise "
            "copula.starts."
        )
    return ends[0]


def _caveats(structure: Structure, point: dict[str, np.ndarray]) -> list[str]:
    found = []
    units = len(structure.groups) if structure.shape.blocks else len(structure.names)
    if "beta" in point and units == 2 and structure.parameters["beta"].is_free.all():
        found.append(
            "With two series or groups, only the correlations that copula.beta implies are "
            "identified. Fix one entry."
        )
    if structure.spec.priors:
        found.append(
            "A composite likelihood keeps to the limits of copula.priors, and ignores their shapes."
        )
    if "c" in point and structure.parameters["c"].free and not 0.01 < point["c"][0] < 0.99:
        alone = structure.spec.components[int(point["c"][0] < 0.5)]
        found.append(
            f"copula.c is {point['c'][0]:.3f}, so the other component's parameters mean little. "
            f"Try copula.family={alone}."
        )
    return found


def _from_sandwich(
    structure: Structure, position: np.ndarray, covariance: np.ndarray, job: Job
) -> tuple[Arrays, Arrays]:
    """Draws from the estimate's normal approximation, and standard errors."""
    away = sandwich.shifts(covariance, _DRAWS, job.rng("copula"), _WIDEST)
    shares = np.sin(position) ** 2 + away
    draws = structure.stacked(np.arcsin(np.sqrt(shares.clip(0, 1))))
    # Central ranges, since a skewed map such as alpha's gives a few draws far out.
    errors = {
        name: np.ptp(np.quantile(values, [0.1587, 0.8413], 0), axis=0) / 2
        for name, values in draws.items()
    }
    return draws, errors


def _from_bootstrap(
    structure: Structure, position: np.ndarray, curvature: np.ndarray, scores: np.ndarray, job: Job
) -> tuple[Arrays, np.ndarray]:
    """The replications' estimates, and the test's statistic and p-value."""
    from jaxcop.copulas.maximum import bootstrap  # SciPy's statistics are slow to load

    with job.timed("bootstrap"):
        again = bootstrap.run(structure, position, curvature, scores, job)
    if failed := np.count_nonzero(~again.converged):
        job.warn(
            f"The optimiser did not settle in {failed} of the bootstrap's replications. They are "
            "kept."
        )
    return structure.stacked(again.positions), np.array([again.statistic, again.p_value])


class Estimator(CopulaEstimator[Max]):
    """Maximum composite likelihood."""

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        Structure(self.spec, names)

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """The sandwich holds a panel for each parameter."""
        groups = len(assign_groups(self.spec.groups, names)[0])
        return 2**30 + 8.0 * days * len(names) * (
            150 + 2 * (3 * groups if groups > 1 else len(names))
        )

    def compile_ahead(self, days: int, names: Sequence[str], inference: Inference) -> None:
        """Compile the likelihood, on made-up scores."""
        Likelihood(Structure(self.spec, names), np.zeros((1, days, len(names)))).compile()

    def fit(self, sample: Sample, job: Job) -> tuple[MaxFit, Estimates]:
        """The estimate, with errors from the sandwich or the bootstrap.

        Forecasts draw from the same.
        """
        scores = sample.scores
        structure = Structure(self.spec, sample.names)
        objective = Likelihood(structure, scores[None])
        objective.compile()
        position = _maximise(structure, objective, scores, job)
        point = structure.values(position)
        value = -objective(position[None], np.zeros(1, int))[0][0]
        job.warn(*_caveats(structure, point))
        if alone := list(np.array(structure.groups)[np.bincount(structure.members.group) == 1]):
            job.note(f"{listed(alone)}: a group of one series has no gamma or alpha of its own.")

        found = uncertainty.Sandwich(*np.zeros((2, 0, 0)))
        if structure.size:
            found = uncertainty.estimate(
                structure, position, scores, objective.offsets, sample.first_stage
            )
        effective = float(np.trace(found.curvature @ found.covariance))
        criteria_values = np.array([value, structure.size, effective, days_seen(scores)])
        fit = MaxFit(
            self.spec,
            tuple(sample.names),
            position,
            np.array(len(scores)),
            criteria_values=criteria_values,
        )
        draws, errors = _from_sandwich(structure, position, found.covariance, job)
        if self.spec.bootstrap:
            draws, test = _from_bootstrap(structure, position, found.curvature, scores, job)
            ddof = min(1, self.spec.bootstrap - 1)
            spread = {name: draws[name].std(0, ddof=ddof) for name in point}
            fit = fit.replace(test=test, sandwich_errors=errors, bootstrap_errors=spread)
            errors = spread

        count = len(next(iter(draws.values())))
        most = min(job.inference.kept or self.spec.kept, count)
        kept = np.linspace(0, count, most, endpoint=False).astype(int)
        fit = fit.replace(**{name: values[kept] for name, values in draws.items()})
        rows = {name: (axis, point[name], errors[name]) for name, axis in structure.axes.items()}
        fixed = {name: own.at < 0 for name, own in structure.ends.items()}
        report = estimates.from_optimum("copula", rows, fixed)
        return fit, estimates.within(
            report, {name: own[:2] for name, own in structure.ends.items()}
        )

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[MaxFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
