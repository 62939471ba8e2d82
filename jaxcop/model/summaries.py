"""What a fitted model says of its parameters, its sampler and its fit to the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from jaxcop.copulas.fitted import Network
from jaxcop.core.errors import InputError, shown
from jaxcop.core.precision import float64
from jaxcop.inference import diagnostics
from jaxcop.model.fitted import FittedModel, draws_by_label, flipped_scores, key_of, selector
from jaxcop.model.specification import pointing_to_gas
from jaxcop.risk.bands import Selector

if TYPE_CHECKING:
    import xarray as xr


def _sampled(fit: FittedModel, group: str) -> xr.Dataset:
    if group not in fit.datasets:
        with pointing_to_gas(fit.model):
            raise InputError(
                "This fit is by maximum likelihood, so it has no draws. See summary(), or fit with "
                "a method that samples."
            )
    return fit.datasets[group]


def posterior(fit: FittedModel) -> xr.Dataset:
    """The posterior draws, as ArviZ takes them.

    Returns
    -------
    xarray.Dataset
        A variable for each sampled parameter, by chain, draw and label.

    Raises
    ------
    InputError
        If the fit is by maximum likelihood.
    """
    return _sampled(fit, "posterior")


def sample_stats(fit: FittedModel) -> xr.Dataset:
    """The sampler's statistics for each draw, such as `diverging`.

    Returns
    -------
    xarray.Dataset
        A variable for each statistic, by chain and draw.

    Raises
    ------
    InputError
        If the fit is by maximum likelihood.
    """
    return _sampled(fit, "sample_stats")


def log_likelihood(fit: FittedModel) -> xr.Dataset:
    """The kept draws' log density of each day given those before it, as ArviZ takes it.

    Returns
    -------
    xarray.Dataset
        The variable `copula`, by chain, draw and day. In a joint fit it is `returns`, which holds
        the margins too.

    Raises
    ------
    InputError
        If the model was not fitted with `log_likelihood=True`.
    """
    if "log_likelihood" not in fit.datasets:
        raise InputError(
            "This fit stored no log-likelihood by day. Fit it with inference.log_likelihood=true "
            "(log_likelihood=True in Python)."
        )
    return fit.datasets["log_likelihood"]


def summary(
    fit: FittedModel, interval: Literal["central", "hpd"] = "central", *, inefficiency: bool = False
) -> pd.DataFrame:
    """The estimates of the parameters, with their intervals and diagnostics.

    Parameters
    ----------
    interval : {"central", "hpd"}, default "central"
        The kind of 95% interval. `"hpd"` (highest posterior density) gives sampled parameters their
        shortest interval.
    inefficiency : bool, default False
        Whether to add the column `inefficiency`: the number of draws that are worth one independent
        draw.

    Returns
    -------
    DataFrame
        A row for each `parameter` and `label`, such as its series or group. `estimate` and `sd` are
        the posterior mean and standard deviation, or else the point estimate and its standard
        error. `lower` and `upper` are the interval's ends, and `fixed` says whether the value was
        held fixed.

        Sampled parameters have the effective sample sizes `ess_bulk` and `ess_tail`, and `r_hat`,
        which is near 1 when the chains agree.

    Examples
    --------
    >>> table = fit.summary()
    >>> list(table.columns[:6])
    ['parameter', 'label', 'estimate', 'sd', 'lower', 'upper']
    >>> estimates = table.set_index("parameter")["estimate"]
    >>> bool(estimates["copula.a"] + estimates["copula.b"] < 1)
    True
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
    """The `summary` of the parameters, condensed over each group's series.

    Parameters
    ----------
    groups : dict, Series, list or path, optional
        Each series' group, in any form that a copula takes. The default is the copula's groups.
    interval : {"central", "hpd"}, default "central"
        The kind of 95% interval, as for `summary`.

    Returns
    -------
    DataFrame
        A row for each `parameter` and `group`: the number of `entries`, their estimates' `mean`,
        `min` and `max`, and their mean `sd`, interval `width` and `inefficiency`. Parameters that
        belong to no series or group, such as a pair's, go under `"all"`.

    Examples
    --------
    >>> table = fit.summary_by_group({"A": "Banks", "B": "Banks", "C": "Oil", "D": "Oil"})
    >>> table.query("parameter == 'margins.alpha'")["group"].tolist()
    ['Banks', 'Oil']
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
    if fit.approximate:
        table["approximate"] = table["parameter"].str.startswith("copula.")
    return table


def geweke(fit: FittedModel) -> pd.DataFrame:
    """Geweke's test that each chain has converged.

    It sets the mean of the chain's first 10% against that of its last 50%.

    Returns
    -------
    DataFrame
        The z statistics, with a row for each parameter and label and a column for each chain. They
        are standard normal once the chains have converged.

    Raises
    ------
    InputError
        If the fit is by maximum likelihood.
    """
    _sampled(fit, "posterior")
    rows = {
        key: diagnostics.geweke(one[..., None])[:, 0] for key, one in draws_by_label(fit).items()
    }
    return pd.DataFrame(rows).T.rename_axis(index=["parameter", "label"], columns="chain")


def network(fit: FittedModel) -> Network:
    """The graph that links the graphical copula's observed factors.

    Returns
    -------
    edges : DataFrame
        A row for each `parent` and `child`. `best` says whether the best graph has the edge, and
        `in_class` whether some graph with the same independences has. `probability` and
        `class_probability` weigh those two over every graph scored, and `frequency` is the share of
        the search's draws that had the edge.
    graphs : DataFrame
        The best graphs, with their `score`, `probability`, `weight` in forecasts and `edges`.
    order : list of str
        The factors in the best graph's order, with parents before their children.
    trace : DataFrame
        Each chain's score by iteration of the search. It is empty for a graph that was given.

    Raises
    ------
    InputError
        If the copula is not `Graphical`.
    """
    return fit.copula.network()


def criteria(fit: FittedModel) -> pd.Series:
    """The copula's log-likelihood, number of parameters and information criteria.

    Returns
    -------
    Series
        The figures that the copula has, as its page of the documentation defines them. A full
        likelihood at a point estimate gives `log_likelihood`, `parameters`, and the Akaike and
        Bayesian criteria `aic` and `bic`, of which less is better. The names of a likelihood over
        pairs of series start with `composite`.

    Examples
    --------
    >>> list(fit.criteria().index)
    ['log_likelihood', 'parameters', 'aic', 'bic']
    """
    return pd.Series(fit.copula.criteria())


@float64
def deviance_criterion(fit: FittedModel, criteria: Mapping[str, float]) -> float:
    """The DIC: the copula's own, or that of its sampled and exact likelihood, or else NaN.

    `criteria` are the copula's.
    """
    copula = fit.copula
    sampled = fit.estimates["r_hat"][fit.estimates["parameter"].str.startswith("copula.")]
    if "dic" in criteria or "aic" not in criteria or copula.simulated or sampled.isna().all():
        return criteria.get("dic", np.nan)
    if getattr(copula.spec, "average", 1) > 1:  # the draws are of several models
        return np.nan
    scores = flipped_scores(fit)[: fit.history.trained]
    try:
        terms = copula.daily_log_likelihood(key_of(fit, "copula filter"), scores)
    except InputError:  # a copula from outside need not have them
        return np.nan
    return 2 * criteria["log_likelihood"] - 4 * terms.sum(1).mean()
