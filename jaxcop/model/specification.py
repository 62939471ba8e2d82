"""What a model is before it is fitted, and whether it suits some data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas import GasFactor
from jaxcop.copulas.registry import COPULAS
from jaxcop.copulas.settings import Copula
from jaxcop.core import presets
from jaxcop.core.errors import InputError, shown
from jaxcop.core.schema import Inference
from jaxcop.core.section import as_names
from jaxcop.data import schedule
from jaxcop.data.covariates import as_table, select
from jaxcop.margins import Garch
from jaxcop.margins.settings import Margin
from jaxcop.risk.simulator import signs


def _stamped_apart(first: pd.Index, second: pd.Index) -> bool:
    """Whether two sets of days share no stamp, as when they are of different hours or zones."""
    return schedule.is_dated(first) and schedule.is_dated(second) and not second.isin(first).any()


@dataclass(frozen=True)
class Specification:
    """Margins, or None for data that are uniforms; a copula; and the series that enter it as 1 -
    u.
    """

    margins: Margin | None = field(default_factory=Garch)
    copula: Copula = field(default_factory=GasFactor)
    flip: Sequence[str] = ()
    preset_name: str | None = field(default=None, kw_only=True)
    """The preset whose `portfolio` and `backtest` settings apply where a call gives none."""

    def __post_init__(self) -> None:
        presets.settings(self.preset_name)
        if not isinstance(self.margins, Margin | None):
            raise InputError(
                f"margins must be like jaxcop.margins.Garch(), not {shown(self.margins)}."
            )
        if not isinstance(self.copula, Copula):
            raise InputError(
                f"copula must be like jaxcop.copulas.GasFactor(), not {shown(self.copula)}."
            )
        object.__setattr__(
            self, "flip", (self.flip,) if isinstance(self.flip, str) else tuple(as_names(self.flip))
        )


def suited_to(model: Specification, frame: pd.DataFrame) -> Specification:
    """The model without its margins, if the data are uniforms."""
    return replace(model, margins=None) if frame.attrs.get("kind") == "uniforms" else model


def checked(model: Specification, names: Sequence[str], inference: Inference) -> Inference:
    """Refuse settings that do not fit these series or each other, and settle the method."""
    signs(names, model.flip)
    COPULAS.estimator(model.copula.provisional(names)).check(names)
    inference = inference.replace(method=model.copula.method(inference, len(names)))
    if inference.joint and model.copula.groups == "auto":
        raise InputError("inference.joint cannot learn groups, and the dcc copula needs none.")
    if inference.joint and not (
        model.margins and model.margins.allows_joint and model.copula.allows_joint
    ):
        raise InputError(
            "inference.joint needs the dcc copula, and GARCH-family margins that are not empirical."
        )
    return inference


def covariate_values(
    model: Specification, panel: pd.DataFrame, given: Any
) -> dict[str, np.ndarray]:
    """The (days, covariates, series) values that the `margins` and the `copula` take."""
    table = as_table(given)
    parts = {"margins": model.margins, "copula": model.copula}
    wanted = {part: spec.covariate_names if spec else () for part, spec in parts.items()}
    if table is not None and not any(wanted.values()):
        raise InputError(
            "Covariates were given, but neither margins.covariates nor copula.covariates names one."
        )
    if table is not None and _stamped_apart(table.index, panel.index):
        table = table.set_axis(schedule.dates(table.index))
        panel = panel.set_axis(schedule.dates(panel.index))
    return {part: select(table, names, panel) for part, names in wanted.items()}
