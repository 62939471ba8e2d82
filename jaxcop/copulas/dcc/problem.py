"""A dynamic-correlation copula applied to a panel: its checks, its starting point and its reports."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr, stdtrit

from jaxcop import estimates
from jaxcop.copulas.dcc import sample, structure
from jaxcop.copulas.dcc.fitted import DccFit
from jaxcop.copulas.dcc.posterior import START, Data, Posterior
from jaxcop.copulas.dcc.spec import Dcc
from jaxcop.copulas.dcc.structure import Form
from jaxcop.errors import InputError
from jaxcop.estimates import Estimates
from jaxcop.job import Job
from jaxcop_kernels import circle
from jaxcop_kernels.compilation import jit
from jaxcop_kernels.tabulated import SCORE_LIMIT


def _partials(matrix: np.ndarray) -> np.ndarray:
    root = np.linalg.cholesky(matrix).T
    return np.arctanh(
        (root / np.sqrt(1 + root**2 - np.cumsum(root**2, 0)).clip(1e-9))[
            np.triu_indices(len(root), 1)
        ].clip(-0.99, 0.99)
    )


class Problem:
    """A copula's settings applied to a panel: the target, its data, a starting point, and the way to a fit."""

    def __init__(self, asked: Dcc, scores: np.ndarray, names: Sequence[str], job: Job) -> None:
        (days, series), self.asked, self.names = scores.shape, asked, names
        self.spec = spec = asked.settled(series, job.inference.method or "nuts")
        found = structure.parameters(spec, names)
        self.precision = sample.static_precision(scores)
        self.scores, x = scores, sample.filled(scores, self.precision, 0)
        shrinkage = (
            (sample.shrinkage(x, ~np.isnan(scores)) if spec.shrinkage is None else spec.shrinkage)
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
                f"The correlation matrix of {series} series over {days} days is not of full rank. Add days, "
                "drop duplicate series, or use copula.targeting=true with some copula.shrinkage."
            )
        offsets = circle.offsets(series, spec.pairs) if spec.likelihood == "composite" else None
        self.pairs = 1 if offsets is None else circle.pairs(offsets, series)
        share = sample.asymmetry_share(x) if "g" in found else 0.5
        structure.require_room(found, share)
        self.target, self._previous = Posterior(Form.of(spec)), job.previous.get("copula", {})
        self.data = Data(
            x,
            (~np.isnan(scores)).astype(float),
            found,
            np.array(shrinkage),
            np.array(share),
            offsets,
        )
        job.note(
            f"The dcc copula uses {'maximum likelihood' if job.inference.method == 'mle' else 'NUTS'}, with "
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
        found, position = self.data.parameters, []
        room = float(np.min(structure.room(found, self.data.asymmetry_share)))
        for name in (name for name in START if name in found and found[name].free):
            parameter = found[name]
            low, high = (
                parameter.low[0],
                min(parameter.high[0], np.inf if name == "nu" else parameter.low[0] + room),
            )
            guess = np.median(self._previous.get(name, START[name]), keepdims=True).ravel()
            value = parameter.heed_prior(guess, guess / 10)[0][0]
            share = np.clip((value - low) / (high - low), 1e-4, 0.97 if name == "b" else 0.5)
            position.append(logit(share))
            room -= (name != "nu") * share * (high - low)
        scale = [0.4] * len(position)
        if "rho" in found and found["rho"].free:
            series, low, high = len(self.names), found["rho"].low, found["rho"].high
            rho = 0.99 * np.corrcoef(self.data.scores.T)[np.triu_indices(series, 1)]
            rho = rho.clip(low + (high - low) / 200, high - (high - low) / 200)
            structure.require_definite(
                rho, series, "The sample correlation, within the limits of copula.priors.rho,"
            )
            position += list(_partials(structure.matrix(rho, series)))
            scale += [3 / np.sqrt(len(self.scores))] * len(found["rho"].free)
        return np.array(position), np.array(scale)

    def fitted(
        self,
        kept: dict[str, np.ndarray],
        own_scores: np.ndarray | None = None,
    ) -> DccFit:
        """The fit with these draws. `own_scores` are each draw's scores, where the margins were sampled too."""
        arrays = kept | {
            "scores": self.scores,
            "filled": self.data.scores,
            "precision": self.precision,
            "trained": np.array(len(self.scores)),
        }
        arrays |= {"shrinkage": self.data.shrinkage}
        return DccFit(
            self.asked,
            self.names,
            arrays | ({} if own_scores is None else {"own_scores": own_scores}),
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
        """The fit and the report of (chain, draw, entry) draws, of which each chain's `rows` are kept."""
        found = self.data.parameters
        axes = {name: structure.axis(name, self.names) for name in found}
        draws, report = estimates.from_chains(found, axes, draws, stats, job)
        # The median, since the mean of nu need not exist.
        point = {
            name: (np.median if name == "nu" else np.mean)(value, axis=(0, 1))
            for name, value in draws.items()
        }
        fit = self.fitted(
            {name: np.concatenate(value[:, rows]) for name, value in draws.items()},
            own_scores,
        )
        value = float(jit(self.target.by_day)(point, self.data)[0].sum())
        return fit.with_criteria(value, self.count(), composite=False), self.with_targets(
            report, point
        )

    def with_targets(self, report: Estimates, point: dict[str, np.ndarray]) -> Estimates:
        """The report with rows for a targeted `rho`, whose errors are those of a static correlation."""
        if not self.spec.targeting:
            return report
        x, shrinkage = self.data.scores, float(self.data.shrinkage)
        seen = ~np.isnan(self.scores)
        if "nu" in point:
            grid = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 2001)
            x = np.interp(x, grid, stdtrit(point["nu"], ndtr(grid)))
        rho, variance = sample.correlations(x, seen)
        rho, error = rho + shrinkage * (rho.mean() - rho), np.sqrt(variance)
        rows = estimates.from_optimum(
            "copula", {"rho": (structure.axis("rho", self.names), rho, error)}
        ).table
        return replace(report, table=pd.concat([report.table, rows], ignore_index=True))
