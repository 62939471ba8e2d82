"""Fit the stochastic-volatility margin to every series of a panel."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import ndimage

from jaxcop import diagnostics, estimates
from jaxcop.errors import InputError, listed
from jaxcop.estimates import Axis, Estimates
from jaxcop.job import Job, stream
from jaxcop.margins.base import Filtered, pack
from jaxcop.margins.sv import sweep
from jaxcop.margins.sv.fitted import SvFit, stale_days
from jaxcop.margins.sv.spec import StochasticVolatility
from jaxcop_samplers.metropolis import new_walk

_WARMUP, _DRAWS = 1000, 4000


def parameter_names(spec: StochasticVolatility) -> list[str]:
    tails = {"normal": [], "t": ["nu"], "skew-t": ["nu", "gamma"]}[spec.dist]
    return [
        *spec.coefficients,
        "level",
        "persistence",
        "sigma2",
        *["leverage"] * spec.leverage,
        *tails,
    ]


def _first_states(data: sweep.Data, chains: int, rng: np.random.Generator) -> sweep.State:
    (days, series), count = data.y.shape, np.asarray(data.seen).sum(0)[:, None]
    smooth = np.log(
        ndimage.uniform_filter1d(np.where(data.seen, np.asarray(data.y) ** 2, 1), 21, axis=0).clip(
            0.01
        )
    )
    widths = {"centred": np.array([4, 4, 0.7, 1]), "stretch": np.array([1.5]), "nu": np.array([8])}

    def one() -> sweep.State:
        free = np.array([-0.5, 2, -1.5, 0]) + 0.25 * rng.standard_normal((series, 4))
        h = smooth + np.exp(free[:, 2]) * rng.standard_normal((days, series)) / 2
        walks = {name: new_walk(width / np.sqrt(count)) for name, width in widths.items()}
        parts: Any = (
            np.zeros((len(data.regressors), series)),
            np.zeros(series),
            free,
            rng.normal(2, 0.4, series),
            h,
            0 * h,
            walks,
            np.zeros(()),
        )
        return sweep.State(*parts)

    return jax.tree.map(lambda *leaves: np.stack(leaves), *[one() for _ in range(chains)])


def estimate(
    spec: StochasticVolatility,
    returns: np.ndarray,
    names: Sequence[str],
    job: Job,
    covariates: np.ndarray,
) -> tuple[SvFit, Filtered, Estimates]:
    """Series and covariates are estimated at unit size, so no result depends on their units."""
    stale = stale_days(returns, np.zeros(len(names), bool))[0]
    fresh = np.where(stale, np.nan, returns)
    if stale.any():
        worst = (
            f"{names[i]} ({stale[:, i].sum()})"
            for i in np.argsort(-stale.sum(0))[: stale.any(0).sum()]
        )
        job.warn(
            f"A zero return that follows a zero is taken as a stale quote, and so as missing: {listed(worst)}."
        )
    if (short := (~np.isnan(fresh)).sum(0) < spec.fewest_days).any():
        raise InputError(
            f"Without its stale quotes, {listed(np.array(names)[short])} has under {spec.fewest_days} observations."
        )
    scale, sizes = np.nanstd(fresh, 0), np.sqrt((covariates**2).mean(0)) + 1e-300
    y, seen = pack(fresh / scale)
    lags = [np.pad(y, ((lag + 1, 0), (0, 0)))[: len(y)] for lag in range(spec.ar)]
    others = [
        pack(np.where(np.isnan(fresh), np.nan, x / size))[0]
        for x, size in zip(covariates.swapaxes(0, 1), sizes, strict=True)
    ]
    parts: Any = y, np.stack([np.ones_like(y), *lags, *others]), seen
    data, sampler = (
        sweep.Data(*parts),
        sweep.Sweep(spec.dist, spec.leverage, spec.particles, spec.resample_every),
    )
    first = _first_states(data, job.inference.chains, job.rng("margins"))
    chains = job.sample("margins", sampler, first, data, job.plan(_WARMUP, _DRAWS, chunk=100))

    found = {name: value.astype(float) for name, value in chains.draws.items()}
    units = np.concatenate([scale[None], np.ones((spec.ar, len(names))), scale / sizes])
    found |= dict(
        zip(spec.coefficients, np.moveaxis(found["coefficients"] * units, 2, 0), strict=True)
    )
    found |= {
        "level": found["level"] + 2 * np.log(scale),
        "sigma2": found["sigma"] ** 2,
        "gamma": found["gamma"] * scale,
    }
    report = estimates.from_draws(
        "margins",
        {name: (Axis("series", names), found[name]) for name in parameter_names(spec)},
        chains.stats,
    )
    job.warn(*diagnostics.verdicts("margins", report.table, chains.stats))
    if (wild := found["sigma"].mean((0, 1)) > 0.9 * sweep.MOST_SIGMA).any():
        job.warn(
            f"margins.sigma2 is at its limit for {listed(np.array(names)[wild])}: some stretches are all but "
            "predictable, as interpolated prices are. Blank those prices, or use margins.ar=0."
        )
    fit = SvFit.before_data(
        spec,
        names,
        {name: found[name].mean((0, 1)) for name in parameter_names(spec)},
        job.rng("cloud"),
    )
    return *fit.advance(
        stream(job.inference.seed, "margins filter"), returns, 0, covariates
    ), report
