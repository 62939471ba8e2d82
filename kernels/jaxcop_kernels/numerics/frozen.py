"""The base of the recursions' coefficients."""

import dataclasses
from typing import Any, Self

import equinox as eqx


class Frozen(eqx.Module):
    """A frozen pytree with named fields."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields replaced."""
        return dataclasses.replace(self, **changes)

    def by_name(self) -> dict[str, Any]:
        """The fields, in order."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
