"""When chains may stop, if the user has set no length. The rule looks at the draws alone, so a
resumed run stops where an unbroken one would.
"""

import math
from collections.abc import Mapping

import numpy as np

from jaxcop.core.schema import CHAINS, Inference
from jaxcop.inference import diagnostics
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


def lengths(fewest: int, usual: int, most: int) -> list[int]:
    """The numbers of draws after which the chains are checked."""
    checks = [fewest]
    while checks[-1] * _GROWTH < 0.9 * usual:
        checks.append(10 * int(np.ceil(checks[-1] * _GROWTH / 10)))
    checks += [usual, usual * 3 // 2, *range(2 * usual, LIMIT * usual + 1, usual)]
    while checks[-1] < most:
        checks.append(min(2 * checks[-1], most))
    return sorted(set(checks))


def plan(
    given: Inference, warmup: int, draws: int, chunk: int, kept: int, fewest: int | None
) -> Plan:
    """A run's length: the user's where given.

    Otherwise `draws` is the model's usual length for four chains, which are first checked after
    `fewest`, or half as many. Superchains' chains are shorter, but may go on to that length.
    """
    warmup = warmup if given.warmup is None else given.warmup
    kept = given.kept or kept
    if given.draws:
        return Plan(warmup, given.draws, kept, chunk, superchains=given.superchains)
    share = np.clip(CHAINS / given.chains, _LEAST_SHARE, 1) if given.superchains else 1
    usual = math.ceil(share * draws)
    # Each kept path needs a draw of its own.
    least = math.ceil(max(share * (fewest or draws / 2), kept / given.chains))
    first, *later = lengths(min(least, usual), usual, draws)
    return Plan(warmup, first, kept, chunk, tuple(later), usual, superchains=given.superchains)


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
    most_r_hat = _STRICT_R_HAT if strict else diagnostics.R_HAT_LIMIT
    least_ess = max(_STRICT_ESS if strict else 0, diagnostics.ess_floor(len(every), superchains))

    def cause(bulk: np.ndarray, r_hat: np.ndarray) -> str | None:
        if (r_hat >= most_r_hat).any():
            return f"R-hat was {np.nanmax(r_hat):.3f}"
        if (bulk < least_ess).any():
            return f"an effective sample size was {np.nanmin(bulk):.0f}"
        return None

    return list(map(cause, bulk, r_hat))
