"""What the settings of margins and copulas have in common. This does not import JAX."""

import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, field_serializer, field_validator

from jaxcop.core.errors import InputError, suggest
from jaxcop.core.schema import Inference
from jaxcop.core.section import Section, as_names
from jaxcop.inference import priors

Names = Annotated[list[str], BeforeValidator(as_names)]
Fixed = float | list[float] | dict[str, float]


def by_label(key: str, given: Any, labels: Sequence[str]) -> np.ndarray:
    """A number, a list or a dict by label, as an array with NaN where it says nothing."""
    values = np.full(len(labels), np.nan)
    if isinstance(given, Mapping):
        for label, value in given.items():
            if label not in labels:
                raise InputError(f"{key} names {label!r}, which it lacks. {suggest(label, labels)}")
            values[labels.index(label)] = value
    elif given is not None:
        if np.ndim(given) and len(given) != len(labels):
            raise InputError(f"{key} has {len(given)} values for {len(labels)} entries.")
        values[:] = given
    return values


class Spec(Section):
    """The settings of a margin or a copula. `model` is its name in settings files."""

    model: ClassVar[str]
    meanings: ClassVar[Mapping[str, str]] = {}
    """A few plain words for each parameter, which plots and reports show beside its name."""

    def meaning(self, parameter: str) -> str:
        """Those words. A later lag, such as `alpha2`, has those of the first."""
        stem = re.sub(r"(?<=beta)_.*|\d+$", "", parameter)
        return self.meanings.get(parameter) or self.meanings.get(stem, "")

    @property
    def variant(self) -> str | None:
        """Which of the model's estimators and fits serves these settings, if not its usual one."""
        return None

    @property
    def allows_joint(self) -> bool:
        """Whether its estimator has a `problem` that a joint fit can sample."""
        return False

    def chain_load(self, inference: Inference) -> float:
        """A chain's work for each cell of the panel, in GAS gradients. It sets how many chains an
        accelerator runs: 0 leaves that to the model's other part, and infinity keeps four.
        """
        return 0

    @property
    def covariate_names(self) -> Sequence[str]:
        """The observed covariates that the model takes, in order."""
        return getattr(self, "covariates", ())

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain JSON values, with the model's name."""
        return {"model": self.model} | super().to_dict()


class Constrained(Spec):
    """Settings that may replace priors and fix values, by parameter name."""

    priors: dict[str, Any] = Field(default_factory=dict)
    fixed: dict[str, Fixed] = Field(default_factory=dict)

    @field_validator("fixed", mode="before")
    @classmethod
    def _plain_numbers(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        plain = {name: dict(v) if isinstance(v, pd.Series) else v for name, v in given.items()}
        return {name: v.tolist() if hasattr(v, "tolist") else v for name, v in plain.items()}

    @field_serializer("priors")
    def _priors_as_text(self, given: dict[str, Any]) -> dict[str, str]:
        return {name: priors.describe(prior) for name, prior in given.items()}

    def model_post_init(self, context: Any, /) -> None:
        """Refuse priors and fixed values of parameters that the model lacks."""
        for setting in ("priors", "fixed"):
            for name in getattr(self, setting):
                if name not in self.parameters:
                    raise ValueError(
                        f"{setting}.{name} is not a parameter of this model. "
                        + suggest(name, self.parameters)
                    )

    @property
    @abstractmethod
    def parameters(self) -> Sequence[str]:
        """The names of the model's parameters."""
