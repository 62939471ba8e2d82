"""What a fitted model says of its parameters, its sampler and its fit to the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from jaxcop.copulas.fitted import Network
from jaxcop.core.errors import InputError, shown
from jaxcop.core.precision import float64
from jaxcop.inference import diagnostics
from jaxcop.model.fitted import FittedModel, draws_by_label, selector
from jaxcop.risk.bands import Selector
from jaxcop.risk.simulator import seeded, signs

if TYPE_CHECKING:
    import xarray as xr


def _sampled(fit: FittedModel, group: str) -> xr.Dataset:
    if group not in fit.datasets:
        raise InputError(
            "This fit is by maximum likelihood, so it has no draws. See summary(), or fit with "
            "method='nuts'."
        )
    return fit.datasets[group]


def posterior(fit: FittedModel) -> xr.Dataset:
    """The draws by chain, draw and label, as ArviZ takes them."""
    return _sampled(fit, "posterior")


def sample_stats(fit: FittedModel) -> xr.Dataset:
    """The sampler's statistics for each draw, such as `diverging`."""
    return _sampled(fit, "sample_stats")


def log_likelihood(fit: FittedModel) -> xr.Dataset:
    """The kept draws' log density of each day given those before it, as ArviZ takes it."""
    if "log_likelihood" not in fit.datasets:
        raise InputError(
            "This fit stored no log-likelihood by day. Fit it with inference.log_likelihood=true "
            "(log_likelihood=True in Python)."
        )
    return fit.datasets["log_likelihood"]


def summary(
    fit: FittedModel, interval: Literal["central", "hpd"] = "central", *, inefficiency: bool = False
) -> pd.DataFrame:
    """One row a parameter and label: estimate, sd, 95% interval, diagnostics, and if it is fixed.

    `interval="hpd"` gives sampled parameters their shortest interval. `inefficiency` adds the
    inefficiency factor: the draws that are worth one independent draw.
    """
    if interval not in ("central", "hpd"):
        raise InputError(f"interval must be 'central' or 'hpd', not {shown(interval)}.")
    rows = fit.estimates.copy()
    if interval == "central" and not inefficiency:
        return rows
    if inefficiency:
        rows["inefficiency"] = np.nan
    sampled = draws_by_label(fit)
    for row in rows[~rows["fixed"]].itertuples():
        if (draws := sampled.get((row.parameter, row.label))) is None:
            continue
        if interval == "hpd":
            rows.loc[row.Index, ["lower", "upper"]] = diagnostics.shortest_interval(draws, 0.95)
        if inefficiency and not np.isnan(row.ess_bulk):
            rows.loc[row.Index, "inefficiency"] = diagnostics.inefficiency(draws)
    return rows


def summary_by_group(
    fit: FittedModel, groups: Any = None, interval: Literal["central", "hpd"] = "central"
) -> pd.DataFrame:
    """The `summary` over each group's series: how many `entries`, their estimates' `mean`, `min`
    and `max`, and their mean `sd`, interval `width` and `inefficiency`.

    `groups` takes any form that a copula's does, and is the copula's by default. Parameters that
    belong to no series or group, such as a pair's, go under "all".
    """
    names = fit.copula.names
    own = selector(fit).groups
    members = own if groups is None else Selector(names, fit.model.copula.as_groups(groups)).groups
    home = {label: label for label in own}
    home |= {names[i]: label for label, columns in members.items() for i in columns}
    rows = summary(fit, interval, inefficiency=True)
    rows["group"] = rows["label"].map(home).fillna("all")
    rows["width"] = rows["upper"] - rows["lower"]
    table = rows.groupby(["parameter", "group"]).agg(
        entries=("estimate", "size"),
        **{figure: ("estimate", figure) for figure in ("mean", "min", "max")},
        **{column: (column, "mean") for column in ("sd", "width", "inefficiency")},
    )
    table = table.loc[rows["parameter"].unique()].reset_index()
    return (
        table.assign(approximate=table["parameter"].str.startswith("copula."))
        if fit.approximate
        else table
    )


def geweke(fit: FittedModel) -> pd.DataFrame:
    """Geweke's z for each chain: its first 10% against its last 50%. It is standard normal once
    converged.
    """
    _sampled(fit, "posterior")
    rows = {
        key: diagnostics.geweke(one[..., None])[:, 0] for key, one in draws_by_label(fit).items()
    }
    return pd.DataFrame(rows).T.rename_axis(index=["parameter", "label"], columns="chain")


def network(fit: FittedModel) -> Network:
    """The graphical copula's `edges` with their probabilities, best `graphs`, `order` and search
    `trace`.
    """
    return fit.copula.network()


def criteria(fit: FittedModel) -> pd.Series:
    """The copula's log-likelihood, parameter count and information criteria, as its page defines
    them.
    """
    return pd.Series(fit.copula.criteria())


@float64
def deviance_criterion(fit: FittedModel) -> float:
    """The DIC: the copula's own, or that of its sampled and exact likelihood, or else NaN."""
    copula = fit.copula
    found = copula.criteria()
    sampled = fit.estimates["r_hat"][fit.estimates["parameter"].str.startswith("copula.")]
    if "dic" in found or "aic" not in found or copula.simulated or sampled.isna().all():
        return found.get("dic", np.nan)
    if getattr(copula.spec, "average", 1) > 1:  # the draws are of several models
        return np.nan
    scores = fit.history.filtered.scores[: fit.history.trained] * signs(
        copula.names, fit.model.flip
    )
    try:
        terms = copula.daily_log_likelihood(seeded(fit.info["seed"], "copula filter"), scores)
    except InputError:  # a copula from outside need not have them
        return np.nan
    return 2 * found["log_likelihood"] - 4 * terms.sum(1).mean()
