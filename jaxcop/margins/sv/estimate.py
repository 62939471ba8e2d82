"""Fit the stochastic-volatility margin to every series of a panel."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree
from scipy import ndimage

from jaxcop.core.errors import Doubt, InputError, listed
from jaxcop.inference import diagnostics, estimates
from jaxcop.inference.job import Job, stream
from jaxcop.inference.parameters import Axis
from jaxcop.margins import bounds
from jaxcop.margins.estimator import MarginEstimator, MarginStage
from jaxcop.margins.packing import pack
from jaxcop.margins.sv import gibbs
from jaxcop.margins.sv.example import example
from jaxcop.margins.sv.fitted import SvFit, stale_days
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop_samplers.chains.draws import stacked
from jaxcop_samplers.mcmc.metropolis import new_walk

_WARMUP = 1000
_DRAWS = 2500
_FIRST_RELEASE_DRAWS = 4000


def _first_states(data: gibbs.Data, chains: int, rng: np.random.Generator) -> gibbs.State:
    days, series = data.y.shape
    count = np.asarray(data.seen).sum(0)[:, None]
    smooth = np.log(
        ndimage.uniform_filter1d(np.where(data.seen, np.asarray(data.y) ** 2, 1), 21, axis=0).clip(
            0.01
        )
    )
    widths = {"centred": np.array([4, 4, 0.7, 1]), "stretch": np.array([1.5]), "nu": np.array([8])}
    widths["carried"] = np.array([8, 6, 4, 3])

    def one() -> gibbs.State:
        free = np.array([-0.5, 2, -1.5, 0]) + 0.25 * rng.standard_normal((series, 4))
        h = smooth + np.exp(free[:, 2]) * rng.standard_normal((days, series)) / 2
        walks = {name: new_walk(width / np.sqrt(count)) for name, width in widths.items()}
        parts: PyTree = (
            np.zeros((len(data.regressors), series)),
            np.zeros(series),
            free,
            rng.normal(2, 0.4, series),
            h,
            0 * h,
            walks,
            np.zeros(()),
            smooth,
        )
        return gibbs.State(*parts)

    return stacked(one() for _ in range(chains))


def _bounds_reached(
    spec: StochasticVolatility, means: dict[str, np.ndarray], sigma: np.ndarray
) -> dict[str, np.ndarray]:
    """The series whose posterior is piled against each bound, from (series,) posterior means."""
    reached = {
        "sigma2 at its limit": sigma > 0.9 * gibbs.MOST_SIGMA,
        "persistence near 1": means["persistence"] > 0.9995,
    }
    if spec.leverage:
        reached["leverage near 1 in size"] = np.abs(means["leverage"]) > 0.98
    if "nu" in means:
        least = gibbs.LEAST_NU[spec.dist]
        reached[f"nu near {least:g}"] = means["nu"] < least + 0.1
    return reached


class Estimator(MarginEstimator[StochasticVolatility]):
    """Particle Gibbs, for all the series side by side."""

    def fit(
        self, returns: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> MarginStage:
        """Series and covariates are estimated at unit size, so no result depends on their units."""
        stale = stale_days(returns, np.zeros(len(names), bool))[0]
        fresh = np.where(stale, np.nan, returns)
        if stale.any():
            worst = (
                f"{names[i]} ({stale[:, i].sum()})"
                for i in np.argsort(-stale.sum(0))[: stale.any(0).sum()]
            )
            words = "A zero return that follows a zero is taken as a stale quote, and so as missing"
            job.warn(Doubt(f"{words}: {listed(worst)}.", np.array(names)[stale.any(0)]))
        if (short := (~np.isnan(fresh)).sum(0) < self.spec.fewest_days).any():
            raise InputError(
                f"Without its stale quotes, {listed(np.array(names)[short])} has under "
                f"{self.spec.fewest_days} observations."
            )
        scale = np.nanstd(fresh, 0)
        sizes = np.sqrt((covariates**2).mean(0)) + 1e-300
        y, seen = pack(fresh / scale)
        lags = [np.pad(y, ((lag + 1, 0), (0, 0)))[: len(y)] for lag in range(self.spec.ar)]
        others = [
            pack(np.where(np.isnan(fresh), np.nan, x / size))[0]
            for x, size in zip(covariates.swapaxes(0, 1), sizes, strict=True)
        ]
        parts: PyTree = y, np.stack([np.ones_like(y), *lags, *others]), seen
        data = gibbs.Data(*parts)
        sampler = gibbs.Sweep(
            self.spec.dist, self.spec.leverage, self.spec.particles, self.spec.resample_every
        )
        first = _first_states(data, job.inference.chains, job.rng("margins"))
        draws = _DRAWS
        if (stored := job.stored("margins")) and "state.typical" not in stored:
            walks = {name: walk for name, walk in first.walks.items() if name != "carried"}
            first = first._replace(typical=None, walks=walks)
            draws = _FIRST_RELEASE_DRAWS
        chains = job.sample("margins", sampler, first, data, job.plan(_WARMUP, draws, chunk=100))

        found = {name: value.astype(float) for name, value in chains.draws.items()}
        units = np.concatenate([scale[None], np.ones((self.spec.ar, len(names))), scale / sizes])
        found |= dict(
            zip(
                self.spec.coefficients,
                np.moveaxis(found["coefficients"] * units, 2, 0),
                strict=True,
            )
        )
        found |= {
            "level": found["level"] + 2 * np.log(scale),
            "sigma2": found["sigma"] ** 2,
            "gamma": found["gamma"] * scale,
        }
        report = estimates.from_draws(
            "margins",
            {name: (Axis("series", names), found[name]) for name in self.spec.parameters},
            chains.stats,
        )
        job.warn(*diagnostics.verdicts("margins", report.table, chains.stats))
        means = {name: found[name].mean((0, 1)) for name in self.spec.parameters}
        reached = _bounds_reached(self.spec, means, found["sigma"].mean((0, 1)))
        job.warn(*bounds.doubts(names, reached))
        fit = SvFit.before_data(self.spec, names, means, job.rng("cloud"))
        key = stream(job.inference.seed, "margins filter")
        return MarginStage(*fit.advance(key, returns, 0, covariates), report)

    def example(self, names: Sequence[str], given: Mapping[str, Any]) -> tuple[SvFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
