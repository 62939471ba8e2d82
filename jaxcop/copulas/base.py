"""The interface that every copula meets.

Uniforms travel as normal scores Phi^-1(u): (days, series) arrays with NaN where missing.
"""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field, field_serializer, field_validator

from jaxcop import priors
from jaxcop.component import Arrays, Fitted, Spec
from jaxcop.data.checks import default_names
from jaxcop.data.groups import assign_groups, read_groups
from jaxcop.errors import InputError, listed, suggest

if TYPE_CHECKING:
    from jax import Array

    from jaxcop.bounded import Bounded
    from jaxcop.copulas.graphical.network import Network
    from jaxcop.estimates import Estimates
    from jaxcop.job import Job
    from jaxcop.schema import Inference

Fixed = float | list[float] | dict[str, float]


class Copula(Spec):
    """The settings of a copula.

    `groups` maps series to groups: a dict, a pandas Series, a list in column order, the path of
    a groups file, or `"auto"` to learn them. `priors` replaces priors by parameter name, each with a NumPyro distribution or
    its text. `fixed` holds parameters at a number, a list, or a dict by label for only some.
    """

    section = "copula"
    methods: ClassVar[tuple[str, ...]]
    """The inference methods that apply, the default first."""

    kept: ClassVar[int] = 200
    """How many draws keep their latent paths, unless `inference.kept` says."""

    family: str
    groups: dict[str, str] | list[str] | Literal["auto"] | None = None
    priors: dict[str, Any] = Field(default_factory=dict)
    fixed: dict[str, Fixed] = Field(default_factory=dict)

    @field_validator("groups", mode="before")
    @classmethod
    def _groups_as_text(cls, given: Any) -> Any:
        if isinstance(given, str | os.PathLike):
            return given if given == "auto" else read_groups(given)
        if isinstance(given, pd.DataFrame) and given.shape[1] in (1, 2):
            given = (given.set_index(given.columns[0]) if given.shape[1] == 2 else given).iloc[:, 0]
        if isinstance(given, Mapping | pd.Series):
            return {str(name): str(group) for name, group in given.items() if not pd.isna(group)}
        return [str(group) for group in given] if np.ndim(given) == 1 else given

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
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""

    @property
    def observed_factors(self) -> Sequence[str]:
        """The series that are risk factors, which portfolios leave out by default."""
        return ()

    @property
    def remedy(self) -> str | None:
        """What to try if a fit leaves dependence in its residuals. None skips that check."""
        return None

    def provisional(self, names: Sequence[str]) -> Self:
        """These settings with stand-ins for groups that are yet to be learnt."""
        if self.groups != "auto":
            return self
        if any(not isinstance(value, float | int) for value in self.fixed.values()):
            raise InputError(
                "Learnt groups are not known in advance, so copula.fixed takes one number a parameter."
            )
        return self.replace(groups=[str(i % max(2, len(names) // 8)) for i in range(len(names))])

    def series_names(self, count: int) -> list[str]:
        """The names of a simulated panel's series."""
        return list(self.groups)[:count] if isinstance(self.groups, dict) else default_names(count)

    def method(self, inference: Inference, series: int) -> str:
        """The inference method to use."""
        asked = inference.method
        if asked is not None and asked not in self.methods:
            raise InputError(
                f"inference.method = {asked!r} does not apply to the {self.model} copula, "
                f"which has {listed(self.methods)}."
            )
        return asked or self.methods[0]

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        assign_groups(self.groups, names)

    def typical_values(
        self,
        parameters: Mapping[str, Bounded],
        ends: Mapping[str, tuple[float, float]],
        given: Mapping[str, Any],
        limits: Callable[[str], tuple[float, float]],
    ) -> Arrays:
        """True values for a simulation: those given, else those fixed, else evenly spread between `ends`."""
        typical = {
            name: np.where(p.is_free, np.linspace(*ends[name], len(p.low)), p.fixed)
            for name, p in parameters.items()
        }
        values = self.true_values(typical, given)
        self.require_within(values, limits)
        return values

    @staticmethod
    def require_within(values: Arrays, limits: Callable[[str], tuple[float, float]]) -> None:
        """Refuse true values that the model cannot take."""
        for name, value in values.items():
            low, high = limits(name)
            if ((value < low) | (value > high)).any():
                raise InputError(f"copula.{name} must lie from {low:g} to {high:g}.")

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """Roughly the most bytes that a fit will hold at once."""
        series, groups = len(names), len(assign_groups(self.groups, names)[0])
        panel, latent = days * series * (50 + 4 * inference.chains), days * (1 + groups)
        draws = 8 * inference.chains * (inference.draws or 1000) * (series + 4 * groups)
        return 2**30 + 8.0 * (
            panel + draws + latent * (2 * (inference.kept or self.kept) + 70 * inference.chains)
        )

    def check_covariates(self, returns: np.ndarray, covariates: np.ndarray) -> None:
        """Optional: refuse (days, covariates, series) values before the margins are fitted."""

    def compile_ahead(self, days: int, names: Sequence[str], inference: Inference) -> None:
        """Optional: compile what `fit` will need. It runs in another thread while the margins are fitted."""

    @abstractmethod
    def fit(
        self, scores: np.ndarray, names: Sequence[str], job: Job, covariates: np.ndarray
    ) -> tuple[CopulaFit[Any], Estimates]:
        """Estimate the copula. `covariates` is (days, covariates, series), and empty if it names none."""

    @abstractmethod
    def restore(self, names: Sequence[str], arrays: Arrays) -> CopulaFit[Any]:
        """The fit that was saved as `arrays`."""

    @abstractmethod
    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[CopulaFit[Any], pd.DataFrame]:
        """The model at known parameters, to simulate from, and the table of those parameters."""


def days_seen(scores: np.ndarray) -> int:
    """The sample size. A backtest puts empty rows before a short window, and they do not count."""
    return int(np.count_nonzero(~np.isnan(scores).all(1)))


def information_criteria(log_likelihood: float, parameters: float, days: float) -> dict[str, float]:
    """What `criteria` gives for a full likelihood at a point estimate."""
    return {
        "log_likelihood": log_likelihood,
        "parameters": parameters,
        "aic": 2 * parameters - 2 * log_likelihood,
        "bic": parameters * np.log(days) - 2 * log_likelihood,
    }


C = TypeVar("C", bound=Copula)


class CopulaFit(Fitted[C]):
    """A fitted copula, at the end of the days that it has seen.

    Paths are (draws, days) arrays. They are between two sets of series, given as column numbers,
    and are taken at the mean correlation of the distinct pairs with one series from each.
    """

    composite: ClassVar[bool] = False
    """Whether `advance` gives the mean of pairs' log densities, in place of the full one."""

    @abstractmethod
    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Filter new days from row `day` on, and give each one's predictive log density.

        After `rewind`, `covariates` is None: the fit has seen those days' already.
        """

    @abstractmethod
    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""

    @abstractmethod
    def simulate(self, key: Array, draw: int, paths: int, days: int) -> Array:
        """Future normal scores (days, paths, series) under one posterior draw."""

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> Any:
        """`simulate` for each key and draw, stacked. Accelerators call this, so make it one program."""
        each = zip(keys, draws, strict=True)
        return np.stack([self.simulate(key, draw, paths, days) for key, draw in each])

    def path_bytes(self, days: int) -> int:
        """Roughly what one simulated path takes on the device, with its margins."""
        return 100 * days * len(self.names)

    @abstractmethod
    def correlation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The path of the copula's correlation parameter."""

    @abstractmethod
    def kendall_tau(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The path of Kendall's tau."""

    @abstractmethod
    def tail_dependence(self, left: np.ndarray, right: np.ndarray, quantile: float) -> np.ndarray:
        """The lower and upper paths, stacked, of P(one is in its tail | the other is)."""

    @abstractmethod
    def criteria(self) -> dict[str, float]:
        """The log-likelihood, the number of parameters and the information criteria."""

    def loadings(self, series: np.ndarray, factor: int) -> np.ndarray:
        """The (draws, days, series) correlations with one factor, in a factor model."""
        raise InputError(f"The {self.spec.model} copula has no factor loadings.")

    def market(self) -> int | None:
        """The column of the market factor, or None if that is latent."""
        raise InputError(f"The {self.spec.model} copula has no market factor. Name a series.")

    def simulate_given(
        self, key: Array, draw: int, column: int | None, scores: np.ndarray
    ) -> Array:
        """The next day's (paths, series) scores, where one series' (or the latent market factor's) are `scores`."""
        raise InputError(
            f"The {self.spec.model} copula has no stress tests. The factor, dcc and graphical copulas have."
        )

    def network(self) -> Network:
        """The graph of the observed factors, in a model that has one."""
        raise InputError(
            f"The {self.spec.model} copula has no network. Use copula.model=graphical."
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """Optional: tables of the model's own, by title, for the command line and the report."""
        return {}
