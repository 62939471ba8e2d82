"""The cause of each warning, by which warnings are ordered and gathered.

A saved run keeps only a warning's words, so its cause is known by them.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple, Self

from jaxcop.core.errors import SeriesWarning, counted, listed

REJECTION = "leaves strong dependence in its residuals"
# The worst come first. These make figures wrong.
_WRONG = (
    REJECTION,
    "lost all its wealth",
    "failed, with no forecasts",
    "The units may",
    "unadjusted splits",
    "Jumps far beyond",
    "as returns of 0",
    "The update leaves out",
    "A chain never moved",
    "The chains disagree",
    "The chains are still drifting",
    "too few draws to check",
    r"\S+ \S+ did not (settle|converge)",
    "estimate is on a bound",
    "filter breaks down",
    "Near-duplicate series",
    "reached its limit",
    "The optimal portfolio holds",
)
# These leave figures rough, or say how a fault was handled. Any other cause comes before them.
_ROUGH = (
    "The effective sample size",
    r"\S+ draws ended in a divergence",
    "cut short at the longest length",
    "pressed against the end",
    "with the opposite sign",
    "too few days with a trade",
    "Left out until",
    "left the forecast",
    "too few returns of",
    "Stale prices",
    "The data leave out",
    "were clipped there",
    "No series moved",
)


class Cause(NamedTuple):
    """A kind of warning. The lower its `rank`, the more harm it does."""

    rank: int
    words: str


def cause_of(message: str) -> Cause:
    """Warnings of no listed cause are of one kind if they differ only in their numbers."""
    for first, patterns in ((0, _WRONG), (len(_WRONG) + 1, _ROUGH)):
        for rank, pattern in enumerate(patterns, first):
            if found := re.search(pattern, message):
                return Cause(rank, found[0])
    return Cause(len(_WRONG), re.sub(r"\d+", "", message))


def worst_first(messages: Iterable[str]) -> list[str]:
    """The distinct warnings, with those that make a figure wrong at their head."""
    return sorted(dict.fromkeys(map(str, messages)), key=lambda message: cause_of(message).rank)


class Said(NamedTuple):
    """A warning, where it was given, and the series that it is about.

    One with no `place` is about all the data.
    """

    place: str
    words: str
    series: tuple[str, ...] = ()

    @classmethod
    def at(cls, place: str, message: str) -> Self:
        """With the series that the message knows of."""
        return cls(
            place, str(message), message.series if isinstance(message, SeriesWarning) else ()
        )

    def __str__(self) -> str:
        return f"{self.place}: {self.words}" if self.place else self.words


def _with_repeats(first: Said, later: list[Said]) -> str:
    if not first.place:  # which already covers every window
        later = [one for one in later if set(one.series) - set(first.series)]
    places = list(dict.fromkeys(one.place for one in later if one.place != first.place))
    others = dict.fromkeys(name for one in later for name in one.series if name not in first.series)
    recurs = f" It recurs {counted(len(places), 'time')} ({listed(places, 3)})." if places else ""
    return f"{first}{recurs}" + (f" It also concerns {listed(others, 12)}." if others else "")


def gathered(said: Iterable[Said]) -> list[str]:
    """One warning for each cause: the first in full, and then where else it was given.

    Those about all the data are each kept, and so is a second at the first's place that names no
    series, such as one for the margins and one for the copula.
    """
    groups: list[list[Said]] = []
    by_cause: dict[Cause, list[Said]] = {}
    for one in dict.fromkeys(said):
        cause = cause_of(one.words)
        known = by_cause.get(cause)
        if one.place and known and (one.series or one.place != known[0].place):
            known.append(one)
        else:
            groups.append([one])
            by_cause[cause] = groups[-1]
    return [_with_repeats(first, later) for first, *later in groups]
