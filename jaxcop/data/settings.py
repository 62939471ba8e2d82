"""The `data` section of the settings."""

import codecs
import datetime
import zoneinfo
from collections.abc import Iterable
from typing import Literal

from pydantic import Field, field_validator

from jaxcop.core.section import Section, as_names

Kind = Literal["auto", "prices", "returns", "log-returns", "uniforms"]


class DataSettings(Section):
    """What a file holds, how it is written, and which part of it to use. None means detect it."""

    section = "data"

    kind: Kind = "auto"
    percent: bool | None = None
    start: datetime.date | None = None
    end: datetime.date | None = None
    columns: list[str] | None = None
    groups: str | None = None
    covariates: str | None = None
    flip: list[str] = Field(default_factory=list)

    encoding: str | None = None
    separator: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    """`dmy`, `mdy`, `ymd`, `datenum`, or a `strptime` format."""
    timezone: str | None = None
    """The zone whose calendar gives time stamps their trading date."""
    missing: list[str] = Field(default_factory=list)
    """More marks of a missing value."""
    duplicates: Literal["refuse", "first", "last"] = "refuse"
    """What to do when a series has different values on one date."""
    value: str | None = None
    """The column or field to read, where a file has several for each series."""
    name: str | None = None
    """The column that says which series each row of a long table belongs to."""
    sheet: str | None = None

    def wanted(self, names: Iterable[str]) -> list[bool]:
        """Whether `columns` may select each series, whose name can differ in letter case."""
        folded = {name.casefold() for name in self.columns or ()}
        return [not folded or name.casefold() in folded for name in names]

    @field_validator("columns", "flip", "missing", mode="before")
    @classmethod
    def _as_names(cls, given: object) -> list[str] | None:
        return as_names(given)

    @field_validator("value", "name", "sheet", "groups", "separator", mode="before")
    @classmethod
    def _as_text(cls, given: object) -> str | None:
        return (
            None
            if given is None
            else {"tab": "\t", "\\t": "\t", "space": " "}.get(str(given), str(given))
        )

    @field_validator("start", "end", mode="before")
    @classmethod
    def _no_bare_number(cls, given: object) -> object:
        if isinstance(given, int | float) or (isinstance(given, str) and given.isdigit()):
            raise ValueError(f"write a whole date such as 2015-01-31, not {given}.")
        return given

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, given: str | None) -> str | None:
        try:
            "a".encode(given or "utf-8")
        except LookupError:
            raise ValueError(
                f"{given!r} is not an encoding. Examples: utf-8, cp1252, shift_jis."
            ) from None
        return given and codecs.lookup(given).name

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, given: str | None) -> str | None:
        if given is not None and given not in zoneinfo.available_timezones():
            raise ValueError(f"{given!r} is not a time zone. Examples: UTC, America/New_York.")
        return given

    @field_validator("date_format")
    @classmethod
    def _known_format(cls, given: str | None) -> str | None:
        if given is not None and "%" not in given and given not in ("dmy", "mdy", "ymd", "datenum"):
            raise ValueError(
                f"{given!r} is not dmy, mdy, ymd, datenum or a format such as '%d/%m/%Y'."
            )
        return given
