"""Means over a study's replications, with their Monte Carlo standard errors.

Rows of one replication, such as a parameter's labels, are dependent. So errors come from the spread
of each replication's own mean.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_P_VALUE = r"(?:p_value|_p)(?:\.|$)"  # a statistic's name, or a key's, ends so


def of_estimates(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, with the terms whose means are the figures. Those that need a truth may be NaN."""
    error = rows["estimate"] - rows["truth"]
    held = rows["truth"].between(rows["lower"], rows["upper"]).astype(float)
    terms = {"mean": rows["estimate"], "bias": error, "rmse": error**2}
    return rows.assign(**terms, coverage=held.where(rows["truth"].notna()))


def of_statistics(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    """The same for statistics, of which p-values reject at this level."""
    error = rows["value"] - rows["truth"]
    rejects = (rows["value"] <= level).astype(float).where(rows["statistic"].str.contains(_P_VALUE))
    return rows.assign(mean=rows["value"], bias=error, rmse=error**2, rejection_rate=rejects)


def _by_replication(terms: pd.DataFrame, by: list[str], figures: Sequence[str]) -> pd.DataFrame:
    return terms.groupby([*by, "replication"], sort=False)[list(figures)].mean()


def _linearised(own: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Each replication's terms, with the squared error replaced by its first-order effect on the
    RMSE (the delta method). Their mean is the RMSE.
    """
    root = np.sqrt(own["rmse"].groupby(by, sort=False).transform("mean"))
    return own.assign(rmse=((own["rmse"] / root + root) / 2).mask(root == 0, 0))


def _with_errors(own: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    groups = own.groupby(by, sort=False)
    both = groups.mean().join(groups.sem().add_suffix("_se"))
    order = [name + suffix for name in own for suffix in ("", "_se")]
    return both[order].assign(replications=groups.size())


def means(terms: pd.DataFrame, by: list[str], figures: Sequence[str]) -> pd.DataFrame:
    """Each figure and its standard error, and the count of `replications`, indexed by `by`."""
    return _with_errors(_linearised(_by_replication(terms, by, figures), by), by)


def paired(terms: pd.DataFrame, by: list[str], figures: Sequence[str], base: str) -> pd.DataFrame:
    """Each estimator's figures less those of the `base`, on the rows that both have."""
    shared = [name for name in dict.fromkeys([*by, "label"]) if name in terms]
    shared = [*(name for name in shared if name != "estimator"), "replication"]
    is_base = terms["estimator"] == base
    others = terms.loc[~is_base, [*shared, "estimator", *figures]]
    both = others.merge(terms.loc[is_base, [*shared, *figures]], on=shared, suffixes=("", " base"))
    bases = both.assign(**{name: both[f"{name} base"] for name in figures})
    own, theirs = (_linearised(_by_replication(one, by, figures), by) for one in (both, bases))
    return _with_errors(own - theirs, by)
