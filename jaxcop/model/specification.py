"""What a model is before it is fitted, and whether it suits some data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas.registry import COPULAS
from jaxcop.copulas.settings import Copula
from jaxcop.core import presets
from jaxcop.core.errors import InputError, shown
from jaxcop.core.schema import Inference
from jaxcop.core.section import as_names
from jaxcop.data import schedule
from jaxcop.data.covariates import Source, as_table, select
from jaxcop.data.groups import assign_groups
from jaxcop.margins.registry import MARGINS
from jaxcop.margins.settings import Margin
from jaxcop.risk.simulator import signs


def _stamped_apart(first: pd.Index, second: pd.Index) -> bool:
    """Whether two sets of days share no stamp, as when they are of different hours or zones."""
    return schedule.is_dated(first) and schedule.is_dated(second) and not second.isin(first).any()


def covariate_rows(table: pd.DataFrame, days: pd.Index) -> pd.DataFrame:
    """A table's rows for these days: by their stamps, or failing that by their dates."""
    if not _stamped_apart(table.index, days):
        return table.reindex(days)
    return table.set_axis(schedule.dates(table.index)).reindex(schedule.dates(days)).set_axis(days)


class _Unnamed:
    """Stands for a part of the model that the user has not named."""

    def __repr__(self) -> str:
        return "default"


_UNNAMED: Any = _Unnamed()


def _default_copula() -> Copula:
    return COPULAS.settings(presets.section(presets.DEFAULT, "copula"))


@dataclass(frozen=True)
class Specification:
    """Margins, or None for data that are uniforms; a copula; and the series that enter it as 1 -
    u.
    """

    margins: Margin | None = _UNNAMED
    copula: Copula = _UNNAMED
    flip: Sequence[str] = ()
    preset_name: str | None = field(default=None, kw_only=True)
    """The preset whose `backtest` settings apply where a call gives none."""

    def __post_init__(self) -> None:
        presets.settings(self.preset_name)
        if self.margins is _UNNAMED:
            usual = presets.section(presets.DEFAULT if self.copula is _UNNAMED else None, "margins")
            object.__setattr__(self, "margins", MARGINS.settings(usual))
        if self.copula is _UNNAMED:
            object.__setattr__(self, "copula", _default_copula())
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


@contextmanager
def pointing_to_gas(model: Specification) -> Iterator[None]:
    """If the default copula refuses what is asked in here, say how to get the GAS copula."""
    try:
        yield
    except InputError as error:
        if model.copula.replace(groups=None) != _default_copula():
            raise
        raise InputError(f"{error} {presets.HOW_TO_GET_GAS}") from None


def suited_to(model: Specification, frame: pd.DataFrame) -> Specification:
    """The model without its margins, if the data are uniforms."""
    return replace(model, margins=None) if frame.attrs.get("kind") == "uniforms" else model


def meaning(model: Specification, parameter: str) -> str:
    """A few plain words for a parameter such as `copula.a`, if its model has any."""
    section, _, name = parameter.partition(".")
    return getattr(model, section).meaning(name)


def margins_of(model: Specification, names: Sequence[str]) -> Margin | None:
    """The model's margins, told the series' groups in the copula."""
    if model.margins is None or model.copula.groups in (None, "auto"):
        return model.margins
    labels, group = assign_groups(model.copula.groups, names)
    return model.margins.grouped({name: labels[g] for name, g in zip(names, group, strict=True)})


def restricted(model: Specification, names: Sequence[str], kept: Sequence[str]) -> Specification:
    """The model of the series `names`, for a fit that has only those `kept`."""
    copula = model.copula
    margins = margins_of(model, names) if len(kept) < len(names) else None
    if isinstance(copula.groups, list):
        copula = copula.replace(groups=dict(zip(names, copula.groups, strict=True)))
    return replace(
        model,
        margins=margins.restricted(names, kept) if margins else model.margins,
        copula=copula,
        flip=[name for name in model.flip if name in kept or name not in names],
    )


def checked(model: Specification, names: Sequence[str], inference: Inference) -> Inference:
    """Refuse settings that do not fit these series or each other, and settle the method."""
    signs(names, model.flip)
    COPULAS.estimator(model.copula.provisional(names)).check(names)
    with pointing_to_gas(model):
        inference = inference.replace(method=model.copula.method(inference, len(names)))
    if inference.joint and model.copula.groups == "auto":
        raise InputError("inference.joint cannot learn groups, and the dcc copula needs none.")
    if inference.joint and not (
        model.margins and model.margins.allows_joint and model.copula.allows_joint
    ):
        raise InputError(
            "inference.joint needs the dcc copula, and GARCH-family margins that are neither "
            "empirical nor evt."
        )
    if inference.log_likelihood and inference.method == "mle":
        raise InputError(
            "inference.log_likelihood needs posterior draws, and this copula is fitted by maximum "
            "likelihood. Use log_score, or an inference.method that samples."
        )
    return inference


def covariate_values(
    model: Specification, panel: pd.DataFrame, given: Source | None
) -> dict[str, np.ndarray]:
    """The (days, covariates, series) values that the `margins` and the `copula` take."""
    table = as_table(given)
    parts = {"margins": model.margins, "copula": model.copula}
    wanted = {part: spec.covariate_names if spec else () for part, spec in parts.items()}
    if table is not None and not any(wanted.values()):
        raise InputError(
            "Covariates were given, but neither margins.covariates nor copula.covariates names one."
        )
    table = None if table is None else covariate_rows(table, panel.index)
    return {part: select(table, names, panel) for part, names in wanted.items()}
