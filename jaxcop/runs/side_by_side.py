"""A backtest's strategies in one table, each tested against the model's portfolio."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.data import markup
from jaxcop.portfolio import wealth
from jaxcop.risk import forecast_tests, performance_tests
from jaxcop.risk.forecast_tests import Result
from jaxcop.risk.measures import var_and_cvar
from jaxcop.runs.strategies import Strategy

_YEARLY = {
    "volatility": "annual_volatility",
    "turnover": "annual_turnover",
    "annual_return": "annual_return",
    "sharpe_ratio": "sharpe_ratio",
}
_IN_MONEY = ("annual_profit", "annual_profit_sd")
_OF_RETURNS = {
    "variance": performance_tests.variance_difference,
    "sharpe": performance_tests.sharpe_difference,
}
_BY_LEVEL = ("realized_cvar", "violation_rate", "fz0", "fz0_statistic", "fz0_p_value")


class Outcome(NamedTuple):
    """A strategy's `forecasts`, and its wealth by day."""

    forecasts: pd.DataFrame
    days: pd.DataFrame


def _columns(levels: Sequence[float], money: bool) -> list[str]:
    tests = [f"{name}_{part}" for name in _OF_RETURNS for part in ("statistic", "p_value")]
    by_level = [f"{name}_{level:g}" for level in levels for name in _BY_LEVEL]
    yearly = [*_YEARLY, *(_IN_MONEY if money else ())]
    return ["strategy", "against", "forecasts", *yearly, "sd_ratio", *tests, *by_level, "note"]


def _losses(forecasts: pd.DataFrame, level: float) -> pd.Series:
    return forecast_tests.joint_loss(forecasts[forecasts["level"] == level].set_index("target"))


def _figures(outcome: Outcome) -> dict[str, float]:
    yearly = wealth.performance(outcome.days)
    targets = outcome.forecasts.drop_duplicates("target")
    forecast = np.sqrt((targets["sd"] ** 2).mean())
    figures = {column: yearly[name] for column, name in _YEARLY.items() if name in yearly}
    figures |= yearly.filter(_IN_MONEY).to_dict()
    figures["forecasts"] = len(targets)
    figures["sd_ratio"] = targets["realized"].std() / forecast if forecast else np.nan
    for level, rows in outcome.forecasts.groupby("level"):
        losses = -rows["realized"].to_numpy()
        figures[f"realized_cvar_{level:g}"] = float(var_and_cvar(losses, level)[1])
        figures[f"violation_rate_{level:g}"] = (losses > rows["var"]).mean()
        figures[f"fz0_{level:g}"] = forecast_tests.joint_loss(rows).mean(skipna=False)
    return figures


def _loss_test(own: pd.Series, other: pd.Series) -> Result:
    shared = own.index.intersection(other.index)
    gaps = (own[shared] - other[shared]).to_numpy()
    if not len(gaps) or np.isnan(gaps).any():
        return Result(note="no FZ0 test: a CVaR is not positive, or no day is shared")
    return forecast_tests.diebold_mariano(gaps)


def _tests(strategy: Strategy, own: Outcome, other: Outcome) -> dict[str, Result]:
    """Each by the pattern of its columns' names."""
    if strategy.follows:
        return {
            f"fz0_{{}}_{level:g}": _loss_test(
                _losses(own.forecasts, level), _losses(other.forecasts, level)
            )
            for level in own.forecasts["level"].unique()
        }
    if "return" not in own.days or "return" not in other.days:
        return {"variance_{}": Result(note="no tests of returns: set backtest.capital")}
    shared = own.days.index.intersection(other.days.index)
    returns = [one.days.loc[shared, "return"].to_numpy() for one in (own, other)]
    return {f"{name}_{{}}": test(*returns) for name, test in _OF_RETURNS.items()}


def _notes(figures: Mapping[str, float], most: int) -> list[str]:
    notes = []
    if missed := most - figures["forecasts"]:
        notes.append(f"{missed} fewer forecasts than another strategy")
    if undefined := [name for name, value in figures.items() if np.isnan(value)]:
        notes.append(f"undefined: {', '.join(undefined)}")
    return notes


def _row(strategy: Strategy, outcomes: Mapping[str, Outcome], most: int) -> dict[str, str | float]:
    row: dict[str, str | float] = {"strategy": strategy.name, "against": strategy.against or ""}
    if strategy.name not in outcomes:
        return row | {"forecasts": 0, "note": "failed on every day"}
    figures = _figures(outcomes[strategy.name])
    notes = _notes(figures, most)
    if strategy.against and strategy.against in outcomes:
        tests = _tests(strategy, outcomes[strategy.name], outcomes[strategy.against])
        for pattern, test in tests.items():
            row[pattern.format("statistic")] = test.statistic
            row[pattern.format("p_value")] = test.p_value
            notes.append(test.note)
    return row | figures | {"note": "; ".join(dict.fromkeys(filter(None, notes)))}


def table(strategies: Sequence[Strategy], outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    """A row for each strategy. One that has no outcome failed throughout."""
    most = max(outcome.forecasts["target"].nunique() for outcome in outcomes.values())
    levels = sorted(outcomes[strategies[0].name].forecasts["level"].unique())
    rows = [_row(strategy, outcomes, most) for strategy in strategies]
    money = any("profit" in outcome.days for outcome in outcomes.values())
    return pd.DataFrame(rows).reindex(columns=_columns(levels, money))


def parts(strategies: Sequence[Strategy], whole: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The table in parts that are narrow enough to read, by title.

    If any strategy is in money, amounts are text, and the others' risk is text in percent.
    """
    money = [strategy.in_money for strategy in strategies]
    whole = whole.assign(**whole.filter(_IN_MONEY).map(markup.amount))
    for column in whole.filter(like="realized_cvar_") if any(money) else ():
        whole[column] = list(map(markup.figure, whole[column], money))
    chosen = whole[[not strategy.follows for strategy in strategies]]
    tests = ["against", "variance_p_value", "sharpe_p_value"]
    by_title = {
        "Portfolios, after costs": chosen.filter(["strategy", *_YEARLY, *_IN_MONEY, *tests])
    }
    shown = ("realized_cvar", "violation_rate", "fz0", "fz0_p_value")
    for column in whole.filter(like="violation_rate_"):
        level = column.removeprefix("violation_rate_")
        names = {f"{name}_{level}": name for name in shown}
        rows = whole[["strategy", "sd_ratio", *names]].rename(columns=names)
        by_title[f"Risk forecasts at {100 * float(level):g}%"] = rows
    if (noted := whole["note"] != "").any():
        by_title["Notes"] = whole.loc[noted, ["strategy", "note"]]
    return by_title
