"""From the results of a backtest's pieces to its tables and warnings."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from jaxcop.backtest import replaying
from jaxcop.backtest.plan import Piece, Plan
from jaxcop.backtest.records import PieceRecord, StrategyRecord
from jaxcop.core import causes
from jaxcop.core.causes import Said
from jaxcop.core.errors import InputError, counted, plural
from jaxcop.data.checks import day_text
from jaxcop.portfolio.caveats import about_holdings, about_limits
from jaxcop.risk.book import Refusal
from jaxcop.risk.replay import Track
from jaxcop.runs.backtests import COLUMNS, BacktestResult
from jaxcop.runs.strategies import Record, Strategy

Done = Sequence[tuple[Piece, PieceRecord]]
"""Pieces in order, each with its record."""


def _joined(name: str, done: Done) -> StrategyRecord:
    """One strategy's record of all the pieces. A piece that failed is one refusal."""
    whole = StrategyRecord()
    for piece, record in done:
        if record.error is not None:
            whole.refusals.append(Refusal(piece.first, piece.end, record.error))
        else:
            own = record.strategies[name]
            whole.rows += own.rows
            whole.purchases += own.purchases
            whole.refusals += own.refusals
            whole.ruined += own.ruined
    return whole


def _forecasts(
    plan: Plan, strategy: Strategy, own: StrategyRecord, before: PieceRecord
) -> pd.DataFrame:
    if not own.rows:
        return pd.DataFrame(columns=COLUMNS, dtype=float)
    table = pd.DataFrame(own.rows)
    if strategy.baseline is None and (days := strategy.limits.replay):
        track = before.strategies.get(strategy.name, StrategyRecord()).track or Track([], [])
        table = replaying.corrected(table, track, days, plan.settings.horizon)
    dates = plan.data.index
    table = table.assign(origin=dates[table["origin"]], target=dates[table["target"]])
    if plan.model.margins is None:
        return table
    return table.reindex(columns=[*COLUMNS, *table.columns.difference(COLUMNS)])


def _record(
    plan: Plan, strategy: Strategy, records: dict[str, StrategyRecord], before: PieceRecord
) -> Record:
    dates = plan.data.index
    own = records[strategy.name]
    bought = records[str(strategy.against)].purchases if strategy.follows else own.purchases
    weights = pd.DataFrame([row.weights for row in bought], dates[[row.origin for row in bought]])
    failed = [(dates[first], dates[end - 1], error) for first, end, error in own.refusals]
    return Record(
        _forecasts(plan, strategy, own, before),
        weights.fillna(0).rename_axis(index="origin", columns="asset"),
        pd.DataFrame(failed, columns=["first", "last", "error"]),
    )


def _frozen(plan: Plan, records: dict[str, StrategyRecord]) -> pd.DataFrame | None:
    bought = [row for own in records.values() for row in own.purchases]
    if not (cells := sorted({(row.origin, name) for row in bought for name in row.frozen})):
        return None
    origins, assets = map(list, zip(*cells, strict=True))
    return pd.DataFrame({"origin": plan.data.index[origins], "asset": assets})


def _own_failures(strategy: Strategy, records: dict[str, StrategyRecord]) -> list[Refusal]:
    """Those on days when the portfolio that it is set against did not fail too."""
    theirs = records[strategy.against].refusals if strategy.against else []
    shared = {row for first, end, _ in theirs for row in range(first, end)}
    return [
        one for one in records[strategy.name].refusals if not shared.issuperset(range(*one[:2]))
    ]


def _about_failures(plan: Plan, records: dict[str, StrategyRecord]) -> Iterator[str]:
    for strategy in (*plan.portfolios, *plan.baselines):
        if failed := _own_failures(strategy, records):
            first, _, error = failed[0]
            whose = f" of {strategy.name!r}" if strategy.against else ""
            yield (
                f"{counted(len(failed), 'window')} or {plural('day', len(failed))}{whose} failed, "
                f"with no forecasts. The first, from "
                f"{day_text(plan.data.index[first])}: {error}"
            )


def _about_ruin(plan: Plan, records: dict[str, StrategyRecord]) -> Iterator[str]:
    for name, own in records.items():
        if own.ruined:
            yield (
                f"The portfolio {name!r} lost all its wealth on "
                f"{day_text(plan.data.index[own.ruined[0]])}. It then held nothing until it was "
                "next bought, and those days have no forecasts."
            )


def _about_limits(plan: Plan) -> list[str]:
    return list(dict.fromkeys(said for one in plan.portfolios for said in about_limits(one.limits)))


def _about_doubts(plan: Plan, records: dict[str, StrategyRecord], said: list[Said]) -> list[str]:
    """One warning of the series that were bought while in doubt, with any reason not yet `said`."""
    first: dict[str, str] = {}
    reasons: list[str] = []
    bought = [row for one in plan.portfolios for row in records[one.name].purchases if row.flagged]
    for row in sorted(bought, key=lambda row: row.origin):
        for name in sorted(row.flagged.keys() - first.keys()):
            first[name] = f"{name} (first on {day_text(plan.data.index[row.origin])})"
            reasons += row.flagged[name]
    known = {causes.cause_of(one.words) for one in said}
    return about_holdings(
        list(first.values()), [one for one in reasons if causes.cause_of(one) not in known]
    )


def _warnings(
    plan: Plan,
    records: dict[str, StrategyRecord],
    done: dict[str | None, Done],
    opening: list[Said],
    before: PieceRecord,
) -> dict[str, list[str]]:
    """The backtest's warnings, one for each cause; and each as it was given."""
    said = [[one for _, record in some for one in record.warnings] for some in done.values()]
    said[0] = opening + said[0]
    gathered = [
        *_about_ruin(plan, records),
        *_about_failures(plan, records),
        *(message for some in said for message in causes.gathered(some)),
        *_about_doubts(plan, records, said[0]),
        *_about_limits(plan),
        *_about_the_replay(before),
    ]
    every = [str(one) for some in said for one in some]
    return {"warnings": causes.worst_first(gathered), "every_warning": every}


def _about_the_replay(before: PieceRecord) -> list[str]:
    """A warning if days before the first target were to be replayed, and could not be."""
    refused = [one.why for record in before.strategies.values() for one in record.refusals]
    causes = refused[:1] if before.error is None else [before.error]
    return [f"Days before the first target are missing from the replay: {one}" for one in causes]


def _seconds(done: Done, first: dict[str, float]) -> dict[str, float]:
    totals = {"fits": 0.0, "forecasts": 0.0} | first
    for _, record in done:
        for stage, seconds in record.seconds.items():
            totals[stage] = totals.get(stage, 0) + seconds
    return {stage: round(seconds, 3) for stage, seconds in totals.items()}


def require_forecasts(plan: Plan, done: Done) -> None:
    """Refuse a backtest whose main portfolio has no forecast at all."""
    main = _joined(plan.portfolios[0].name, done)
    if not main.rows:
        raise InputError(f"Every window failed. The first: {main.refusals[0].why}")


def assemble(
    plan: Plan, done: dict[str | None, Done], before: PieceRecord, info: dict[str, Any]
) -> BacktestResult:
    """`done` has the pieces of each baseline by its name, and the model's under None. `before` is
    the replay of the days before them.
    """
    strategies = (*plan.portfolios, *plan.baselines)
    records = {one.name: _joined(one.name, done[one.baseline]) for one in strategies}
    tables = {one.name: _record(plan, one, records, before) for one in strategies}
    every = [finished for some in done.values() for finished in some]
    info = info | {
        **_warnings(plan, records, done, info["warnings"], before),
        "seconds": _seconds(every, info["seconds"]),
        "strategies": [one.to_dict() for one in strategies],
    }
    main = tables.pop(strategies[0].name)
    returns = plan.data.iloc[plan.start - 1 : plan.pieces()[-1].end]
    return BacktestResult(*main, returns, info, tables, _frozen(plan, records))
