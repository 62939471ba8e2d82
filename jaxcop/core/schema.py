"""The sections of the settings that belong to no model."""

import datetime
import numbers
import os
from collections.abc import Iterable
from typing import Annotated, ClassVar, Literal, get_args

from pydantic import (
    Field,
    StrictInt,
    field_validator,
    model_validator,
)

from jaxcop.core.errors import suggest
from jaxcop.core.section import Section, Values, as_names

Method = Literal["nuts", "hmc", "gibbs", "particle-gibbs", "ram", "mle", "variational"]
Precision = Literal["float64", "float32"]
Calendar = Literal["week", "month", "quarter", "year"]
Every = int | Calendar
Baseline = Literal["equal", "sample", "shrinkage", "dcc-nl", "historical", "gjr"]
Level = bool | int | float | str
"""A value that a study's grid gives to one of its keys."""
REPLAY_DAYS = 250
CHAINS = 4


class Inference(Section):
    """How the posterior is explored. A setting left as None takes the model's default."""

    section = "inference"

    method: Method | None = None
    joint: bool = False
    """Whether margins and copula are sampled as one posterior."""
    chains: int = Field(CHAINS, ge=1, le=1024)
    """Unless it is set, a single fit on an accelerator may run more."""
    superchains: int | None = Field(None, ge=2)
    """The equal groups that many short chains form, for nested R-hat. Each has one start."""
    warmup: int | None = Field(None, ge=0, le=10_000_000)
    draws: int | None = Field(None, ge=1, le=10_000_000)
    seed: int = Field(0, ge=0, lt=2**32)
    precision: Precision = "float64"
    target_acceptance: float = Field(0.8, gt=0.3, lt=1)
    kept: int | None = Field(None, ge=1, le=100_000)
    """How many draws keep their latent paths. Bands, updates and forecasts use these."""
    log_likelihood: bool = False
    """Whether those draws' log-likelihoods are stored by day, for ArviZ."""
    synchronize: bool = True
    """Whether series that are priced at other hours or on fewer days are brought into step."""

    @model_validator(mode="before")
    @classmethod
    def _none_is_unset(cls, given: Values) -> Values:
        return {name: v for name, v in given.items() if name != "chains" or v is not None}

    def model_post_init(self, context: object, /) -> None:
        """Refuse superchains that are not equal."""
        if self.superchains and self.chains % self.superchains:
            raise ValueError(
                f"superchains = {self.superchains} must divide inference.chains = {self.chains}."
            )


class Simulation(Section):
    """The size of a simulated panel, and true values that replace the model's typical ones."""

    section = "simulate"

    days: int = Field(1000, ge=1, le=100_000)
    series: int = Field(20, ge=2, le=5000)
    groups: int = Field(1, ge=1, le=5000)
    parameters: dict[str, float | list[float] | dict[str, float]] = Field(default_factory=dict)


Limit = float | dict[str, float] | None


class Portfolio(Section):
    """The limits of an optimal portfolio, which is always fully invested.

    A limit is a number, or a dict by name.
    """

    section = "portfolio"

    level: float = Field(0.05, gt=0, le=0.5)
    long_only: bool = True
    min_weight: Limit = None
    max_weight: Limit = None
    min_group: Limit = None
    max_group: Limit = None
    target_mean: float | None = None
    """The least mean return over the horizon, after trading costs."""
    turnover_cost: float = Field(0.0, ge=0, lt=1)
    """The cost of buying or selling, as a share of the amount."""
    penalty: Annotated[float, Field(ge=0)] | Literal["bic"] = 0.0
    kind: Literal["simple", "log"] = "simple"
    replay: int = Field(REPLAY_DAYS, ge=0)
    """The past days over which forecast risk is checked, and by which it is corrected."""


class Backtesting(Section):
    """When a backtest fits, forecasts and trades. Lengths are in rows, or name a period."""

    section = "backtest"
    rules: ClassVar[tuple[str, ...]] = ("equal", "min-variance", "min-cvar", "min-var")

    start: StrictInt | datetime.date | None = None
    """The first target date, or the number of rows before it."""
    window: int | None = Field(None, ge=1)
    refit_every: Annotated[int, Field(ge=0)] | Calendar = 0
    horizon: int = Field(1, ge=1)
    rebalance_every: Annotated[int, Field(ge=1)] | Calendar | None = None
    levels: list[Annotated[float, Field(gt=0, le=0.5)]] = Field(
        default_factory=lambda: [0.01, 0.05], min_length=1
    )
    draws: int = Field(10_000, ge=2)
    portfolio: str | dict[str, float] | list[str | Values] = "equal"
    """A rule, a file or a table of weights; or a list of portfolios, with the main one first."""
    baselines: list[Baseline] = Field(default_factory=list)
    baseline_window: int = Field(500, ge=20)
    """The rows that the sample, shrinkage and historical baselines look back over."""
    step_out: int = Field(0, ge=0)
    capital: float | None = Field(None, gt=0, allow_inf_nan=False)
    """The money at the start, which holdings in money need for any return."""
    batch: int | None = Field(None, ge=1)
    """The most windows that run side by side on an accelerator."""

    @field_validator("start", mode="before")
    @classmethod
    def _row_or_day(cls, given: object) -> object:
        if isinstance(given, datetime.datetime):
            return given.date()
        return int(given) if isinstance(given, numbers.Integral) else given

    @field_validator("levels", mode="before")
    @classmethod
    def _distinct(cls, given: object) -> list[str]:
        return list(dict.fromkeys(as_names(given)))

    @field_validator("portfolio", mode="before")
    @classmethod
    def _plain(cls, given: object) -> object:
        if isinstance(given, str) and given not in cls.rules:
            return as_names(given) if set(as_names(given)) <= set(cls.rules) else given
        if isinstance(given, list | tuple):
            if not given:
                raise ValueError("the list is empty.")
            entries = [str(one) if isinstance(one, os.PathLike) else one for one in given]
            for number, entry in enumerate(entries, 1):
                if not isinstance(entry, str | dict):
                    raise ValueError(f"entry {number} is not a rule, a file or a table.")
            return entries
        return str(given) if isinstance(given, os.PathLike) else given

    @field_validator("baselines", mode="before")
    @classmethod
    def _known(cls, given: object) -> list[str]:
        names = as_names(() if given is None else given)
        known = get_args(Baseline)
        for name in names:
            if name not in (*known, "all"):
                raise ValueError(f"{name!r} is not a baseline. {suggest(name, [*known, 'all'])}")
        return [name for name in known if name in names or "all" in names]

    def weight_files(self) -> list[str]:
        """The files that `portfolio` names."""
        entries = self.portfolio if isinstance(self.portfolio, list) else [self.portfolio]
        given = [one.get("portfolio") if isinstance(one, dict) else one for one in entries]
        return [one for one in given if isinstance(one, str) and one not in self.rules]

    def model_post_init(self, context: object, /) -> None:
        """Refits and trades happen only where a forecast starts."""
        for name in ("refit_every", "rebalance_every"):
            if isinstance(every := getattr(self, name), int) and every % self.horizon:
                raise ValueError(f"{name} must be a multiple of backtest.horizon.")


class Replications(Section):
    """The size and the design of a simulation study."""

    section = "study"

    replications: int = Field(100, ge=1, le=1_000_000)
    memory: float | None = Field(None, gt=0)
    """The host's gigabytes that a batch may take: 4, or on a device with its own memory what is
    free.
    """
    learn_graph: bool = False
    """Whether the fits learn the graph, which the simulation is given."""
    batch: int | None = Field(None, ge=1)
    """The most replications in a batch: 16, or on a device with its own memory as many as it
    holds.
    """
    grid: dict[str, list[Level]] = Field(default_factory=dict)
    """The values of `days`, `series` or a parameter. Each combination is a cell."""
    estimators: dict[str, Values] = Field(default_factory=dict)
    """Each estimator's `margins`, `copula` and `inference`, where they are not the truth's."""
    statistics: dict[str, str] = Field(default_factory=dict)
    """Functions of a fit, each as `module:function`."""
    truth: str | None = None
    """A function that simulates in the model's place, as `module:function`."""
    accuracy: bool | None = None
    """Whether forecasts are compared with the truth's. They are if an estimator differs from it."""

    @field_validator("grid", mode="before")
    @classmethod
    def _levels(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        grid = {}
        for key, values in given.items():
            several = isinstance(values, Iterable) and not isinstance(values, str | dict)
            own = [v.tolist() if hasattr(v, "tolist") else v for v in (values if several else ())]
            kinds = {"number" if type(value) in (int, float) else type(value) for value in own}
            if kinds not in ({"number"}, {str}, {bool}) or len(set(own)) < len(own):
                raise ValueError(f"{key} needs a list of distinct numbers, or of distinct words.")
            grid[key] = own
        return grid
