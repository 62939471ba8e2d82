"""A model: margins, a copula, and how to estimate them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcop.copulas import GasFactor
from jaxcop.copulas.base import Copula
from jaxcop.data import checks
from jaxcop.data.covariates import as_table, select
from jaxcop.errors import InputError
from jaxcop.history import signs
from jaxcop.margins import Garch
from jaxcop.margins.base import Margin
from jaxcop.schema import Backtesting, Inference, Portfolio, Replications, Simulation

if TYPE_CHECKING:
    from jaxcop.backtest.result import Backtest
    from jaxcop.fit import Fit
    from jaxcop.simulation import Simulated
    from jaxcop.study.result import Study


@dataclass(frozen=True)
class Model:
    """Any margin with any copula.

    With `margins=None` the data are uniforms, and only the copula is fitted. The series in `flip`
    enter the copula as 1 - u, and are turned back in forecasts.
    """

    margins: Margin | None = field(default_factory=Garch)
    copula: Copula = field(default_factory=GasFactor)
    flip: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.margins, Margin | None):
            raise InputError(f"margins must be like jaxcop.margins.Garch(), not {self.margins!r}.")
        if not isinstance(self.copula, Copula):
            raise InputError(
                f"copula must be like jaxcop.copulas.GasFactor(), not {self.copula!r}."
            )
        object.__setattr__(
            self, "flip", (self.flip,) if isinstance(self.flip, str) else tuple(self.flip)
        )

    def fit(
        self,
        returns: Any,
        *,
        covariates: Any = None,
        progress: bool = True,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        **inference: Any,
    ) -> Fit:
        """Fit the margins and then the copula to a DataFrame or array of decimal log returns.

        `covariates` is a DataFrame or a file by date, for a margin or copula that names some.
        Other keywords are the `inference` settings: `seed`, `method`, `joint`, `chains`, `warmup`, `draws`,
        `precision`, `target_acceptance` and `kept`. With `out`, sampling is checkpointed in that
        folder and the fit is saved there; `resume` goes on from the last checkpoint.
        """
        from jaxcop.fitting import Destination, fit_model

        if resume and out is None:
            raise InputError("resume=True needs out=, the folder that holds the checkpoints.")
        destination = None if out is None else Destination(out, resume, overwrite)
        frame = checks.as_frame(returns)
        return fit_model(
            self._for(frame),
            frame,
            Inference(**inference),
            progress,
            destination,
            covariates=covariates,
        )

    def backtest(
        self,
        returns: Any,
        *,
        covariates: Any = None,
        limits: Mapping[str, Any] | None = None,
        inference: Mapping[str, Any] | None = None,
        progress: bool = True,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        scheduler: Any = None,
        **settings: Any,
    ) -> Backtest:
        """Forecast a portfolio's risk through the past, each time from the days before.

        Other keywords are the `backtest` settings: `start`, `window`, `refit_every`, `horizon`,
        `rebalance_every`, `levels`, `draws`, `portfolio`, `step_out` and `batch`. `limits` holds `portfolio`
        settings, and `inference` those of each fit. With `out`, finished windows are kept there for
        `resume`. `scheduler` is a Dask address or client.
        """
        from jaxcop.backtest import engine

        sections = Backtesting(**settings), Portfolio(**limits or {}), Inference(**inference or {})
        frame = checks.as_frame(returns)
        return engine.run(
            self._for(frame),
            frame,
            covariates,
            sections,
            progress,
            out,
            resume,
            overwrite,
            scheduler,
        )

    def study(
        self,
        replications: int = 100,
        days: int = 1000,
        series: int | Sequence[str] = 20,
        parameters: Mapping[str, Any] | None = None,
        *,
        memory: float | None = None,
        batch: int | None = None,
        inference: Mapping[str, Any] | None = None,
        progress: bool = True,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        scheduler: Any = None,
    ) -> Study:
        """Simulate panels as `simulate` does, and fit each with the `inference` settings.

        At most `batch` replications run side by side, within `memory` gigabytes of the host's. Unset,
        they are 16 and 4 on a CPU, and follow the free memory on a device that has its own. `out`,
        `resume` and `scheduler` are as for `backtest`.
        """
        from jaxcop.study import engine

        design = engine.Design(
            self, *self._panel(days, series, parameters), Inference(**inference or {})
        )
        count = Replications(replications=replications, memory=memory, batch=batch)
        return engine.run(design, count, progress, out, resume, overwrite, scheduler)

    def _for(self, frame: pd.DataFrame) -> Model:
        return replace(self, margins=None) if frame.attrs.get("kind") == "uniforms" else self

    def _check(self, names: Sequence[str], inference: Inference) -> Inference:
        """Refuse settings that do not fit these series or each other, and settle the method."""
        signs(names, self.flip)
        self.copula.provisional(names).check(names)
        inference = inference.replace(method=self.copula.method(inference, len(names)))
        if inference.joint and self.copula.groups == "auto":
            raise InputError("inference.joint cannot learn groups, and the dcc copula needs none.")
        if inference.joint and not (
            self.margins and self.margins.allows_joint and self.copula.allows_joint
        ):
            raise InputError(
                "inference.joint needs the dcc copula, and GARCH-family margins that are not empirical."
            )
        return inference

    def _covariates(self, panel: pd.DataFrame, given: Any) -> dict[str, np.ndarray]:
        """The (days, covariates, series) values that the `margins` and the `copula` take."""
        table, parts = as_table(given), {"margins": self.margins, "copula": self.copula}
        wanted = {part: spec.covariate_names if spec else () for part, spec in parts.items()}
        if table is not None and not any(wanted.values()):
            raise InputError(
                "Covariates were given, but neither margins.covariates nor copula.covariates names one."
            )
        return {part: select(table, names, panel) for part, names in wanted.items()}

    def simulate(
        self,
        days: int = 1000,
        series: int | Sequence[str] = 20,
        parameters: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> Simulated:
        """Simulate a panel at known parameters, and return it with them.

        `series` is a count or the names. `parameters` replaces typical values, as in
        `{"copula.nu": 8, "margins.alpha": 0.1}`.
        """
        from jaxcop.simulation import simulate_model

        return simulate_model(self, *self._panel(days, series, parameters), seed)

    def _panel(
        self, days: int, series: int | Sequence[str], parameters: Mapping[str, Any] | None
    ) -> tuple[list[str], Simulation]:
        if self.copula.covariate_names or (self.margins and self.margins.covariate_names):
            raise InputError(
                "A model with covariates can be simulated only from a fit: use Fit.simulate."
            )
        if self.copula.groups == "auto":
            raise InputError("Groups can be learnt only from data. Give them, to simulate.")
        count = len(series) if isinstance(series, Sequence) else series
        given = {name: np.asarray(value).tolist() for name, value in (parameters or {}).items()}
        size = Simulation(days=days, series=count, parameters=given)
        if isinstance(series, Sequence):
            names = [str(name) for name in series]
        else:
            names = self.copula.series_names(count)
        return names, size
