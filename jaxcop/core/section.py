"""What every section of the settings is built on."""

import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, ParamSpec, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    ValidationError,
)
from pydantic_core import ErrorDetails

from jaxcop.core.errors import InputError, shown, suggest

Values = dict[str, Any]
"""Settings by name, before they are checked or as JSON."""
P = ParamSpec("P")
R = TypeVar("R")


def as_names(given: object) -> Any:
    """A list of names from a list, one name, or names with commas between them."""
    if isinstance(given, str):
        return [name.strip() for name in given.strip("[]").split(",")]
    if isinstance(given, numbers.Real):
        return [str(given)]
    return [str(name) for name in given] if isinstance(given, Iterable) else given


def _with_text_keys(given: object) -> object:
    """A table, and any table within it, as a dict whose keys are text, as names are."""
    if not hasattr(given, "items"):
        return given
    named = {str(name): _with_text_keys(value) for name, value in given.items()}
    if len(named) < len(names := [str(name) for name, _ in given.items()]):
        raise InputError(f"A setting names {max(names, key=names.count)!r} twice.")
    return named


def explains_keywords(
    explain: Callable[[str], str],
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function refuse an unknown keyword as a settings file would, in the words of
    `explain`.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        known = inspect.signature(function).parameters

        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> R:
            if unknown := [name for name in kwargs if name not in known]:
                raise InputError(" ".join(map(explain, unknown)))
            return function(*args, **kwargs)

        return checked

    return decorate


class Section(BaseModel):
    """Immutable, checked settings. One class serves Python, TOML files and `--set`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    section: ClassVar[str]

    def __init__(self, /, **values: object) -> None:
        values = {
            key: _with_text_keys(value) if isinstance(value, Mapping) else value
            for key, value in values.items()
        }
        try:
            super().__init__(**values)
        except ValidationError as error:
            problems = {problem["loc"][:1]: problem for problem in reversed(error.errors())}
            raise InputError(" ".join(map(self._explain, problems.values()))) from None

    @classmethod
    def unknown(cls, name: str) -> str:
        """What to say of a name that is not one of the settings."""
        key = f"{cls.section}.{name}"
        known = [f"{cls.section}.{field}" for field in cls.model_fields]
        return f"Unknown setting {key}. {suggest(key, known)}"

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Values:
        """Those of a function's arguments that are these settings."""
        return {name: arguments[name] for name in cls.model_fields if name in arguments}

    @classmethod
    def _explain(cls, problem: ErrorDetails) -> str:
        key = ".".join([cls.section, *map(str, problem["loc"][:1])])
        if problem["type"] == "extra_forbidden":
            return cls.unknown(str(problem["loc"][0]))
        if problem["type"] == "value_error":
            cause = problem["ctx"]["error"]
            if isinstance(cause, InputError):
                return str(cause)
            return f"{key}: {cause}" if problem["loc"] else f"{key}.{cause}"
        return f"{key} = {shown(problem['input'])}: {problem['msg'].replace('Input', 'it')}."

    def replace(self, **changes: object) -> Self:
        """A copy with some settings changed, checked like a new one."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**given | changes)

    def to_dict(self) -> Values:
        """The settings as plain JSON values."""
        return self.model_dump(mode="json")
