"""The settings that every margin has."""

from __future__ import annotations

from abc import abstractmethod

from jaxcop.inference.settings import Spec


class Margin(Spec):
    """The settings of a margin."""

    section = "margins"

    @property
    @abstractmethod
    def fewest_days(self) -> int:
        """The fewest observations that a series needs."""
