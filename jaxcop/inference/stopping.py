"""When chains may stop, if the user has set no length. The rule looks at the draws alone, so a
resumed run stops where an unbroken one would.
"""

import math
from collections.abc import Mapping

import numpy as np

from jaxcop.core.schema import CHAINS, Inference
from jaxcop.inference import diagnostics, short_chains
from jaxcop_samplers.chains.runner import Plan

LIMIT = 3
"""No run is longer than this many times its model's usual length."""
ROUGHLY_MOST = 3000
"""The draws a chain to allow memory for."""
_GROWTH = 1.4
# What Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) ask of four chains.
_STRICT_R_HAT = 1.01
_STRICT_ESS = 400
# However many chains there are, each needs a tenth of the effective draws that one of four does.
_LEAST_SHARE = diagnostics.ESS_A_SHORT_CHAIN * CHAINS / _STRICT_ESS
# Fewer draws than this, or than half the warm-up, would not show a drift that outlasts the warm-up.
_FEWEST_SHORT_DRAWS = 80


def lengths(fewest: int, usual: int) -> list[int]:
    """The numbers of draws after which the chains are checked."""
    checks = [fewest]
    while checks[-1] * _GROWTH < 0.9 * usual:
        checks.append(10 * int(np.ceil(checks[-1] * _GROWTH / 10)))
    return sorted({*checks, usual * 3 // 2, *range(usual, LIMIT * usual + 1, usual)})


def plan(
    given: Inference, warmup: int, draws: int, chunk: int, kept: int, fewest: int | None
) -> Plan:
    """A run's length: the user's where given.

    Otherwise `draws` is the model's usual length for four chains, which are first checked after
    `fewest`, or half as many. Superchains are checked sooner, and stop by that usual length.
    """
    warmup = warmup if given.warmup is None else given.warmup
    kept = given.kept or kept
    if given.draws:
        return Plan(warmup, given.draws, kept, chunk, superchains=given.superchains)
    least = fewest or draws / 2
    if given.superchains:
        share = np.clip(CHAINS / given.chains, _LEAST_SHARE, 1)
        least = max(share * least, min(least, max(warmup / 2, _FEWEST_SHORT_DRAWS)))
    # Each kept path needs a draw of its own.
    first, *later = lengths(min(math.ceil(max(least, kept / given.chains)), draws), draws)
    if given.superchains:
        later = [length for length in later if length <= draws]
    return Plan(warmup, first, kept, chunk, tuple(later), draws, superchains=given.superchains)


def shortfalls(
    draws: Mapping[str, np.ndarray], strict: bool, superchains: int | None = None
) -> list[str | None]:
    """For each fit, why its share of the (fit, chain, draw, ...) draws is too few, if it is.

    Before the usual length the test is `strict`. After it, only what would be warned of counts.
    """
    columns = [values.reshape(*values.shape[:3], -1) for values in draws.values()]
    every = np.moveaxis(np.concatenate(columns, -1, dtype=float), 0, 2)
    bulk, r_hat = np.full((2, *every.shape[2:]), np.nan)
    moving = np.ptp(every, axis=(0, 1)) > 0
    bulk[moving], r_hat[moving] = diagnostics.bulk_convergence(every[:, :, moving], superchains)
    most_r_hat = _STRICT_R_HAT if strict else diagnostics.r_hat_limit(len(every), superchains)
    least_ess = max(_STRICT_ESS if strict else 0, diagnostics.ess_floor(len(every), superchains))

    unmixed = np.zeros_like(moving)
    if superchains:
        unmixed[moving] = short_chains.unmixed(every[:, :, moving])

    def cause(bulk: np.ndarray, r_hat: np.ndarray, unmixed: np.ndarray) -> str | None:
        if (r_hat >= most_r_hat).any():
            return f"R-hat was {np.nanmax(r_hat):.3f}"
        if (bulk < least_ess).any():
            return f"an effective sample size was {np.nanmin(bulk):.0f}"
        return "the chains drifted or differed in spread" if unmixed.any() else None

    return list(map(cause, bulk, r_hat, unmixed))
