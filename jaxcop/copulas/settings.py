"""The settings that every copula has."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import field_validator

from jaxcop.core.errors import InputError, listed
from jaxcop.core.schema import Inference
from jaxcop.data.checks import default_names
from jaxcop.data.groups import read_groups
from jaxcop.inference.settings import Constrained


class Copula(Constrained):
    """The base class of a copula's settings.

    A subclass sets the class attributes `model`, its name in settings files, and `methods`, the
    inference methods that apply with the default first. It also defines the property `parameters`,
    the names of its parameters. Any field that it adds becomes a keyword, and is saved with a run.

    Parameters
    ----------
    family : str
        The copula's family. A subclass narrows the choices and gives a default.
    groups : dict, pandas.Series, list, path or "auto", optional
        Each series' group: a mapping by name, a list in column order, the path of a groups file, or
        `"auto"` to learn the groups from the data.
    priors : dict, optional
        Priors that replace the defaults, by parameter name. Each is a NumPyro distribution or its
        text, such as `"Beta(40, 2)"`, and is cut off at the parameter's limits.
    fixed : dict, optional
        Parameters to hold, by name. Each value is a number, a list, or a dict by label for only
        some entries.
    """

    section = "copula"
    methods: ClassVar[tuple[str, ...]]
    """The inference methods that apply, the default first."""

    kept: ClassVar[int] = 200
    """How many draws keep their latent paths, unless `inference.kept` says."""

    family: str
    groups: dict[str, str] | list[str] | Literal["auto"] | None = None

    @field_validator("groups", mode="before")
    @classmethod
    def as_groups(cls, given: Any) -> Any:
        """Groups in any of their forms, as a dict or a list of text."""
        if isinstance(given, str | os.PathLike):
            return given if given == "auto" else read_groups(given)
        if isinstance(given, pd.DataFrame) and given.shape[1] in (1, 2):
            given = (given.set_index(given.columns[0]) if given.shape[1] == 2 else given).iloc[:, 0]
        if isinstance(given, Mapping | pd.Series):
            return {str(name): str(group) for name, group in given.items() if not pd.isna(group)}
        return [str(group) for group in given] if np.ndim(given) == 1 else given

    @property
    def observed_factors(self) -> Sequence[str]:
        """The series that are risk factors, which portfolios leave out by default."""
        return ()

    @property
    def residual_advice(self) -> str | None:
        """What to try if a fit leaves dependence in its residuals. None skips that check."""
        return None

    @property
    def learns(self) -> bool:
        """Whether a fit searches for a graph."""
        return False

    def unlearnt(self) -> Self:
        """These settings without the graph that they give, so that a fit learns it."""
        raise InputError(f"study.learn_graph needs a graph, and the {self.model} copula has none.")

    def for_refits(self) -> Self:
        """These settings without any work that leaves the estimates as they are."""
        return self

    def provisional(self, names: Sequence[str]) -> Self:
        """These settings with stand-ins for groups that are yet to be learnt."""
        if self.groups != "auto":
            return self
        if any(not isinstance(value, float | int) for value in self.fixed.values()):
            raise InputError(
                "Learnt groups are not known in advance, so copula.fixed takes one number a "
                "parameter."
            )
        return self.replace(groups=[str(i % max(2, len(names) // 8)) for i in range(len(names))])

    def series_names(self, count: int) -> list[str]:
        """The names of a simulated panel's series."""
        return list(self.groups)[:count] if isinstance(self.groups, dict) else default_names(count)

    def chain_load(self, inference: Inference) -> float:
        """A sampler keeps to four chains, unless its model says how heavy they are."""
        return 0 if inference.method in ("mle", "variational") else np.inf

    def method(self, inference: Inference, series: int) -> str:
        """The inference method to use."""
        asked = inference.method
        if asked is not None and asked not in self.methods:
            raise InputError(
                f"inference.method = {asked!r} does not apply to the {self.model} copula, "
                f"which has {listed(self.methods)}."
            )
        return asked or self.methods[0]
