"""Convergence diagnostics, and plain-word warnings for a run that cannot be trusted."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.core.errors import InputError, listed
from jaxcop.inference import mixing, short_chains
from jaxcop_samplers.chains.runner import SUPERCHAIN
from jaxcop_samplers.execution.threads import thread_map

R_HAT_LIMIT = 1.05
_LEAST_EXCESS = 0.02
ESS_FLOOR = 100
ESS_A_SHORT_CHAIN = 10
"""Nested R-hat cannot see chains that are stuck in two modes, if every superchain has both in the
same shares. Such chains are worth a draw or two each, so they never reach this."""
_HARMLESS = 0.005  # the share of draws that may diverge
_FEWEST_DRAWS = 8
# A thread takes so many at a time, which stay in its cache.
_CELLS_AT_ONCE = 2**16
Draws = Float[np.ndarray, "chains draws entries"]


def _checked(
    draws: Draws, figures: Callable[[Draws], list[np.ndarray]], stuck: list[float]
) -> np.ndarray:
    """`figures` of the entries that every chain moved, and the `stuck` values for the rest."""
    result = np.full((len(stuck), draws.shape[2]), np.nan)
    if draws.shape[1] >= _FEWEST_DRAWS:
        still = (np.ptp(draws, axis=1) == 0).any(0)
        result[:, still] = np.array(stuck)[:, None]
        moving = np.flatnonzero(~still)
        at_once = max(_CELLS_AT_ONCE // (draws.shape[0] * draws.shape[1]), 1)

        def fill(first: int) -> None:
            some = moving[first : first + at_once]
            with np.errstate(all="ignore"):
                result[:, some] = figures(np.ascontiguousarray(np.moveaxis(draws, -1, 0)[some]))

        thread_map(fill, range(0, len(moving), at_once))
    return result


def nesting(stats: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The part of a run's statistics that says which superchains it had, if any."""
    return {name: stats[name] for name in stats.keys() & {SUPERCHAIN}}


def superchains_in(stats: Mapping[str, np.ndarray]) -> int | None:
    """How many superchains a run had."""
    return int(stats[SUPERCHAIN].max()) + 1 if SUPERCHAIN in stats else None


def r_hat_limit(chains: int, superchains: int | None) -> float:
    """The R-hat above which a run is warned of. More effective draws leave less to chance."""
    excess = (R_HAT_LIMIT - 1) * ESS_FLOOR / ess_floor(chains, superchains)
    return round(1 + max(excess, _LEAST_EXCESS), 2)


def ess_floor(chains: int, superchains: int | None) -> int:
    """The effective sample size below which a run is warned of."""
    return max(ESS_FLOOR, ESS_A_SHORT_CHAIN * chains) if superchains else ESS_FLOOR


def bulk_convergence(
    draws: Draws, superchains: int | None = None
) -> Float[np.ndarray, "2 entries"]:
    """The bulk ESS and the R-hat of `convergence`."""
    return _checked(draws, lambda some: mixing.bulk_and_r_hat(some, superchains), [1, np.inf])


def convergence(draws: Draws, superchains: int | None = None) -> Float[np.ndarray, "3 entries"]:
    """Bulk ESS, tail ESS and rank-normalised split R-hat, which is nested if there are superchains.

    An entry that some chain never moved gets an ESS of at most 1 a chain, and an infinite R-hat.
    """

    def figures(some: np.ndarray) -> list[np.ndarray]:
        bulk, r_hat = mixing.bulk_and_r_hat(some, superchains)
        return [bulk, mixing.tail_size(some), r_hat]

    return _checked(draws, figures, [1, 1, np.inf])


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


def _names(table: pd.DataFrame, rows: np.ndarray, worst_first: np.ndarray) -> str:
    order = np.flatnonzero(rows)[np.argsort(worst_first[rows], kind="stable")]
    pairs = zip(table["parameter"].to_numpy()[order], table["label"].to_numpy()[order], strict=True)
    return listed(f"{name}[{label}]" if label else name for name, label in pairs)


def verdicts(
    stage: str,
    table: pd.DataFrame,
    draws: Mapping[str, tuple[object, Draws]],
    stats: Mapping[str, np.ndarray],
) -> list[str]:
    """What is wrong with a sampled stage, and what to do about it.

    The `table` has a row for each entry of the `draws`.
    """
    nested = superchains_in(stats)
    chains = len(stats.get(SUPERCHAIN, ()))
    floor, limit = ess_floor(chains, nested), r_hat_limit(chains, nested)
    fixed, bulk, r_hat = (table[name].to_numpy() for name in ("fixed", "ess_bulk", "r_hat"))
    free = ~fixed
    faults = []
    if free.any() and np.isnan(bulk[free]).all():
        faults.append(
            f"The {stage} run has too few draws to check, so do not trust it. Raise "
            "inference.draws."
        )
    if (stuck := free & np.isinf(r_hat)).any():
        faults.append(
            f"A chain never moved for {_names(table, stuck, r_hat)}, so this run cannot be "
            "trusted. Raise inference.warmup, and check the priors and the data."
        )
    if (apart := free & np.isfinite(r_hat) & (r_hat > limit)).any():
        faults.append(
            f"The chains disagree on {_names(table, apart, -r_hat)} (R-hat up to "
            f"{r_hat[apart].max():.2f}; it should be under {limit}), so these "
            "estimates cannot be trusted. Raise inference.warmup and inference.draws. If that "
            "does not help, the posterior has several modes: fix the parameter, or give it a "
            "tighter prior."
        )
    if (thin := free & (bulk < floor) & (r_hat <= limit)).any():
        doubt = (
            "some chains may be stuck in different modes" if nested else "their intervals are rough"
        )
        faults.append(
            f"The effective sample size is under {floor} for {_names(table, thin, bulk)}, so "
            f"{doubt}. Raise inference.draws."
        )
    if nested:
        unmixed = np.concatenate([short_chains.unmixed(values) for _, values in draws.values()])
        if (unmixed := unmixed & free & (bulk >= floor) & (r_hat <= limit)).any():
            faults.append(
                f"The chains are still drifting, or differ in their spread, for "
                f"{_names(table, unmixed, bulk)}, so these estimates cannot be trusted. Raise "
                "inference.warmup and inference.draws."
            )
    return faults + sampler_verdicts(stage, stats)


def _often(events: np.ndarray) -> bool:
    """Whether (chains, draws, ...) events are too common in any one of the posteriors sampled."""
    return bool((np.atleast_2d(events).mean((0, 1)) > _HARMLESS).any())


def sampler_verdicts(stage: str, stats: Mapping[str, np.ndarray]) -> list[str]:
    """What the sampler's own statistics say is wrong."""
    faults = []
    if _often(diverging := np.asarray(stats.get("diverging", False))):
        faults.append(
            f"{diverging.sum()} of {diverging.size} {stage} draws ended in a divergence (a step "
            "the sampler could not follow, or a density that was not a number). So many can bias "
            "the estimates. Raise inference.target_acceptance, say to 0.95."
        )
    if (capped := np.asarray(stats.get("reached_max_treedepth", False))).mean() > 0.1:
        faults.append(
            f"{capped.mean():.0%} of the {stage} trajectories were cut short at the longest length "
            "allowed, so the chains move slowly. Raise inference.warmup."
        )
    if _often(invalid := np.asarray(stats.get("invalid", 0))):
        faults.append(
            f"{int(invalid.sum())} {stage} proposals had a density that was not a number, and were "
            "rejected. So many can bias the estimates. Check the priors and the data."
        )
    return faults
