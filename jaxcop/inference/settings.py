"""What the settings of margins and copulas have in common. This does not import JAX."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator

from jaxcop.core.section import Section, as_names

Names = Annotated[list[str], BeforeValidator(as_names)]


class Spec(Section):
    """The settings of a margin or a copula. `model` is its name in settings files."""

    model: ClassVar[str]

    @property
    def variant(self) -> str | None:
        """Which of the model's estimators and fits serves these settings, if not its usual one."""
        return None

    @property
    def allows_joint(self) -> bool:
        """Whether its estimator has a `problem` that a joint fit can sample."""
        return False

    @property
    def covariate_names(self) -> Sequence[str]:
        """The observed covariates that the model takes, in order."""
        return getattr(self, "covariates", ())

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain JSON values, with the model's name."""
        return {"model": self.model} | super().to_dict()
