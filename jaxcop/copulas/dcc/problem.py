"""A dynamic-correlation copula applied to a panel: its checks, its starting point and its
reports.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from scipy.special import logit, ndtr, stdtrit

from jaxcop.copulas.dcc import moments, structure
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.posterior import START, Data, Posterior
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.structure import Form
from jaxcop.core.errors import InputError
from jaxcop.inference import estimates
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.numerics.compilation import jit, quick_jit

_by_day = jit(Posterior.by_day, static_argnums=0)
_targets = quick_jit(Posterior.targets, static_argnums=0)


def _partials(matrix: np.ndarray) -> np.ndarray:
    root = np.linalg.cholesky(matrix).T
    left = np.sqrt((1 + root**2 - np.cumsum(root**2, 0)).clip(1e-18))
    return np.arctanh((root / left)[np.triu_indices(len(root), 1)].clip(-0.99, 0.99))


class Problem:
    """A copula's settings applied to a panel: the target, its data, a starting point, and the way
    to a fit.
    """

    def __init__(self, asked: Dcc, scores: np.ndarray, names: Sequence[str], job: Job) -> None:
        days, series = scores.shape
        self.asked = asked
        self.names = names
        self.spec = spec = asked.settled(series, job.inference.method or "nuts")
        found = structure.parameters(spec, names)
        self.precision = moments.static_precision(scores)
        self.scores = scores
        x = moments.filled(scores, self.precision, 0)
        shrinkage = (
            (moments.shrinkage(x, ~np.isnan(scores)) if spec.shrinkage is None else spec.shrinkage)
            if spec.targeting
            else 0.0
        )
        estimated = spec.targeting or bool(found["rho"].free)
        if (
            estimated
            and shrinkage < 1e-6
            and (days <= series or (spec.targeting and np.linalg.matrix_rank(x) < series))
        ):
            raise InputError(
                f"The correlation matrix of {series} series over {days} days is not of full rank. "
                "Add days, drop duplicate series, or use copula.targeting=true with some "
                "copula.shrinkage."
            )
        offsets = (
            pair_offsets.offsets(series, spec.pairs) if spec.likelihood == "composite" else None
        )
        self.pairs = 1 if offsets is None else pair_offsets.pairs(offsets, series)
        share = moments.asymmetry_share(x) if "g" in found else 0.5
        structure.require_room(found, share)
        self.target = Posterior(Form.of(spec))
        self.data = Data(
            x,
            (~np.isnan(scores)).astype(float),
            found,
            np.array(shrinkage),
            np.array(share),
            offsets,
        )
        maximum = "penalised maximum likelihood" if spec.regularised else "maximum likelihood"
        job.note(
            "The dcc copula uses "
            f"{maximum if job.inference.method == 'mle' else 'NUTS'}, with "
            + (
                "the full likelihood"
                if offsets is None
                else f"the composite likelihood of {self.pairs} pairs"
            )
            + (
                f" and correlation targeting (shrinkage {shrinkage:.3f})."
                if spec.targeting
                else " and no targeting."
            )
        )

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """A position, and a guess at each coordinate's posterior standard deviation."""
        found = self.data.parameters
        position = []
        room = float(np.min(structure.room(found, self.data.asymmetry_share)))
        for name in (name for name in START if name in found and found[name].free):
            parameter = found[name]
            low = parameter.low[0]
            high = min(parameter.high[0], np.inf if name == "nu" else parameter.low[0] + room)
            guess = np.array([START[name]])
            value = parameter.heed_prior(guess, guess / 10)[0][0]
            share = np.clip((value - low) / (high - low), 1e-4, 0.97 if name == "b" else 0.5)
            position.append(logit(share))
            room -= (name != "nu") * share * (high - low)
        scale = [0.4] * len(position)
        if "rho" in found and found["rho"].free:
            series = len(self.names)
            low = found["rho"].low
            high = found["rho"].high
            rho = 0.99 * np.corrcoef(self.data.scores.T)[np.triu_indices(series, 1)]
            rho = rho.clip(low + (high - low) / 200, high - (high - low) / 200)
            structure.require_definite(
                rho, series, "The sample correlation, within the limits of copula.priors.rho,"
            )
            position += list(_partials(structure.matrix(rho, series)))
            scale += [3 / np.sqrt(len(self.scores))] * len(found["rho"].free)
        return np.array(position), np.array(scale)

    def fitted(self, kept: dict[str, np.ndarray], own_scores: np.ndarray | None = None) -> DccFit:
        """The fit with these draws.

        `own_scores` are each draw's, where the margins were sampled too.
        """
        return DccFit(
            self.asked,
            tuple(self.names),
            scores=self.scores,
            filled=self.data.scores,
            trained=np.array(len(self.scores)),
            shrinkage=self.data.shrinkage,
            precision=self.precision,
            own_scores=own_scores,
            **kept,
        )

    def count(self) -> int:
        """The number of parameters, targeted correlations included."""
        series = len(self.names)
        return (
            sum(len(p.free) for p in self.data.parameters.values())
            + bool(self.spec.targeting) * series * (series - 1) // 2
        )

    def from_draws(
        self,
        draws: dict[str, np.ndarray],
        stats: dict[str, np.ndarray],
        rows: np.ndarray,
        job: Job,
        own_scores: np.ndarray | None = None,
    ) -> tuple[DccFit, Estimates]:
        """The fit and the report of (chain, draw, entry) draws, of which each chain's `rows` are
        kept.
        """
        found = self.data.parameters
        axes = {name: structure.axis(name, self.names) for name in found}
        draws, report = estimates.from_chains(found, axes, draws, stats, job, kept=rows)
        # The median, since the mean of nu need not exist.
        point = {
            name: (np.median if name == "nu" else np.mean)(value, axis=(0, 1))
            for name, value in draws.items()
        }
        fit = self.fitted(estimates.pooled(draws, rows), own_scores)
        value = float(_by_day(self.target, point, self.data)[0].sum())
        report = self.with_targets(report, point, draws, job)
        return fit.with_criteria(value, self.count(), composite=False), report

    def with_targets(
        self,
        report: Estimates,
        point: dict[str, np.ndarray],
        draws: dict[str, np.ndarray],
        job: Job,
    ) -> Estimates:
        """The report with rows for a targeted `rho`.

        Its error is that of the sample's moments, enlarged by the dynamics, with that of its
        correction.
        """
        if not self.spec.targeting:
            return report
        x = self.data.scores
        seen = ~np.isnan(self.scores)
        if "nu" in point:
            grid = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 2001)
            x = np.interp(x, grid, stdtrit(point["nu"], ndtr(grid)))
        means = jax.device_get(_targets(self.target, point, self.data))
        root = np.sqrt(np.diag(means.target))
        pairs = np.triu_indices(len(root), 1)
        rho, correction, lift = (
            (part / np.outer(root, root))[pairs]
            for part in (means.target, means.correction, means.lift)
        )
        if self.target.form.corrected:
            gain = max(_gain(point, "a").item(), 1e-12)
            error = moments.target_errors(x, seen, gain, _gain(point, "g").item())
            spread = np.ptp(np.quantile(_gain(draws, "a"), [0.1587, 0.8413])) / 2
            size = gain if self.target.form.window else 1 + gain
            error = np.hypot(error, (correction - lift) * spread / size)
            if (moved := np.abs(lift) > error).any():
                job.warn(
                    "No correlation matrix gives these data's correlations at the fitted "
                    f"copula.a and copula.b, so {moved.sum()} entries of copula.rho are held at "
                    "the edge. Try copula.dynamics=dcc, or a longer copula.window."
                )
            error = np.hypot(error, lift)
        else:
            error = np.sqrt(moments.correlations(x, seen)[1])
        rows = estimates.from_optimum(
            "copula", {"rho": (structure.axis("rho", self.names), rho, error)}
        )
        rows = estimates.within(rows, {"rho": structure.LIMITS["rho"]})
        return replace(report, table=pd.concat([report.table, rows.table], ignore_index=True))


def _gain(values: dict[str, np.ndarray], name: str) -> np.ndarray:
    """a or g over 1 - a - b: how much of its news the long run adds up."""
    return values.get(name, 0) / np.maximum(1 - values["a"] - values["b"], 1e-6)
