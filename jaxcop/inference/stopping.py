"""When chains may stop, if the user has set no length. The rule looks at the draws alone, so a
resumed run stops where an unbroken one would.
"""

from collections.abc import Mapping

import numpy as np

from jaxcop.inference import diagnostics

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


def doubt(draws: Mapping[str, np.ndarray], strict: bool) -> str | None:
    """Why the (chain, draw, ...) draws are too few, if they are.

    Before the usual length the test is `strict`. After it, only what would be warned of counts.
    """
    columns = [values.reshape(*values.shape[:2], -1) for values in draws.values()]
    if not columns:
        return None
    every = np.concatenate(columns, -1, dtype=float)
    bulk, _, r_hat = diagnostics.convergence(every[..., np.ptp(every, axis=(0, 1)) > 0])
    most_r_hat, least_ess = (
        (_STRICT_R_HAT, _STRICT_ESS) if strict else (diagnostics.R_HAT_LIMIT, diagnostics.ESS_FLOOR)
    )
    if (r_hat >= most_r_hat).any():
        return f"R-hat was {np.nanmax(r_hat):.3f}"
    if (bulk < least_ess).any():
        return f"an effective sample size was {np.nanmin(bulk):.0f}"
    return None
