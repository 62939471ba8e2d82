"""The warning that the residual check has rejected a copula."""

from collections.abc import Iterable

from jaxcop.core.causes import REJECTION


def among(warnings: Iterable[str]) -> list[str]:
    """The rejection, if these warnings hold one."""
    return [message for message in warnings if REJECTION in message]
