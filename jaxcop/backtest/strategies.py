"""From the settings to the strategies that a backtest follows."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeGuard, cast, get_args

import pandas as pd

from jaxcop.core.errors import InputError, listed, shown, suggest
from jaxcop.core.schema import Backtesting, Portfolio
from jaxcop.data.frames import to_pandas
from jaxcop.data.holdings import Holdings, Unit, unit_of
from jaxcop.portfolio.given import as_limits
from jaxcop.risk.weights import Weights, as_weights, holdings_of, numbers_by_name
from jaxcop.runs.strategies import Rule, Strategy, default_name

_KEY = "backtest.portfolio"
_COVARIANCES = ("sample", "shrinkage", "dcc-nl")
_OF_RISK = ("historical", "gjr")


def _is_table(entry: object) -> TypeGuard[Mapping[str, object]]:
    """Whether an entry describes a portfolio, and is not just its weights."""
    return isinstance(entry, Mapping) and (
        "portfolio" in entry or isinstance(entry.get("name"), str)
    )


def _unit(table: Mapping[str, object]) -> Unit | None:
    unit = table.get("unit")
    if unit is not None and unit not in get_args(Unit):
        raise InputError(f"A portfolio's unit is weights, money or quantities, not {shown(unit)}.")
    return cast(Unit | None, unit)


def _plain_entry(entry: object, names: Sequence[str], what: str) -> object:
    """Holdings become a dict by name, in a table with their unit unless they are plain weights."""
    table = dict(entry) if _is_table(entry) else {"portfolio": entry}
    if "portfolio" not in table:
        raise InputError(f"{what} has no portfolio. Give it a rule, a file or a table of weights.")
    given = table["portfolio"]
    if not isinstance(to_pandas(given), Mapping | pd.Series | pd.DataFrame):
        given = numbers_by_name(given, names, what)
    if isinstance(to_pandas(given), Mapping | pd.Series | pd.DataFrame):
        held = holdings_of(cast(Weights, given), names, unit=_unit(table))
        given = dict(held)
        if {held.unit, unit_of(None, list(given.values()), what)} != {"weights"}:
            table["unit"] = held.unit
    table["portfolio"] = str(given) if isinstance(given, os.PathLike) else given
    return table if _is_table(entry) or "unit" in table else table["portfolio"]


def _is_entry(value: object) -> bool:
    """Whether an item of a list is a portfolio, and not a weight."""
    if isinstance(value, str):
        return not value.lstrip("+-").replace(".", "", 1).isdigit()
    return isinstance(value, os.PathLike | Mapping | list | tuple) or getattr(value, "ndim", 0) > 0


def plain(given: object, names: Sequence[str]) -> object:
    """`backtest.portfolio` with any weights as dicts by name, in whatever form they came."""
    if _is_table(given) and _is_entry(given.get("portfolio", "")):
        given = [given]
    if not (isinstance(given, list | tuple) and any(map(_is_entry, given))):
        entry = _plain_entry(given, names, _KEY)
        return [entry] if _is_table(entry) and not _is_table(given) else entry
    return [
        _plain_entry(entry, names, f"Entry {number} of {_KEY}")
        for number, entry in enumerate(given, 1)
    ]


def _rule(given: object, names: Sequence[str], unit: Unit | None = None) -> tuple[Rule, Unit]:
    """A rule's name as it is, or else the holdings that are not 0; and their unit."""
    if isinstance(given, str) and given in Backtesting.rules:
        if unit not in (None, "weights"):
            raise InputError(f"{given} gives weights. For its profit, set backtest.capital.")
        return given, "weights"
    if not (isinstance(given, dict) or (isinstance(given, str) and Path(given).is_file())):
        raise InputError(
            f"{_KEY} = {shown(given)} is not {', '.join(Backtesting.rules)} or a file of weights."
        )
    held = holdings_of(given, names, unit=unit)
    unvalued = held if held.unit == "weights" else Holdings(held, "money")
    sizes = zip(names, as_weights(unvalued, list(names)).tolist(), strict=True)
    if not (rule := {name: size for name, size in sizes if size}):
        raise InputError(f"{_KEY} holds nothing.")
    return rule, held.unit


def _check_names(limits: Portfolio, names: Sequence[str], groups: Sequence[str]) -> None:
    for key, named in limits:
        known = groups if key.endswith("group") else names
        for name in named.keys() - set(known) if isinstance(named, dict) else ():
            raise InputError(
                f"portfolio.{key} names {name!r}, which it lacks. {suggest(name, known)}"
            )


def _listed(entry: object, shared: Portfolio, names: Sequence[str]) -> Strategy:
    own = dict(entry) if _is_table(entry) else {"portfolio": entry}
    given = own.pop("portfolio")
    rule, unit = _rule(given, names, _unit(own))
    own.pop("unit", None)
    from_file = isinstance(given, str) and isinstance(rule, dict)
    name = own.pop("name", Path(str(given)).stem if from_file else default_name(rule))
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"A portfolio's name must be some text, not {shown(name)}.")
    kept = {key: getattr(shared, key) for key in shared.model_fields_set}
    return Strategy(name, rule, as_limits(kept | own, names), unit=unit)


def portfolios(
    settings: Backtesting, shared: Portfolio, names: Sequence[str], groups: Sequence[str]
) -> list[Strategy]:
    """The portfolios that the user asked for, with any files read."""
    _check_names(shared, names, groups)
    given = plain(settings.portfolio, names)
    if not isinstance(given, list):
        rule, unit = _rule(given, names)
        return [Strategy(default_name(rule), rule, shared, unit=unit)]
    chosen = []
    for number, entry in enumerate(given, 1):
        try:
            chosen.append(_listed(entry, shared, names))
            _check_names(chosen[-1].limits, names, groups)
        except InputError as error:
            raise InputError(f"In entry {number} of {_KEY}: {error}") from None
    return chosen


def as_setting(settings: Backtesting, chosen: Sequence[Strategy], shared: Portfolio) -> object:
    """`backtest.portfolio` as a run records it: with the weights in place of their files."""
    if not (isinstance(settings.portfolio, list) or chosen[0].in_money):
        return chosen[0].rule
    common = shared.to_dict()
    return [
        {"name": one.name, "portfolio": one.rule}
        | ({"unit": one.unit} if one.in_money else {})
        | {key: value for key, value in one.limits.to_dict().items() if value != common[key]}
        for one in chosen
    ]


def _least_variance(baseline: str, name: str, limits: Portfolio, against: str) -> Strategy:
    """A penalty and a level belong to the CVaR alone, and the replay to the model."""
    return Strategy(
        name, "min-variance", limits.replace(penalty=0.0, level=0.05, replay=0), baseline, against
    )


def _of_baseline(baseline: str, held: Sequence[Strategy], shared: Portfolio) -> Iterator[Strategy]:
    optimised = [one for one in held if one.optimised]
    if baseline in _COVARIANCES and not optimised:
        yield _least_variance(baseline, baseline, shared, held[0].name)
    for one in optimised:
        name = f"{baseline} for {one.name}"
        if baseline in _COVARIANCES:
            yield _least_variance(baseline, name, one.limits, one.name)
        elif baseline == "historical" and one.rule == "min-cvar":
            yield Strategy(name, one.rule, one.limits.replace(replay=0), baseline, one.name)
    for one in held if baseline in _OF_RISK else ():
        limits = one.limits.replace(replay=0)
        name = f"{baseline} on {one.name}"
        yield Strategy(name, one.rule, limits, baseline, one.name, True, one.unit)


def with_baselines(
    chosen: Sequence[Strategy], baselines: Sequence[str], shared: Portfolio
) -> tuple[tuple[Strategy, ...], tuple[Strategy, ...]]:
    """The strategies that use the model's forecasts, and those that use a baseline's.

    Equal weights need no forecast to be chosen, so they join the first.
    """
    main, *others = chosen
    if "equal" in baselines and all(one.rule != "equal" for one in chosen):
        others.append(Strategy("equal", "equal", shared))
    held = (main, *(replace(one, against=main.name) for one in others))
    simpler = tuple(one for baseline in baselines for one in _of_baseline(baseline, held, shared))
    names = [one.name for one in (*held, *simpler)]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(
            f"Two strategies are called {listed(map(repr, repeated))}. Give each entry of {_KEY} "
            'a name of its own, as in {name = "mine", portfolio = "equal"}.'
        )
    return held, simpler
