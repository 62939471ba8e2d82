"""Estimating the pair copulas of one graph: the factors', and then the stocks'."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxcop.copulas.graphical import filtering, intervals, mle, posterior, structure
from jaxcop.copulas.graphical.construction import Layout
from jaxcop.copulas.graphical.settings import Graphical
from jaxcop.core.errors import InputError, listed
from jaxcop.inference import diagnostics, estimates
from jaxcop.inference.component import evenly
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Axis

_FEWEST_DAYS = 20


class Arguments(NamedTuple):
    """Some pairs' (pairs, days) scores on one side, and the variance of their errors."""

    scores: np.ndarray
    noise: np.ndarray


@dataclass
class Stages:
    """One graph's estimation. `point` and `draws` (draw, pair, parameter) fill up pair by pair."""

    spec: Graphical
    layout: Layout
    scores: np.ndarray
    job: Job
    kept: int
    suffix: str
    sampled: list[np.ndarray] = field(default_factory=list)
    stats: dict[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.limits, self._priors = structure.limits(self.spec, self.layout.labels)
        self.point = self.limits.low.copy()
        self.draws = np.zeros((self.kept, *self.point.shape))
        self.errors, self.lower, self.upper = np.full((3, *self.point.shape), np.nan)
        # By slot: the factors', and then each step's.
        self._noise = np.r_[
            intervals.margin_noise(self.scores[:, self.layout.factors]),
            np.zeros(len(self.layout.construction.steps)),
        ]
        self._unsettled: list[str] = []
        self._chosen: np.ndarray | None = None

    def _spread(self, rows: np.ndarray, draws: np.ndarray) -> None:
        self.draws[:, rows] = draws[np.linspace(0, len(draws) - 1, self.kept).round().astype(int)]

    def _maximise(
        self, rows: np.ndarray, left: Arguments, right: Arguments, final: bool
    ) -> Arguments:
        """Fit some pairs, and give their h-functions.

        Estimates that are `final` get draws and errors.
        """
        labels = np.array(self.layout.labels)[rows]
        seen = (~np.isnan(left.scores + right.scores)).sum(1)
        free = (self.limits.low < self.limits.high)[rows].sum(1)
        if (scarce := (seen < _FEWEST_DAYS) & (free > 0)).any():
            raise InputError(
                f"The series of {listed(labels[scarce], 3)} share fewer than {_FEWEST_DAYS} days. "
                "Drop the short series, or set data.start."
            )
        batch = mle.Batch(self.spec.window, self.limits.take(rows), left.scores, right.scores)
        found = batch.maximise()
        self.point[rows] = found.values
        if final:
            rng = self.job.rng(f"pairs from {rows[0]}")
            inverse = batch.inverse_curvature(found)
            self._spread(rows, batch.draws(found, inverse, rng))
            self.errors[rows], self.lower[rows], self.upper[rows] = intervals.around(
                found.values,
                batch.spread(found, inverse, rng),
                found.rival,
                left.noise + right.noise,
            )
            self._unsettled += list(labels[~found.converged])
        own = free / np.maximum(seen, 1)
        return Arguments(found.given, intervals.passed_on(left.noise, right.noise, found.gain, own))

    def _keep(self, rows: np.ndarray, draws: np.ndarray) -> None:
        """Record some pairs' (chain, draw, pair, parameter) draws."""
        draws = np.where((self.limits.low < self.limits.high)[rows], draws, self.limits.low[rows])
        self.sampled.append(draws)
        self.point[rows] = np.median(draws, (0, 1))
        chains, length = draws.shape[:2]
        if self.kept % chains == 0:  # the same draws of each chain, so that they can be named
            chosen = self._chosen = evenly(length, self.kept // chains)
            draws = draws[:, chosen]
        self._spread(rows, np.concatenate(draws))

    def _in_turn(self, own: np.ndarray, final: bool) -> None:
        """Estimate each edge as soon as its arguments are known, and cross each bridge as soon as
        the edges that it follows from are.
        """
        layout = self.layout
        steps = layout.construction.steps
        factors = own.shape[1]
        slots = dict(enumerate(own.T))

        def is_ready(step: int) -> bool:
            needs = *steps[step][3:], *(factors + np.flatnonzero(layout.bearing[step]))
            return factors + step not in slots and all(slot in slots for slot in needs)

        while len(ready := np.flatnonzero([is_ready(step) for step in range(len(steps))])):
            bridges = ready[ready >= len(layout.edges)]
            some = bridges if len(bridges) else ready
            left, right = (
                Arguments(np.array([slots[slot] for slot in side[some]]), self._noise[side[some]])
                for side in layout.wiring[:2]
            )
            if len(bridges):
                values = layout.values(self.point)[0][some, 0]
                held = structure.Limits(values, values)
                batch = mle.Batch(self.spec.window, held, left.scores, right.scores)
                found = batch.maximise(mle.STARTS[:1])
                given = found.given
                noise = intervals.passed_on(left.noise, right.noise, found.gain)
            else:
                given, noise = self._maximise(some, left, right, final)
            self._noise[factors + some] = noise
            slots |= {factors + step: row for step, row in zip(some, given, strict=True)}

    def _factors(self) -> None:
        layout = self.layout
        count = len(self.layout.edges)
        own = self.scores[:, self.layout.factors]
        sampling = (
            self.job.inference.method != "mle"
            and (self.limits.low < self.limits.high)[:count].any()
        )
        self._in_turn(own, not sampling)
        if sampling:
            # Learnt graphs are padded, so that they all share one compilation.
            size = layout.capacity if self.spec.learns else len(layout.construction.steps)
            low, high, start = (
                layout.split(part)[0][:size, 0] for part in (*self.limits, self.point)
            )
            wiring = layout.wiring._replace(
                left=layout.wiring.left[:size], right=layout.wiring.right[:size]
            )
            data = posterior.Data(own, structure.Limits(low, high), self._priors, wiring)
            chains = posterior.sample(
                f"copula{self.suffix}", self.spec.window, data, start, self.job
            )
            self._keep(np.arange(count), chains.draws["values"][:, :, :count])
            self.stats = chains.stats

    def _stocks(self) -> None:
        layout = self.layout
        sampling = self.spec.stocks == "mcmc"
        rows = np.arange(len(layout.edges), len(self.point)).reshape(len(layout.order), -1)
        residuals = filtering.residuals(self.spec.window, layout, self.point, self.scores)
        own = np.ascontiguousarray(self.scores[:, layout.stocks].T)
        given = Arguments(own, intervals.margin_noise(own.T))
        noises = self._noise[np.asarray(layout.wiring.residual)]
        for level, residual, noise in zip(rows, residuals, noises, strict=True):
            given = self._maximise(level, given, Arguments(residual, noise), not sampling)
        if sampling:
            scores = np.concatenate(
                [np.repeat(residuals.T[..., None], len(own), -1), own.T[:, None]], 1
            )
            data = posterior.Data(scores, self.limits.take(rows.T), self._priors, None)
            # Both stages' draws go in one posterior.
            length = self.sampled[0].shape[1] if self.sampled else None
            chains = posterior.sample(
                f"stocks{self.suffix}", self.spec.window, data, self.point[rows.T], self.job, length
            )
            draws = chains.draws["values"].swapaxes(2, 3)
            self._keep(rows.ravel(), draws.reshape(*draws.shape[:2], rows.size, -1))
            self.job.warn(*diagnostics.sampler_verdicts("stock copula", chains.stats))

    def run(self) -> Estimates:
        """Estimate every pair, and report."""
        with self.job.timed("factor copulas"):
            self._factors()
        if len(self.layout.stocks):
            with self.job.timed("stock copulas"):
                self._stocks()
        if self._unsettled:
            self.job.warn(
                f"The optimiser did not settle for {listed(self._unsettled, 3)}, so those "
                "estimates are rough."
            )
        return self._report()

    def _report(self) -> Estimates:
        labels = np.array(self.layout.labels)
        names = self.spec.parameters
        by_mle = ~np.isnan(self.errors[:, 0])
        fixed = self.limits.low == self.limits.high

        def by_name(rows: np.ndarray, *parts: np.ndarray) -> dict[str, PyTree]:
            axis = Axis("pair", labels[rows].tolist())
            return {name: (axis, *(part[..., i] for part in parts)) for i, name in enumerate(names)}

        report = estimates.from_optimum(
            "copula",
            by_name(by_mle, self.point[by_mle], self.errors[by_mle]),
            dict(zip(names, fixed[by_mle].T, strict=True)),
        )
        lower, upper = (end[by_mle].T.ravel() for end in (self.lower, self.upper))
        report = replace(report, table=report.table.assign(lower=lower, upper=upper))
        report = estimates.within(
            report, {name: [end[by_mle, i] for end in self.limits] for i, name in enumerate(names)}
        )
        table = report.table
        if not self.sampled:
            return report
        draws = by_name(~by_mle, np.concatenate(self.sampled, 2))
        report = estimates.from_draws(
            "copula", draws, self.stats, dict(zip(names, fixed[~by_mle].T, strict=True))
        )
        self.job.warn(*diagnostics.verdicts(f"copula{self.suffix}", report.table, self.stats))
        return Estimates(
            pd.concat([report.table, table], ignore_index=True),
            report.draws,
            report.stats,
            self._chosen,
        )
