"""From the results of a backtest's pieces to its tables and warnings."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxcop.backtest import replaying
from jaxcop.backtest.plan import Piece, Plan
from jaxcop.core.errors import InputError, counted, listed, plural
from jaxcop.data.checks import day_text
from jaxcop.model import rejection
from jaxcop.portfolio.doubts import about_limits
from jaxcop.runs.backtests import COLUMNS, BacktestResult
from jaxcop.runs.strategies import Record, Strategy

Done = Sequence[tuple[Piece, dict[str, Any]]]
"""Pieces in order, each with its result."""


class Rows(NamedTuple):
    """One strategy's rows from all the pieces, with row numbers for dates."""

    forecasts: list[dict[str, Any]]
    bought: list[dict[str, Any]]
    failed: list[tuple[int, int, str]]
    ruined: list[int]


def records(plan: Plan, result: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """A piece's records by strategy. A piece that 0.1.0 stored is itself its one record."""
    return result.get("strategies", {plan.portfolios[0].name: result})


def _rows(plan: Plan, name: str, done: Done) -> Rows:
    found = Rows([], [], [], [])
    for piece, result in done:
        if "error" in result:
            found.failed.append((piece.first, piece.end, result["error"]))
        else:
            record = records(plan, result)[name]
            found.forecasts.extend(record["forecasts"])
            found.bought.extend(record["weights"])
            found.failed.extend(record["refused"])
            found.ruined.extend(record.get("ruined", ()))
    return found


def _forecasts(
    dates: pd.Index, strategy: Strategy, rows: Rows, before: dict[str, Any]
) -> pd.DataFrame:
    if not rows.forecasts:
        return pd.DataFrame(columns=COLUMNS, dtype=float)
    table = pd.DataFrame(rows.forecasts)
    if strategy.baseline is None and strategy.limits.replay:
        earlier = before["strategies"].get(strategy.name, {}).get("forecasts", [])
        table = replaying.corrected(table, earlier, strategy.limits.replay)
    table = table.assign(origin=dates[table["origin"]], target=dates[table["target"]])
    return table.reindex(columns=[*COLUMNS, *table.columns.difference(COLUMNS)])


def _record(
    plan: Plan, strategy: Strategy, rows: dict[str, Rows], before: dict[str, Any]
) -> Record:
    dates = plan.data.index
    own = rows[strategy.name]
    bought = rows[str(strategy.against)].bought if strategy.follows else own.bought
    weights = pd.DataFrame(
        [row["weights"] for row in bought], dates[[row["origin"] for row in bought]]
    )
    failed = [(dates[first], dates[end - 1], error) for first, end, error in own.failed]
    return Record(
        _forecasts(dates, strategy, own, before),
        weights.fillna(0).rename_axis(index="origin", columns="asset"),
        pd.DataFrame(failed, columns=["first", "last", "error"]),
    )


def _own_failures(strategy: Strategy, rows: dict[str, Rows]) -> list[tuple[int, int, str]]:
    """Those on days when the portfolio that it is set against did not fail too."""
    theirs = rows[strategy.against].failed if strategy.against else []
    shared = {row for first, end, _ in theirs for row in range(first, end)}
    return [one for one in rows[strategy.name].failed if not shared.issuperset(range(*one[:2]))]


def _about_failures(plan: Plan, rows: dict[str, Rows]) -> Iterator[str]:
    for strategy in (*plan.portfolios, *plan.rivals):
        if failed := _own_failures(strategy, rows):
            first, _, error = failed[0]
            whose = f" of {strategy.name!r}" if strategy.against else ""
            yield (
                f"{counted(len(failed), 'window')} or {plural('day', len(failed))}{whose} failed, "
                f"with no forecasts. The first, from "
                f"{day_text(plan.data.index[first])}: {error}"
            )


def _about_ruin(plan: Plan, rows: dict[str, Rows]) -> Iterator[str]:
    for name, own in rows.items():
        if own.ruined:
            yield (
                f"The portfolio {name!r} lost all its wealth on "
                f"{day_text(plan.data.index[own.ruined[0]])}. It then held nothing until it was "
                "next bought, and those days have no forecasts."
            )


def _about_purchases(plan: Plan, rows: dict[str, Rows]) -> list[str]:
    """The warnings about the limits and about each series, once in the whole backtest."""
    flagged: dict[str, str] = {}
    passed: dict[str, str] = {}
    bought = [row for one in plan.portfolios for row in rows[one.name].bought]
    for row in sorted(bought, key=lambda row: row["origin"]):
        day = day_text(plan.data.index[row["origin"]])
        for name, message in row.get("flagged", {}).items():
            flagged.setdefault(name, f"First on {day}: {message}")
        for name in row.get("passed", []):
            passed.setdefault(name, f"{name} (first on {day})")
    unbought = (
        "A series with no price on an origin day was not bought, and any holding was sold at its "
        f"last price: {listed(passed.values())}."
    )
    limits = dict.fromkeys(said for one in plan.portfolios for said in about_limits(one.limits))
    return [*limits, *flagged.values(), *[unbought] * bool(passed)]


def _warnings(plan: Plan, rows: dict[str, Rows], done: Done, opening: list[str]) -> list[str]:
    later = (message for _, result in done for message in result["warnings"])  # as "From DAY: ..."
    return [
        *_about_ruin(plan, rows),
        *_about_failures(plan, rows),
        *opening,
        *_about_purchases(plan, rows),
        *(message for message in later if message.partition(": ")[2] not in opening),
    ]


def _about_the_replay(before: dict[str, Any]) -> list[str]:
    """A warning if days before the first target were to be replayed, and could not be."""
    refused = [one[2] for record in before["strategies"].values() for one in record["refused"]]
    causes = [before["error"]] if "error" in before else refused[:1]
    return [f"Days before the first target are missing from the replay: {one}" for one in causes]


def _seconds(done: Done, first: dict[str, float]) -> dict[str, float]:
    totals = {"fits": 0.0, "forecasts": 0.0} | first
    for _, result in done:
        for stage, seconds in result.get("seconds", {}).items():
            totals[stage] = totals.get(stage, 0) + seconds
    return {stage: round(seconds, 3) for stage, seconds in totals.items()}


def require_forecasts(plan: Plan, done: Done) -> None:
    """Refuse a backtest whose main portfolio has no forecast at all."""
    main = _rows(plan, plan.portfolios[0].name, done)
    if not main.forecasts:
        raise InputError(f"Every window failed. The first: {main.failed[0][2]}")


def assemble(
    plan: Plan, done: dict[str | None, Done], before: dict[str, Any], info: dict[str, Any]
) -> BacktestResult:
    """`done` has the pieces of each baseline by its name, and the model's under None. `before` is
    the replay of the days before them.
    """
    strategies = (*plan.portfolios, *plan.rivals)
    rows = {one.name: _rows(plan, one.name, done[one.baseline]) for one in strategies}
    tables = {one.name: _record(plan, one, rows, before) for one in strategies}
    every = [finished for some in done.values() for finished in some]
    info = info | {
        "warnings": rejection.first(
            _warnings(plan, rows, every, info["warnings"]) + _about_the_replay(before)
        ),
        "seconds": _seconds(every, info["seconds"]),
        "strategies": [one.to_dict() for one in strategies],
    }
    main = tables.pop(strategies[0].name)
    returns = plan.data.iloc[plan.start - 1 : plan.pieces()[-1].end]
    return BacktestResult(main.forecasts, main.weights, main.failures, returns, info, tables)
