"""Optimal portfolios and efficient frontiers.

Every function takes `scenarios`, a forecast or a table of returns by scenario and asset, and these
keywords:

- the `portfolio` settings: `long_only`, `min_weight`, `max_weight`, `min_group`, `max_group`,
  `target_mean`, `turnover_cost`, `penalty`, `kind` and `replay`;
- `groups`, by default the fit's, and `previous`, the weights that turnover is counted from.

A forecast's means are the model's own, and a table's are its sample means. A result that came with
warnings keeps them in `attrs["warnings"]`.

`replay` is by default the forecast's own, and 0 for a table. With some days, the risk in `attrs` is
corrected by the `risk_ratio` that an optimiser with these limits had over them. The model's own is
kept as `raw_variance`, `raw_cvar` or `raw_var`.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import pandas as pd

from jaxcop.core.errors import whole_number
from jaxcop.core.schema import Portfolio
from jaxcop.core.section import explains_keywords
from jaxcop.portfolio import caveats, results
from jaxcop.portfolio.given import Bound, Groups, Table
from jaxcop.portfolio.problem import Problem
from jaxcop.risk.days import Kind
from jaxcop.risk.scenarios import Scenarios
from jaxcop.risk.weights import Weights

_explained = explains_keywords(Portfolio.unknown)


class Frontier(NamedTuple):
    """An efficient frontier, from `frontier`.

    Attributes
    ----------
    table : DataFrame
        A row for each point, with the `mean`, the objective, and with intervals `lower` and
        `upper`.
    weights : DataFrame
        The weights, points by assets.
    """

    table: pd.DataFrame
    weights: pd.DataFrame


def _problem(scenarios: Scenarios | Table, objective: str, arguments: Mapping[str, Any]) -> Problem:
    """The problem that a public function's `arguments` describe."""
    settings = Portfolio.among(arguments)
    if settings["replay"] is None:
        settings["replay"] = scenarios.replay if isinstance(scenarios, Scenarios) else 0
    return Problem.of(scenarios, objective, arguments["groups"], arguments["previous"], **settings)


def _optimum(
    scenarios: Scenarios | Table, objective: str, arguments: Mapping[str, Any]
) -> pd.Series:
    with caveats.gathered() as said:
        weights = results.optimum(scenarios, _problem(scenarios, objective, arguments))
    caveats.keep(said, weights)
    return weights


@_explained
def min_variance(
    scenarios: Scenarios | Table,
    *,
    level: float = 0.05,
    long_only: bool = True,
    min_weight: Bound = None,
    max_weight: Bound = None,
    min_group: Bound = None,
    max_group: Bound = None,
    target_mean: float | None = None,
    turnover_cost: float = 0.0,
    penalty: float | Literal["bic"] = 0.0,
    kind: Kind = "simple",
    replay: int | None = None,
    groups: Groups = None,
    previous: Weights = None,
) -> pd.Series:
    """The fully invested portfolio with the least variance.

    A forecast's variance is that of `Scenarios.covariance`, before its correction.

    Parameters
    ----------
    scenarios : Scenarios, DataFrame or array
        A forecast, or any table of returns with a row for each scenario and a column for each
        asset. A forecast's means are the model's own, and a table's are its sample means.
    level : float, default 0.05
        The tail probability of the other objectives. It has no effect here.
    long_only : bool, default True
        Whether negative weights are ruled out. If not, a weight with no limit of its own stays
        between -10 and 10.
    min_weight, max_weight : float, dict, Series or list, optional
        Limits on each asset's weight, as decimals: one number for all, or numbers by name or in the
        assets' order.
    min_group, max_group : float, dict or Series, optional
        Limits on each group's total weight: one number for all, or numbers by group.
    target_mean : float, optional
        The least mean return over the horizon, after trading costs.
    turnover_cost : float, default 0.0
        The cost of a trade, as a share of its amount. With `previous`, the cost comes off the mean
        and is added to the standard deviation that is minimised.
    penalty : float, default 0.0
        It must stay 0, since only the CVaR takes a penalty.
    kind : {"simple", "log"}, default "simple"
        Whether a forecast's simple returns or its log returns are weighted. A table is used as it
        is.
    replay : int, optional
        The number of past days on which to find the least variance under these limits. The
        reported risk is corrected by the ratio of realised to forecast risk over those days. The
        default is the forecast's own `replay`, and 0 gives the model's own figures.
    groups : dict, Series, list or path, optional
        Each asset's group, for `min_group` and `max_group`. The default is the fit's groups.
    previous : dict, Series, list or path, optional
        The weights now held, from which turnover is counted. Holdings in money count as shares of
        their net value, which is then the `capital` in `attrs`.

    Returns
    -------
    Series
        The weights by asset, which sum to 1. Their `attrs` hold the `variance` before costs, the
        `mean` after costs, and any `warnings`. A replay adds its `risk_ratio`, by whose square the
        variance is multiplied, and the model's own `raw_variance`.

    Raises
    ------
    InputError
        If the limits conflict, or `target_mean` is out of reach.

    Examples
    --------
    >>> weights = jc.portfolio.min_variance(scenarios, max_weight=0.4)
    >>> list(weights.index), round(float(weights.sum()), 6)
    (['A', 'B', 'C', 'D'], 1.0)
    >>> weights.attrs["variance"] < float(scenarios.covariance().loc["A", "A"])
    True
    """
    return _optimum(scenarios, "variance", locals())


@_explained
def min_cvar(
    scenarios: Scenarios | Table,
    level: float = 0.05,
    *,
    long_only: bool = True,
    min_weight: Bound = None,
    max_weight: Bound = None,
    min_group: Bound = None,
    max_group: Bound = None,
    target_mean: float | None = None,
    turnover_cost: float = 0.0,
    penalty: float | Literal["bic"] = 0.0,
    kind: Kind = "simple",
    replay: int | None = None,
    groups: Groups = None,
    previous: Weights = None,
) -> pd.Series:
    """The fully invested portfolio with the least expected shortfall (CVaR).

    The CVaR is the mean loss in the worst `level` of the scenarios. Its minimum is found exactly,
    by a linear program.

    Parameters
    ----------
    scenarios : Scenarios, DataFrame or array
        A forecast, or any table of returns with a row for each scenario and a column for each
        asset. A forecast's means are the model's own, and a table's are its sample means.
    level : float, default 0.05
        The tail probability, at most 0.5.
    long_only : bool, default True
        Whether negative weights are ruled out. If not, a weight with no limit of its own stays
        between -10 and 10.
    min_weight, max_weight : float, dict, Series or list, optional
        Limits on each asset's weight, as decimals: one number for all, or numbers by name or in the
        assets' order.
    min_group, max_group : float, dict or Series, optional
        Limits on each group's total weight: one number for all, or numbers by group.
    target_mean : float, optional
        The least mean return over the horizon, after trading costs.
    turnover_cost : float, default 0.0
        The cost of a trade, as a share of its amount. With `previous`, the cost comes off the mean
        and is added to the risk that is minimised.
    penalty : float or "bic", default 0.0
        The LASSO penalty: a price on the sum of the weights' sizes, which discourages short
        positions. `"bic"` chooses it among ten values by the Bayesian information criterion. It
        needs `long_only=False`.
    kind : {"simple", "log"}, default "simple"
        Whether a forecast's simple returns or its log returns are weighted. A table is used as it
        is.
    replay : int, optional
        The number of past days on which to find the least variance under these limits. The
        reported risk is corrected by the ratio of realised to forecast risk over those days. The
        default is the forecast's own `replay`, and 0 gives the model's own figures.
    groups : dict, Series, list or path, optional
        Each asset's group, for `min_group` and `max_group`. The default is the fit's groups.
    previous : dict, Series, list or path, optional
        The weights now held, from which turnover is counted. Holdings in money count as shares of
        their net value, which is then the `capital` in `attrs`.

    Returns
    -------
    Series
        The weights by asset, which sum to 1. Their `attrs` hold the `cvar` before costs, the `mean`
        after costs, the `penalty`, and any `warnings`. A replay adds its `risk_ratio` and the
        model's own `raw_cvar`.

    Raises
    ------
    InputError
        If the limits conflict, or `target_mean` is out of reach.

    Examples
    --------
    >>> weights = jc.portfolio.min_cvar(scenarios, level=0.05, max_weight=0.4)
    >>> bool(weights.between(0, 0.4 + 1e-6).all())
    True
    >>> equal = scenarios.risk(levels=0.05, intervals=False)
    >>> bool(weights.attrs["cvar"] <= equal.loc[0, "cvar"])
    True
    """
    return _optimum(scenarios, "cvar", locals())


@_explained
def min_var(
    scenarios: Scenarios | Table,
    level: float = 0.05,
    *,
    long_only: bool = True,
    min_weight: Bound = None,
    max_weight: Bound = None,
    min_group: Bound = None,
    max_group: Bound = None,
    target_mean: float | None = None,
    turnover_cost: float = 0.0,
    penalty: float | Literal["bic"] = 0.0,
    kind: Kind = "simple",
    replay: int | None = None,
    groups: Groups = None,
    previous: Weights = None,
) -> pd.Series:
    """The fully invested portfolio with the least value at risk (VaR) that a local search finds.

    The VaR is not convex in the weights. The search starts from the portfolios of least variance
    and least expected shortfall. Its result is never worse than those, and need not be the best.

    Parameters
    ----------
    scenarios : Scenarios, DataFrame or array
        A forecast, or any table of returns with a row for each scenario and a column for each
        asset. A forecast's means are the model's own, and a table's are its sample means.
    level : float, default 0.05
        The tail probability, at most 0.5.
    long_only, min_weight, max_weight, min_group, max_group, groups : optional
        The limits on the weights, as for `min_cvar`. By default the weights are long only.
    turnover_cost, previous : optional
        The cost of a trade and the weights now held, as for `min_cvar`. By default trades are free.
    target_mean : float, optional
        The least mean return over the horizon, after trading costs.
    penalty : float, default 0.0
        It must stay 0, since only the CVaR takes a penalty.
    kind, replay : optional
        The kind of returns, and the past days by which the risk is corrected, as for `min_cvar`.

    Returns
    -------
    Series
        The weights by asset, which sum to 1. Their `attrs` hold the `var` before costs, the `mean`
        after costs, and any `warnings`. A replay adds its `risk_ratio` and the model's own
        `raw_var`.

    Raises
    ------
    InputError
        If the limits conflict, or `target_mean` is out of reach.

    Examples
    --------
    Any table of returns serves as scenarios, such as the past itself:

    >>> weights = jc.portfolio.min_var(np.expm1(returns), level=0.05)
    >>> list(weights.index), weights.attrs["var"] > 0
    (['A', 'B', 'C', 'D'], True)
    """
    return _optimum(scenarios, "var", locals())


@_explained
def weight_intervals(
    scenarios: Scenarios | Table,
    objective: str = "cvar",
    *,
    coverage: float = 0.95,
    level: float = 0.05,
    long_only: bool = True,
    min_weight: Bound = None,
    max_weight: Bound = None,
    min_group: Bound = None,
    max_group: Bound = None,
    target_mean: float | None = None,
    turnover_cost: float = 0.0,
    penalty: float | Literal["bic"] = 0.0,
    kind: Kind = "simple",
    replay: int | None = None,
    groups: Groups = None,
    previous: Weights = None,
) -> pd.DataFrame:
    """The optimal weights, with intervals for the uncertainty of the model's parameters.

    The problem is solved again under each of up to 64 posterior draws, which share their shocks,
    and the spread of those optima is placed around the estimate. The intervals leave out the
    simulation's own error, which for many assets is the larger.

    Parameters
    ----------
    scenarios : Scenarios
        A forecast. A table of returns has no posterior draws, and is refused.
    objective : {"cvar", "variance", "var"}, default "cvar"
        The risk to minimise: the expected shortfall (CVaR), the variance or the value at risk
        (VaR).
    coverage : float, default 0.95
        The probability that an interval holds.
    level : float, default 0.05
        The tail probability of the CVaR or the VaR.
    long_only, min_weight, max_weight, min_group, max_group, groups : optional
        The limits on the weights, as for `min_cvar`. By default the weights are long only.
    turnover_cost, previous : optional
        The cost of a trade and the weights now held, as for `min_cvar`. By default trades are free.
    target_mean : float, optional
        The least mean return over the horizon, after trading costs.
    penalty : float or "bic", default 0.0
        The LASSO penalty of `min_cvar`. It needs the `"cvar"` objective and `long_only=False`.
    kind : {"simple", "log"}, default "simple"
        Whether the portfolio's return is the weighted sum of the assets' simple returns or, as in
        the papers, of their log returns.
    replay : int, optional
        It changes nothing here, since a replay corrects risk and not weights.

    Returns
    -------
    DataFrame
        A row for each asset, with the optimal weight as `estimate`, and the `lower` and `upper`
        ends of its interval. `attrs` holds any `warnings`.
    """
    with caveats.gathered() as said:
        problem = _problem(scenarios, objective, locals())
        table = results.weight_intervals(scenarios, problem, coverage)
    caveats.keep(said, table)
    return table


@_explained
def frontier(
    scenarios: Scenarios | Table,
    objective: str = "cvar",
    points: int = 10,
    *,
    intervals: bool = False,
    coverage: float = 0.95,
    level: float = 0.05,
    long_only: bool = True,
    min_weight: Bound = None,
    max_weight: Bound = None,
    min_group: Bound = None,
    max_group: Bound = None,
    target_mean: float | None = None,
    turnover_cost: float = 0.0,
    penalty: float | Literal["bic"] = 0.0,
    kind: Kind = "simple",
    replay: int | None = None,
    groups: Groups = None,
    previous: Weights = None,
) -> Frontier:
    """The efficient frontier: the least risk at each of some evenly spaced mean returns.

    The first point is the safest portfolio.

    Parameters
    ----------
    scenarios : Scenarios, DataFrame or array
        A forecast, or any table of returns with a row for each scenario and a column for each
        asset. A forecast's means are the model's own, and a table's are its sample means.
    objective : {"cvar", "variance", "var"}, default "cvar"
        The risk to minimise: the expected shortfall (CVaR), the variance or the value at risk
        (VaR).
    points : int, default 10
        The number of portfolios.
    intervals : bool, default False
        Whether to give each point's risk a posterior interval, by solving again under each of up to
        64 posterior draws. It needs a forecast, not a table.
    coverage : float, default 0.95
        The probability that an interval holds.
    level : float, default 0.05
        The tail probability of the CVaR or the VaR.
    long_only, min_weight, max_weight, min_group, max_group, groups : optional
        The limits on the weights, as for `min_cvar`. By default the weights are long only.
    turnover_cost, previous : optional
        The cost of a trade and the weights now held, as for `min_cvar`. By default trades are free.
    target_mean : float, optional
        The mean of the last point. The default is the highest in reach, or for long-short weights
        the best asset's.
    penalty : float or "bic", default 0.0
        The LASSO penalty of `min_cvar`. It needs the `"cvar"` objective and `long_only=False`.
    kind, replay : optional
        The kind of returns, and the past days by which the risk is corrected, as for `min_cvar`.
        The first, middle and last points are replayed, and the others' ratios lie between theirs.

    Returns
    -------
    table : DataFrame
        A row for each point, with its `mean` and its risk, in a column named after the objective.
        Intervals add `lower` and `upper`. A replay adds the `risk_ratio` and the model's own risk,
        such as `raw_cvar`.
    weights : DataFrame
        The weights, points by assets.

    Examples
    --------
    >>> table, weights = jc.portfolio.frontier(scenarios, "variance", points=5)
    >>> list(table.columns), weights.shape
    (['mean', 'variance', 'raw_variance', 'risk_ratio'], (5, 4))
    """
    with caveats.gathered() as said:
        asked = _problem(scenarios, objective, locals())
        count = whole_number("points", points)
        tables = results.frontier(scenarios, asked, count, intervals, coverage)
    caveats.keep(said, *tables)
    return Frontier(*tables)
