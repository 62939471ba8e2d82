"""The base of every settings section, and the sections that belong to no model."""

from collections.abc import Iterable
from typing import Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from jaxcop.errors import InputError, suggest


def as_names(given: Any) -> Any:
    """A list of names from a list, one name, or names with commas between them."""
    if isinstance(given, str):
        return [name.strip() for name in given.strip("[]").split(",")]
    if isinstance(given, int | float):
        return [str(given)]
    return [str(name) for name in given] if isinstance(given, Iterable) else given


class Section(BaseModel):
    """Immutable, checked settings. One class serves Python, TOML files and `--set`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    section: ClassVar[str]

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            problems = {problem["loc"][:1]: problem for problem in reversed(error.errors())}
            raise InputError(" ".join(map(self._explain, problems.values()))) from None

    @classmethod
    def _explain(cls, problem: Any) -> str:
        key = ".".join([cls.section, *map(str, problem["loc"][:1])])
        if problem["type"] == "extra_forbidden":
            known = [f"{cls.section}.{name}" for name in cls.model_fields]
            return f"Unknown setting {key}. {suggest(key, known)}"
        if problem["type"] == "value_error":
            cause = problem["ctx"]["error"]
            if isinstance(cause, InputError):
                return str(cause)
            return f"{key}: {cause}" if problem["loc"] else f"{key}.{cause}"
        return f"{key} = {problem['input']!r}: {problem['msg'].replace('Input', 'it')}."

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed, checked like a new one."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**given | changes)

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain JSON values."""
        return self.model_dump(mode="json")


class Inference(Section):
    """How the posterior is explored. A setting left as None takes the model's default."""

    section = "inference"

    method: Literal["nuts", "gibbs", "particle-gibbs", "ram", "mle"] | None = None
    joint: bool = False
    """Whether margins and copula are sampled as one posterior."""
    chains: int = Field(4, ge=1, le=1024)
    warmup: int | None = Field(None, ge=0, le=10_000_000)
    draws: int | None = Field(None, ge=1, le=10_000_000)
    seed: int = Field(0, ge=0, lt=2**32)
    precision: Literal["float64", "float32"] = "float64"
    target_acceptance: float = Field(0.8, gt=0.3, lt=1)
    kept: int | None = Field(None, ge=1, le=100_000)
    """How many draws keep their latent paths. Bands, updates and forecasts use these."""


class Simulation(Section):
    """The size of a simulated panel, and true values that replace the model's typical ones."""

    section = "simulate"

    days: int = Field(1000, ge=1, le=100_000)
    series: int = Field(20, ge=2, le=5000)
    groups: int = Field(1, ge=1, le=5000)
    parameters: dict[str, float | list[float] | dict[str, float]] = Field(default_factory=dict)
