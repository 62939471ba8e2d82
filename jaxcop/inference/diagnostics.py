"""Convergence diagnostics, and plain-word warnings for a run that cannot be trusted."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, listed

R_HAT_LIMIT = 1.05
ESS_FLOOR = 100
_FEWEST_DRAWS = 8


def convergence(draws: np.ndarray) -> np.ndarray:
    """Bulk ESS, tail ESS and rank-normalised split R-hat of (chain, draw, entry) draws.

    An entry that some chain never moved gets an ESS of at most 1 a chain, and an infinite R-hat.
    """
    from arviz_stats.base import array_stats

    chains, length, entries = draws.shape
    result = np.full((3, entries), np.nan)
    if length < _FEWEST_DRAWS:
        return result
    stuck = (np.ptp(draws, axis=1) == 0).any(0)
    result[:, stuck] = np.array([[1.0], [1.0], [np.inf]])
    if not stuck.all():
        moving = np.moveaxis(draws[..., ~stuck], -1, 0)
        halves = (
            moving[..., : length // 2 * 2].reshape(len(moving), 2, -1) if chains == 1 else moving
        )
        with np.errstate(all="ignore"):
            result[0, ~stuck] = array_stats.ess(moving, method="bulk")
            result[1, ~stuck] = array_stats.ess(moving, method="tail", prob=(0.05, 0.95))
            result[2, ~stuck] = array_stats.rhat(halves)
    return result


def shortest_interval(draws: np.ndarray, coverage: float) -> np.ndarray:
    """The ends of the highest-density interval of a posterior with one mode."""
    from arviz_stats.base import array_stats

    return array_stats.hdi(draws.ravel(), coverage)


def inefficiency(draws: np.ndarray) -> float:
    """1 + 2 times the sum of the autocorrelations of (chain, draw) values."""
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        return float(draws.size / array_stats.ess(draws, method="mean"))


def geweke(draws: np.ndarray) -> np.ndarray:
    """Geweke's (1992) z by (chain, entry), with each mean's error from its ESS.

    NaN for a fixed entry.
    """
    from arviz_stats.base import array_stats

    length = draws.shape[1]
    means = []
    variances = []
    if length < 10 * _FEWEST_DRAWS:
        raise InputError(
            f"Geweke's statistic needs {10 * _FEWEST_DRAWS} draws a chain, not {length}."
        )
    with np.errstate(all="ignore"):
        for part in (draws[:, : length // 10], draws[:, length // 2 :]):
            means.append(part.mean(1))
            variances.append(
                part.var(1, ddof=1)
                / array_stats.ess(part.swapaxes(1, 2)[:, :, None], method="mean")
            )
        return np.where(
            np.ptp(draws, axis=1) == 0, np.nan, (means[0] - means[1]) / np.sqrt(sum(variances))
        )


def _names(rows: pd.DataFrame) -> str:
    pairs = zip(rows["parameter"], rows["label"], strict=True)
    return listed(f"{name}[{label}]" if label else name for name, label in pairs)


def verdicts(stage: str, table: pd.DataFrame, stats: Mapping[str, np.ndarray]) -> list[str]:
    """What is wrong with a sampled stage, and what to do about it."""
    free = table[~table["fixed"]]
    found = []
    if len(free) and free["ess_bulk"].isna().all():
        found.append(
            f"The {stage} run has too few draws to check, so do not trust it. Raise "
            "inference.draws."
        )
    stuck = free[np.isinf(free["r_hat"])]
    if len(stuck):
        found.append(
            f"A chain never moved for {_names(stuck)}, so this run cannot be trusted. "
            "Raise inference.warmup, and check the priors and the data."
        )
    apart = free[np.isfinite(free["r_hat"]) & (free["r_hat"] > R_HAT_LIMIT)]
    if len(apart):
        found.append(
            f"The chains disagree on {_names(apart.sort_values('r_hat', ascending=False))} (R-hat "
            f"up to {apart['r_hat'].max():.2f}; it should be under {R_HAT_LIMIT}), so these "
            "estimates cannot be trusted. Raise inference.warmup and inference.draws. If that "
            "does not help, the posterior has several modes: fix the parameter, or give it a "
            "tighter prior."
        )
    thin = free[(free["ess_bulk"] < ESS_FLOOR) & (free["r_hat"] <= R_HAT_LIMIT)]
    if len(thin):
        found.append(
            f"The effective sample size is under {ESS_FLOOR} for "
            f"{_names(thin.sort_values('ess_bulk'))}, so their intervals are rough. Raise "
            "inference.draws."
        )
    return found + sampler_verdicts(stage, stats)


def sampler_verdicts(stage: str, stats: Mapping[str, np.ndarray]) -> list[str]:
    """What the sampler's own statistics say is wrong."""
    found = []
    if (diverging := np.asarray(stats.get("diverging", False))).any():
        found.append(
            f"{diverging.sum()} of {diverging.size} {stage} draws ended in a divergence (a step "
            "the sampler could not follow, or a density that was not a number). A few are "
            "harmless; more than 1% can bias the estimates. Raise inference.target_acceptance, "
            "say to 0.95."
        )
    if (capped := np.asarray(stats.get("reached_max_treedepth", False))).mean() > 0.1:
        found.append(
            f"{capped.mean():.0%} of the {stage} trajectories were cut short at the longest length "
            "allowed, so the chains move slowly. Raise inference.warmup."
        )
    if invalid := int(np.sum(stats.get("invalid", 0))):
        found.append(
            f"{invalid} {stage} proposals had a density that was not a number, and were rejected."
        )
    return found
