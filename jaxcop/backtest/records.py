"""What each piece of a backtest gives, in records that a run can keep as plain values."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple, Self

from pydantic import TypeAdapter

from jaxcop.backtest.amounts import Amounts, Shares
from jaxcop.backtest.plan import Plan
from jaxcop.core.causes import Said
from jaxcop.core.errors import collected, describe
from jaxcop.inference.pure import attempt
from jaxcop.portfolio.rules import Optimal
from jaxcop.risk.book import Book, Given, Position, Purchase, Refusal, Rule
from jaxcop.risk.days import Market, Risk
from jaxcop.risk.replay import Track
from jaxcop.runs.strategies import Strategy
from jaxcop.runs.tasks import Result

Held = Mapping[str, dict[str, float] | None]
"""The weights that strategies start a piece with, by their names."""
Row = dict[str, int | float]
"""A forecast at one level and its outcome, with row numbers for dates."""


def rule_of(plan: Plan, strategy: Strategy, advice: str | None = None) -> Rule:
    """What chooses a strategy's weights. For `advice`, see `Optimal`."""
    if strategy.optimised:
        return Optimal(str(strategy.rule).removeprefix("min-"), strategy.limits, advice)
    if isinstance(strategy.rule, str):
        return Given(None)
    if strategy.unit == "quantities":
        return Shares(strategy.rule, plan.prices, plan.data)
    return Amounts(strategy.rule) if strategy.in_money else Given(strategy.rule)


def rows_of(position: Position, horizon: int, levels: Sequence[float], risk: Risk) -> list[Row]:
    """One position's rows. A forecast of no risk cannot fail, and so has none."""
    outcome = {
        "origin": position.origin,
        "target": position.origin + horizon,
        "sd": float(risk.sd),
        "realized": position.realized,
    }
    each = zip(levels, risk.var.tolist(), risk.cvar.tolist(), strict=True)
    rows = [outcome | {"level": level, "var": var, "cvar": cvar} for level, var, cvar in each]
    return rows if risk.sd > 0 else []


@dataclass
class StrategyRecord:
    """One strategy's part of a piece, and the weights that it `held` at the end."""

    held: dict[str, float] | None = None
    rows: list[Row] = field(default_factory=list)
    purchases: list[Purchase] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    ruined: list[int] = field(default_factory=list)
    track: Track | None = None
    """That of a replay."""

    @classmethod
    def of(cls, book: Book, rows: list[Row]) -> Self:
        """A book's, with the rows of its forecasts."""
        held = None if book.held is None else book.held.to_dict()
        return cls(held, rows, book.purchases, book.refusals, book.ruined)


class Followed(NamedTuple):
    """What baselines need of one of the model's origins: its market, and the weights whose risk
    they are to forecast too, by portfolio.
    """

    origin: int
    market: Market
    held: dict[str, dict[str, float]]


@dataclass
class PieceRecord:
    """Each strategy's record by name. A piece that failed has an `error`, and no forecast."""

    strategies: dict[str, StrategyRecord]
    days: list[Followed] = field(default_factory=list)
    warnings: list[Said] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    error: str | None = None

    @staticmethod
    def of_work(
        work: Callable[[], "PieceRecord"], held: Held, stage: str, place: str
    ) -> "PieceRecord":
        """What `work` gives, with its seconds as a `stage` and its warnings as said at a `place`.

        A failure must not end the run, so it is recorded, and strategies keep what they `held`.
        """
        began = time.perf_counter()
        with collected() as warnings:
            record = attempt(work)
        if isinstance(record, Exception):
            kept = {name: StrategyRecord(weights) for name, weights in held.items()}
            record = PieceRecord(kept, error=describe(record))
        record.warnings = [Said.at(place, message) for message in warnings]
        record.seconds = {stage: time.perf_counter() - began}
        return record

    def to_result(self) -> Result:
        """As plain values."""
        return _adapter().dump_python(self, exclude_none=True)

    @staticmethod
    def of_result(result: Result) -> "PieceRecord":
        """The inverse of `to_result`."""
        return _adapter().validate_python(result)


@cache
def _adapter() -> TypeAdapter[PieceRecord]:
    return TypeAdapter(PieceRecord)
