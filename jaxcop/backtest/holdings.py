"""What a backtest buys at a rebalancing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcop.backtest.outlook import Holding, Market, Outlook
from jaxcop.core.errors import InputError, listed, warn
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio import doubts
from jaxcop.runs.strategies import Strategy


class Purchase(NamedTuple):
    """What is `held`, the assets that were `passed` over for want of a price, and warnings by
    series.
    """

    held: Holding
    passed: list[str]
    flagged: dict[str, str]


def _fixed(given: Mapping[str, float], priced: list[str]) -> Holding:
    if absent := list(Holding.of(given).outside(priced)):
        warn(
            f"The weights hold {listed(absent)}, which have no price or no forecast, "
            "so that part is in cash."
        )
    return Holding.of({name: given.get(name, 0.0) for name in priced})


def _applicable(limits: Portfolio, market: Market) -> Portfolio:
    """The limits without those of series and groups that are not in the market."""
    present = {*market.series, *market.left_out, *(market.groups or {}).values()}
    changes = {
        key: {name: value for name, value in named.items() if name in present}
        for key, named in limits
        if isinstance(named, dict)
    }
    return limits.replace(**changes) if changes else limits


def _optimal(
    strategy: Strategy,
    market: Market,
    outlook: Outlook,
    held: Holding | None,
    passed: Sequence[str],
) -> tuple[Holding, dict[str, str]]:
    problem = outlook.problem(strategy).without([*passed, *market.factors])
    problem = replace(problem, spec=_applicable(strategy.limits, market))
    if held is not None:
        sold = sum(map(abs, held.outside(problem.assets).values()))
        problem = replace(problem, previous=held.over(problem.assets), sold=sold)
    try:
        weights = problem.weights()
    except InputError as error:
        if not passed:
            raise
        raise InputError(f"With no price for {listed(passed)}: {error}") from None
    flagged = doubts.about_holdings(weights, problem.flagged) if problem.flagged else {}
    return Holding(problem.assets, weights.to_numpy()), flagged


def buy(strategy: Strategy, market: Market, outlook: Outlook, held: Holding | None) -> Purchase:
    """The new weights. An asset that is unpriced gets none, so what was held of it is sold.

    Weights and limits may name series that are not listed yet, or no longer. Those are passed over.
    """
    rule = strategy.rule
    assets = market.assets(rule)
    priced = [name for name in assets if name not in market.unpriced]
    passed = [name for name in assets if name in market.unpriced]
    flagged: dict[str, str] = {}
    if not priced:
        raise InputError("No asset has a price on the origin day.")
    if not isinstance(rule, str):
        bought = _fixed(rule, priced)
        passed = [name for name in passed if rule.get(name)]
    elif rule == "equal":
        bought = Holding(priced, np.full(len(priced), 1 / len(priced)))
    else:
        bought, flagged = _optimal(strategy, market, outlook, held, passed)
    return Purchase(Holding(assets, bought.over(assets)), passed, flagged)
