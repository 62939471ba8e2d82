"""What a fitted model says of its parameters, its sampler and its fit to the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from jaxcop.copulas.fitted import Network
from jaxcop.core.errors import InputError
from jaxcop.inference import diagnostics
from jaxcop.model.fitted import FittedModel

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


def summary(fit: FittedModel) -> pd.DataFrame:
    """One row a parameter and label: estimate, sd, 95% interval, diagnostics, and if it is
    fixed.
    """
    return fit.estimates.copy()


def geweke(fit: FittedModel) -> pd.DataFrame:
    """Geweke's z for each chain: its first 10% against its last 50%. It is standard normal once
    converged.
    """
    _sampled(fit, "posterior")
    rows = {
        (name, label): z
        for group, draws in fit.datasets.items()
        if group.endswith("posterior")
        for name, values in draws.items()
        for label, z in zip(
            values[values.dims[-1]].values, diagnostics.geweke(values.values).T, strict=True
        )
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
