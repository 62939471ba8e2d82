"""The design of a study: its truth, its grid of cells, its estimators and its statistics."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from jaxcop.copulas.registry import COPULAS
from jaxcop.core.errors import InputError, shown
from jaxcop.core.schema import Inference, Level, Replications, Simulation
from jaxcop.core.section import Values
from jaxcop.margins.registry import MARGINS
from jaxcop.model.fitted import FittedModel
from jaxcop.model.simulation import panel_size
from jaxcop.model.specification import Specification
from jaxcop.runs.provenance import settings_of
from jaxcop.runs.studies import RESERVED
from jaxcop.storage.manifest import Manifest

Cell = Mapping[str, Level]
"""A value for each key of the grid."""
Figures: TypeAlias = float | Mapping[str, float] | pd.Series
TruthFunction = Callable[..., ArrayLike | tuple[ArrayLike, Mapping[str, float] | pd.DataFrame]]
GivenEstimator = Specification | tuple[Specification, Mapping[str, object]]
_SIZES = ("days", "series")


class Estimator(NamedTuple):
    """A model to fit, and how."""

    model: Specification
    inference: Inference


class Statistic(NamedTuple):
    """A user's function, and what makes its argument of a fitted model."""

    function: Callable[..., Figures]
    argument: Callable[[FittedModel], FittedModel]


def labels_of(cell: Cell, estimator: str) -> dict[str, Level]:
    """The first columns of an estimator's rows in a cell."""
    return {**cell, "estimator": estimator} if estimator else dict(cell)


def _name_of(function: object) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{getattr(named, '__qualname__', '')}"


@dataclass(frozen=True)
class Design:
    """What every replication shares. `at` narrows it to one cell."""

    model: Specification
    days: int
    series: int | Sequence[str]
    parameters: Mapping[str, object]
    inference: Inference
    settings: Replications
    from_prior: bool = False
    function: TruthFunction | None = None
    """What simulates the panels, if the model does not."""
    named: Mapping[str, Estimator] = field(default_factory=dict)
    statistics: Mapping[str, Statistic] = field(default_factory=dict)
    cell: Cell = field(default_factory=dict)

    def __post_init__(self) -> None:
        functions = {f"statistics[{name!r}]": one.function for name, one in self.statistics.items()}
        for name, one in (functions | ({"truth": self.function} if self.function else {})).items():
            if not callable(one):
                raise InputError(f"{name} must be a function, not {shown(one)}.")
        if self.function and (self.parameters or self.from_prior or self.settings.accuracy):
            raise InputError(
                "A truth that is a function takes no parameters, and has no forecast to measure "
                "accuracy against. Let it return its true values beside the panel."
            )
        for key in self.settings.grid:
            if key in RESERVED:
                raise InputError(f"study.grid.{key} has the name of a column. Choose another.")
            if not (key in _SIZES or self.function or ("." in key and not self.from_prior)):
                other = "" if self.from_prior else ", or a parameter such as copula.nu"
                raise InputError(f"study.grid cannot vary {key!r}. It takes days or series{other}.")
        if "series" in self.settings.grid and isinstance(self.series, Sequence):
            raise InputError(
                "study.grid varies the number of series, so they can have no list of names, and no "
                "simulate.groups. Give copula.groups by name: each cell takes the first of those."
            )

    @cached_property
    def _shape(self) -> tuple[list[str], Simulation]:
        cell: Values = dict(self.cell)
        days, series = cell.pop("days", self.days), cell.pop("series", self.series)
        given = {**self.parameters, **cell}
        return panel_size(self.model, days, series, None if self.function else given)

    @property
    def names(self) -> list[str]:
        """Those of the series."""
        return self._shape[0]

    @property
    def size(self) -> Simulation:
        """The panels' size and true values."""
        return self._shape[1]

    @property
    def estimators(self) -> dict[str, Estimator]:
        """What each replication fits. With none named, that is the model, under an empty name."""
        given = self.named or {"": Estimator(self.model, self.inference)}
        if not self.settings.learn_graph:
            return dict(given)
        return {
            name: one._replace(model=replace(one.model, copula=one.model.copula.unlearnt()))
            for name, one in given.items()
        }

    def is_truth(self, name: str) -> bool:
        """Whether an estimator is the model that simulates."""
        own = self.named[name].model if name else self.model
        parts = ("margins", "copula", "flip")
        return not self.function and all(getattr(own, p) == getattr(self.model, p) for p in parts)

    @property
    def accuracy(self) -> bool:
        """Whether forecasts are compared with the truth's."""
        if self.settings.accuracy is None:
            return not self.function and not all(map(self.is_truth, self.named))
        return self.settings.accuracy

    def at(self, cell: Cell, estimators: Sequence[str] | None = None) -> Self:
        """One cell, for all the estimators or for some."""
        named = {k: v for k, v in self.named.items() if estimators is None or k in estimators}
        settings = self.settings.replace(accuracy=self.accuracy)
        return replace(self, cell=cell, named=named, settings=settings)

    def record(self) -> Manifest:
        """What determines the study's numbers. Settings that are not in use are left out."""
        optional = {
            "learn_graph": self.settings.learn_graph,
            "grid": self.settings.grid,
            "estimators": {name: settings_of(*one) for name, one in self.named.items()},
            "statistics": {name: _name_of(one.function) for name, one in self.statistics.items()},
            "truth": self.function and _name_of(self.function),
            "accuracy": self.accuracy,
        }
        study = {"replications": self.settings.replications}
        size = self.size.to_dict() | ({"parameters": "prior"} if self.from_prior else {})
        sections = {"simulate": size, "study": study | {k: v for k, v in optional.items() if v}}
        names = {} if "series" in self.settings.grid else {"series": self.names}
        settings = settings_of(self.model, self.inference) | sections
        return {"data_fingerprint": None, "settings": settings, **names}


def estimators_of(
    given: Mapping[str, GivenEstimator], truth: Specification, inference: Mapping[str, object]
) -> dict[str, Estimator]:
    """The checked estimators. Each one's own settings lie on top of the study's."""
    if not isinstance(given, Mapping):
        raise InputError(f"estimators must be a dict of models by name, not {shown(given)}.")
    estimators = {}
    for name, entry in given.items():
        model, own = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, {})
        if not (str(name) and isinstance(model, Specification) and isinstance(own, Mapping)):
            raise InputError(
                f"The estimator {name!r} needs a name, and must be a Model or a pair of a Model "
                "and its inference settings."
            )
        if truth.margins is None:
            model = replace(model, margins=None)
        elif model.margins is None:
            raise InputError(f"The estimator {name!r} has no margins, and the panels are returns.")
        if model.copula.covariate_names or (model.margins and model.margins.covariate_names):
            raise InputError(f"The estimator {name!r} takes covariates, and a study has none.")
        estimators[str(name)] = Estimator(model, Inference(**{**inference, **own}))
    return estimators


def recorded(info: Manifest) -> Design:
    """As much of a saved study's design as simulates its panels."""
    settings = info["settings"]
    if function := settings["study"].get("truth"):
        raise InputError(
            f"The panels came from the function {function}, and a folder holds no code. Call "
            "Model.study again with resume=True: that refits nothing, and has the panels."
        )
    margins = MARGINS.settings(settings["margins"]) if settings["margins"] else None
    model = Specification(margins, COPULAS.settings(settings["copula"]), settings["data"]["flip"])
    size = settings["simulate"]
    from_prior = size["parameters"] == "prior"
    return Design(
        model,
        size["days"],
        info.get("series", size["series"]),
        {} if from_prior else size["parameters"],
        Inference(seed=settings["inference"]["seed"]),
        Replications(),
        from_prior,
    )
