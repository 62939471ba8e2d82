"""What a backtest buys at a rebalancing."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from jaxcop.core.errors import InputError, listed, warn
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio import doubts
from jaxcop.risk.scenarios import Scenarios


class Purchase(NamedTuple):
    """The `weights`, the assets that were `passed` over for want of a price, and warnings by
    series.
    """

    weights: pd.Series
    passed: list[str]
    flagged: dict[str, str]


def _fixed(given: Mapping[str, float], priced: Sequence[str]) -> pd.Series:
    if absent := [name for name, weight in given.items() if weight and name not in priced]:
        warn(
            f"The weights hold {listed(absent)}, which have no price or no forecast, "
            "so that part is in cash."
        )
    return pd.Series({name: given.get(name, 0.0) for name in priced})


def _optimal(
    objective: str,
    limits: Portfolio,
    scenarios: Scenarios,
    held: pd.Series | None,
    passed: Sequence[str],
) -> pd.Series:
    from jaxcop.portfolio.problem import Problem  # the solvers load on first use

    series = [*scenarios.assets, *scenarios.left_out]
    present = {*series, *(scenarios.groups or {}).values()}
    settings = limits.model_dump()
    for key, named in settings.items():
        if isinstance(named, dict):
            settings[key] = {name: value for name, value in named.items() if name in present}
    previous = None if held is None else held.reindex(series, fill_value=0)
    problem = Problem.of(scenarios, objective, previous=previous, **settings)
    try:
        return problem.without(passed).weights()
    except InputError as error:
        if not passed:
            raise
        raise InputError(f"With no price for {listed(passed)}: {error}") from None


def buy(
    rule: str | Mapping[str, float],
    limits: Portfolio,
    scenarios: Scenarios,
    held: pd.Series | None,
    unpriced: Sequence[str],
) -> Purchase:
    """The new weights. An asset that is `unpriced` gets none, so what was held of it is sold.

    Weights and limits may name series that are not listed yet, or no longer. Those are passed over.
    """
    priced = [name for name in scenarios.assets if name not in unpriced]
    passed = [name for name in scenarios.assets if name in unpriced]
    flagged: dict[str, str] = {}
    if not priced:
        raise InputError("No asset has a price on the origin day.")
    if not isinstance(rule, str):
        weights = _fixed(rule, priced)
        passed = [name for name in passed if rule.get(name)]
    elif rule == "equal":
        weights = pd.Series(1 / len(priced), priced)
    else:
        weights = _optimal(rule.removeprefix("min-"), limits, scenarios, held, passed)
        flagged = doubts.about_holdings(weights, scenarios.flagged)
    return Purchase(weights.reindex(scenarios.assets, fill_value=0.0), passed, flagged)
