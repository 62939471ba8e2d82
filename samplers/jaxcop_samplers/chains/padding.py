"""Bringing samplers' states to one shape, so that their fits can share a batch."""

from typing import Protocol, Self, TypeVar, runtime_checkable

T = TypeVar("T")


@runtime_checkable
class Padded(Protocol):
    """The stacked states of a sampler, with a part whose length differs from fit to fit."""

    def length(self) -> int:
        """The length of that part."""

    def resized(self, size: int) -> Self:
        """The same with that part cut or filled to `size`. Filling leaves every draw as it was."""


def length(state: object) -> int:
    """`Padded.length`, which is 0 for any other state."""
    return state.length() if isinstance(state, Padded) else 0


def resized(state: T, size: int) -> T:
    """`Padded.resized`, which leaves any other state as it is."""
    return state.resized(size) if isinstance(state, Padded) and size != state.length() else state
