"""When chains may stop, if the user has set no length. The rule looks at the draws alone, so a
resumed run stops where an unbroken one would.
"""

from collections.abc import Mapping

import numpy as np

from jaxcop.core.schema import Inference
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


def lengths(fewest: int, usual: int) -> list[int]:
    """The numbers of draws after which the chains are checked."""
    found = [fewest]
    while found[-1] * _GROWTH < 0.9 * usual:
        found.append(10 * int(np.ceil(found[-1] * _GROWTH / 10)))
    return sorted({*found, usual * 3 // 2, *range(usual, LIMIT * usual + 1, usual)})


def plan(
    given: Inference, warmup: int, draws: int, chunk: int, kept: int, fewest: int | None
) -> Plan:
    """A run's length: the user's where given.

    Otherwise `draws` is the model's usual length, and the chains are first checked after `fewest`,
    or half as many.
    """
    warmup = warmup if given.warmup is None else given.warmup
    if given.draws:
        return Plan(warmup, given.draws, given.kept or kept, chunk)
    # Each kept path needs a draw of its own.
    least = max(fewest or -(-draws // 2), -(-(given.kept or kept) // given.chains))
    first, *later = lengths(min(least, draws), draws)
    return Plan(warmup, first, given.kept or kept, chunk, tuple(later), draws)


def shortfalls(draws: Mapping[str, np.ndarray], strict: bool) -> list[str | None]:
    """For each fit, why its share of the (fit, chain, draw, ...) draws is too few, if it is.

    Before the usual length the test is `strict`. After it, only what would be warned of counts.
    """
    columns = [values.reshape(*values.shape[:3], -1) for values in draws.values()]
    every = np.moveaxis(np.concatenate(columns, -1, dtype=float), 0, 2)
    bulk, r_hat = np.full((2, *every.shape[2:]), np.nan)
    moving = np.ptp(every, axis=(0, 1)) > 0
    bulk[moving], r_hat[moving] = diagnostics.bulk_convergence(every[:, :, moving])
    most_r_hat, least_ess = (
        (_STRICT_R_HAT, _STRICT_ESS) if strict else (diagnostics.R_HAT_LIMIT, diagnostics.ESS_FLOOR)
    )

    def cause(bulk: np.ndarray, r_hat: np.ndarray) -> str | None:
        if (r_hat >= most_r_hat).any():
            return f"R-hat was {np.nanmax(r_hat):.3f}"
        if (bulk < least_ess).any():
            return f"an effective sample size was {np.nanmin(bulk):.0f}"
        return None

    return list(map(cause, bulk, r_hat))
