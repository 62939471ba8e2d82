"""The log-likelihood by draw and day, as ArviZ's `log_likelihood` group."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcop.fitting.stages import Estimated
from jaxcop.inference.job import Job, stream
from jaxcop.model.specification import Specification
from jaxcop.risk.simulator import signs

if TYPE_CHECKING:
    import xarray as xr

_WHAT = (
    "The log density of each day given the days before it, with latent variables integrated out, "
    "under the posterior draws that the coordinates name."
)


def by_day(
    model: Specification, fitted: Estimated, returns: pd.DataFrame, job: Job
) -> xr.Dataset | None:
    """The copula's terms; or in a joint fit, those of the margins and the copula together.

    Days with no value are left out. It is None, with a warning, if the kept draws are not a
    posterior's.
    """
    import xarray as xr

    chains = job.inference.chains
    kept = fitted.reports["copula"].kept
    if kept is None or chains * len(kept) != fitted.copula.draws:
        job.warn(
            "No log-likelihood by day was stored. It needs a copula whose parameters are sampled, "
            "one graph, and an inference.kept that is a multiple of inference.chains."
        )
        return None
    scores = fitted.filtered.scores * signs(fitted.copula.names, model.flip)
    terms = fitted.copula.daily_log_likelihood(stream(job.inference.seed, "copula filter"), scores)
    name = "copula"
    if job.inference.joint and fitted.margins:
        terms = terms + fitted.margins.daily_log_likelihood(returns.to_numpy())
        name = "returns"
    seen = ~np.isnan(scores).all(1)
    days = returns.index[seen]
    coords = {
        "chain": np.arange(chains),
        "draw": kept,
        "day": days.tz_localize(None).to_numpy()
        if isinstance(days, pd.DatetimeIndex)
        else days.to_numpy(),
    }
    values = terms[:, seen].reshape(chains, len(kept), -1)
    return xr.Dataset({name: (tuple(coords), values)}, coords, {"what": _WHAT})
