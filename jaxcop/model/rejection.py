"""The warning that the residual check has rejected a copula, which comes before all others."""

from collections.abc import Iterable

FINDING = "leaves strong dependence in its residuals"
"""The words by which it is known, in saved runs too."""


def among(warnings: Iterable[str]) -> list[str]:
    """The rejection, if these warnings hold one."""
    return [message for message in warnings if FINDING in message]


def first(warnings: Iterable[str]) -> list[str]:
    """The same warnings, with any rejection at their head."""
    return sorted(warnings, key=lambda message: FINDING not in message)
