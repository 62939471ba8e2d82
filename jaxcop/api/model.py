"""A model and its fit."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from jaxcop.api.results import Backtest, Study
from jaxcop.backtest import engine as backtests
from jaxcop.core import presets
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Backtesting, Every, Inference, Method, Precision, Replications
from jaxcop.core.section import explains_keywords
from jaxcop.data import checks, relabel
from jaxcop.fitting.pipeline import Destination, fit_model
from jaxcop.model import dependence, forecasting, summaries, updating
from jaxcop.model import volatility as margin_paths
from jaxcop.model.fitted import FittedModel
from jaxcop.model.simulation import Simulated, panel_size, simulate_model
from jaxcop.model.specification import Specification, suited_to
from jaxcop.report import notebook
from jaxcop.runs import config, folders
from jaxcop.study import engine as studies


class Model(Specification):
    """Any margin with any copula.

    With `margins=None` the data are uniforms, and only the copula is fitted. The series in `flip`
    enter the copula as 1 - u, and are turned back in forecasts.
    """

    @classmethod
    def preset(cls, name: str) -> Self:
        """A recommended model, which brings its own `portfolio` and `backtest` settings.

        `"portfolio"` is for many assets: pooled margins, the shrunk dcc, and a replay of 250 days.
        """
        found = config.gather(preset=str(name))
        return cls(found.margins, found.copula, preset_name=name)

    @explains_keywords(Inference.unknown)
    def fit(
        self,
        returns: Any,
        *,
        covariates: Any = None,
        progress: bool = True,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        method: Method | None = None,
        joint: bool = False,
        chains: int = 4,
        warmup: int | None = None,
        draws: int | None = None,
        seed: int = 0,
        precision: Precision = "float64",
        target_acceptance: float = 0.8,
        kept: int | None = None,
        log_likelihood: bool = False,
    ) -> "Fit":
        """Fit the margins and then the copula to a frame or an array of decimal log returns.

        `covariates` is a DataFrame or a file by date, for a margin or copula that names some. With
        `out`, sampling is checkpointed in that folder and the fit is saved there; `resume` goes on
        from the last checkpoint. The keywords from `method` on are the `inference` settings, where
        None means the model's default.
        """
        inference = Inference(**Inference.among(locals()))
        if resume and out is None:
            raise InputError("resume=True needs out=, the folder that holds the checkpoints.")
        destination = None if out is None else Destination(out, resume, overwrite)
        frame = checks.as_frame(returns)
        labels = relabel.labels_of(frame)
        source = {"labels": labels} if labels else None
        model = suited_to(self, frame)
        return as_fit(fit_model(model, frame, inference, progress, destination, source, covariates))

    @explains_keywords(Backtesting.unknown)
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
        start: int | str | datetime.date | None = None,
        window: int | None = None,
        refit_every: Every = 0,
        horizon: int = 1,
        rebalance_every: Every | None = None,
        levels: float | Sequence[float] = (0.01, 0.05),
        draws: int = 10_000,
        portfolio: Any = None,
        baselines: str | Sequence[str] = (),
        baseline_window: int = 500,
        step_out: int = 0,
        batch: int | None = None,
    ) -> Backtest:
        """Forecast a portfolio's risk through the past, each time from the days before.

        `limits` holds `portfolio` settings, and `inference` those of each fit. With `out`, finished
        windows are kept there for `resume`. `scheduler` is a Dask address or client. The keywords
        from `start` on are the `backtest` settings. A list of portfolios shares the fits, and
        `baselines` adds simpler methods for `Backtest.comparison` to set beside them. The
        `portfolio` is `"equal"` unless it or a preset says otherwise.
        """
        settings = Backtesting.among(locals())
        if portfolio is None:
            usual = presets.section(self.preset_name, "backtest")
            settings["portfolio"] = usual.get("portfolio", "equal")
        limits = presets.section(self.preset_name, "portfolio") | dict(limits or {})
        frame = checks.as_frame(returns)
        sections = backtests.sections(list(frame.columns), settings, limits, inference)
        model = suited_to(self, frame)
        options = progress, out, resume, overwrite, scheduler
        return Backtest(**vars(backtests.run(model, frame, covariates, sections, *options)))

    def study(
        self,
        replications: int = 100,
        days: int = 1000,
        series: int | Sequence[str] = 20,
        parameters: Mapping[str, Any] | None = None,
        *,
        memory: float | None = None,
        batch: int | None = None,
        learn_graph: bool = False,
        inference: Mapping[str, Any] | None = None,
        progress: bool = True,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        scheduler: Any = None,
    ) -> Study:
        """Simulate panels as `simulate` does, and fit each with the `inference` settings.

        At most `batch` replications run side by side, within `memory` gigabytes of the host's.
        Unset, they are 16 and 4 on a CPU, and follow the free memory on a device that has its own.
        `out`, `resume` and `scheduler` are as for `backtest`. With `learn_graph`, a graphical
        copula's graph serves the simulation alone, and each fit learns its own.
        """
        count = Replications(**Replications.among(locals()))
        size = panel_size(self, days, series, parameters)
        design = studies.Design(self, *size, Inference(**inference or {}), count.learn_graph)
        result = studies.run(design, count, progress, out, resume, overwrite, scheduler)
        return Study(**vars(result))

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
        return simulate_model(self, *panel_size(self, days, series, parameters), seed)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FittedModel):
    """The result of `Model.fit` or `load`. It never changes: `update` returns a new one.

    Paths are DataFrames by date with `estimate` (the posterior mean), `lower` and `upper`. Their
    `first` and `second` name series, groups or lists of them: a pair, one group's own pairs, or
    with neither every pair. Over several pairs a measure is taken at their mean correlation. With
    `next_day`, a path has one more row: the forecast for the day after the last.
    """

    model: Model

    posterior = property(summaries.posterior)
    sample_stats = property(summaries.sample_stats)
    log_likelihood = property(summaries.log_likelihood)
    summary = summaries.summary
    summary_by_group = summaries.summary_by_group
    geweke = summaries.geweke
    criteria = summaries.criteria
    network = summaries.network

    volatility = margin_paths.volatility
    volatility_band = margin_paths.volatility_band
    news_impact = margin_paths.news_impact
    margin_checks = margin_paths.margin_checks

    loadings = dependence.loadings
    correlation = dependence.correlation
    correlation_quantiles = dependence.correlation_quantiles
    kendall_tau = dependence.kendall_tau
    tail_dependence = dependence.tail_dependence
    tail_dependence_by_group = dependence.tail_dependence_by_group
    quantile_dependence = dependence.quantile_dependence

    update = updating.update
    log_score = updating.log_score

    forecast = forecasting.forecast
    stress = forecasting.stress
    stress_test = forecasting.stress_test
    simulate = forecasting.simulate

    save = folders.save
    _repr_html_ = notebook.of_fit

    def report(self, path: str | os.PathLike[str] | None = None, *, weights: Any = None) -> str:
        """One self-contained HTML page, also written to `path` if that is given.

        `weights` are equal by default.
        """
        from jaxcop.report import fit_page, page  # Matplotlib is slow to load

        return page.deliver(fit_page.build(self, weights), path)


def as_fit(fitted: FittedModel) -> Fit:
    """The same fitted model, with its methods."""
    return replace(Fit(**vars(fitted)), model=Model(**vars(fitted.model)))
