"""A baseline's spell between two of the model's fits, which can run anywhere once the model's
pieces have said what could be traded on each day.
"""

import hashlib
import itertools
import json
import time
from typing import Any, NamedTuple

from jaxcop.backtest.baselines.forecasters import FORECASTERS
from jaxcop.backtest.book import Book, Held, failure
from jaxcop.backtest.outlook import Holding, Market
from jaxcop.backtest.plan import Piece, Plan
from jaxcop.core.errors import collected
from jaxcop.data.checks import day_text

_NO_MARKET = "The model has no forecast here, so the baselines did not trade."
_NO_WEIGHTS = "The portfolio that it follows has no forecast here."


class Spell(NamedTuple):
    """`days` are the model's markets and holdings, and `held` the baseline's weights at first."""

    plan: Plan
    baseline: str
    piece: Piece
    days: list[dict[str, Any]]
    held: Held

    def name(self) -> str:
        """What its result is stored as. That changes if a resumed model gives it other days."""
        digest = hashlib.sha256(json.dumps([self.days, self.held]).encode()).hexdigest()
        return f"from {self.piece.first}, {self.baseline} {digest[:12]}"


def between_fits(plan: Plan) -> list[Piece]:
    """The pieces of each fit, joined."""
    groups = itertools.groupby(plan.pieces(), lambda piece: piece.trained)
    return [Piece(trained, trained, list(pieces)[-1].end) for trained, pieces in groups]


def _books(spell: Spell) -> dict[str, Book]:
    """Each strategy's book. Those with one objective and the same limits share one."""
    shared: dict[tuple[str, ...], Book] = {}
    books = {}
    for one in spell.plan.rivals:
        if one.baseline == spell.baseline:
            key = (one.name,) if one.follows else (str(one.rule), one.limits.model_dump_json())
            book = Book(spell.plan, one, spell.held.get(one.name))
            books[one.name] = shared.setdefault(key, book)
    return books


def _records(spell: Spell) -> dict[str, dict[str, Any]]:
    plan, baseline, piece, _, _ = spell
    forecaster = FORECASTERS[baseline](plan, piece.trained)
    books = _books(spell)
    days = {day["market"]["origin"] + 1: day for day in spell.days}
    for first in range(piece.first, piece.end, plan.settings.horizon):
        if day := days.get(first):
            market = Market(**day["market"])
            forecaster.move_to(market)
        for book in dict.fromkeys(books.values()):
            if day is None:
                book.refuse(first, _NO_MARKET)
            elif not book.strategy.follows:
                book.forecast(market, forecaster)
            elif book.strategy.against in day["held"]:
                book.held = Holding.of(day["held"][book.strategy.against])
                book.forecast(market, forecaster)
            else:
                book.refuse(first, _NO_WEIGHTS)
            book.settle(first, {})
    return {name: book.record() for name, book in books.items()}


def _run(spell: Spell) -> dict[str, Any]:
    began = time.perf_counter()
    found: dict[str, Any]
    with collected() as doubts:
        try:
            found = {"strategies": _records(spell)}
        except Exception as error:  # a baseline must not cost the model its results
            found = failure(error, spell.held)
    place = f"From {day_text(spell.plan.data.index[spell.piece.first])}, {spell.baseline}"
    return found | {
        "warnings": [f"{place}: {message}" for message in doubts],
        "seconds": {spell.baseline: time.perf_counter() - began},
    }


def run_spells(_: None, spells: list[Spell]) -> list[dict[str, Any]]:
    """Their results as plain values. They share no fit."""
    return [_run(spell) for spell in spells]
