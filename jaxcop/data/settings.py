"""The `data` section of the settings."""

import datetime
from typing import Any, Literal

from pydantic import field_validator

from jaxcop.schema import Section

Kind = Literal["auto", "prices", "returns", "log-returns", "uniforms"]


class DataSettings(Section):
    """What a file holds, and which part of it to use."""

    section = "data"

    kind: Kind = "auto"
    percent: bool | None = None
    start: datetime.date | None = None
    end: datetime.date | None = None
    columns: list[str] | None = None
    groups: str | None = None
    flip: list[str] = []

    @field_validator("columns", "flip", mode="before")
    @classmethod
    def _as_names(cls, given: Any) -> Any:
        if isinstance(given, str):
            return [name.strip() for name in given.strip("[]").split(",")]
        if isinstance(given, int | float):
            return [str(given)]
        return None if given is None else [str(name) for name in given]
