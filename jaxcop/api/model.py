"""A model and its fit."""

import datetime
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, Self

import equinox as eqx

from jaxcop.api.results import Backtest, Study
from jaxcop.backtest import engine as backtests
from jaxcop.core import presets
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Backtesting, Every, Inference, Level, Method, Precision, Replications
from jaxcop.core.section import explains_keywords
from jaxcop.data import checks, relabel
from jaxcop.data.inputs import Data, Source
from jaxcop.fitting.goodness_of_fit import goodness_of_fit
from jaxcop.fitting.pipeline import Destination, fit_model
from jaxcop.model import books, deliveries, dependence, forecasting, scoring, summaries
from jaxcop.model import systemic as systemic_paths
from jaxcop.model import volatility as margin_paths
from jaxcop.model.fitted import FittedModel
from jaxcop.model.rosenblatt import rosenblatt
from jaxcop.model.simulation import Simulated, panel_size, simulate_model
from jaxcop.model.specification import Specification, pointing_to_gas, suited_to
from jaxcop.report import notebook
from jaxcop.risk.contributions import Groups
from jaxcop.risk.weights import Weights
from jaxcop.runs import config, folders
from jaxcop.study import engine as studies
from jaxcop.study.design import (
    Design,
    Figures,
    GivenEstimator,
    Statistic,
    TruthFunction,
    estimators_of,
)
from jaxcop_samplers.execution.threads import serial_blas

if TYPE_CHECKING:
    from distributed import Client


class Model(Specification):
    """A model of a panel of returns: any margin with any copula.

    The margins describe each series on its own, and turn its returns into uniforms. The copula
    describes how those uniforms move together.

    Parameters
    ----------
    margins : margin or None, optional
        One of `jaxcop.margins`. With None the data are uniforms, and only the copula is fitted. The
        default is `Garch()` if a copula is named, and otherwise the preset's pooled margins.
    copula : copula, optional
        One of `jaxcop.copulas`. The default is the preset's: `Dcc` with shrunk dynamics.
    flip : str or sequence of str, default ()
        The series whose uniform `u` enters the copula as `1 - u`, such as one that moves against
        the rest. Paths of dependence are of the flipped series, and forecasts turn them back.
    preset_name : str, optional
        The preset whose `backtest` settings apply where a call gives none.
        `Model.preset` sets it.

    Examples
    --------
    >>> skewed = jc.Model(jc.margins.Gjr(dist="skew-t"), jc.copulas.GasFactor(family="skew-t"))
    >>> skewed.margins.model, skewed.copula.model
    ('gjr', 'gas')
    """

    @classmethod
    def preset(cls, name: str) -> Self:
        """A recommended model, which brings its own `backtest` settings.

        Parameters
        ----------
        name : {"portfolio"}
            The preset. `"portfolio"` is for many assets. It has pooled margins and the `Dcc` copula
            with shrunk dynamics, as `Model()` does. Its backtests hold the portfolio of least
            variance.

        Returns
        -------
        Model
            The model, with its `preset_name` set.

        Examples
        --------
        >>> recommended = jc.Model.preset("portfolio")
        >>> recommended.margins.model, recommended.copula.dynamics
        ('pooled', 'shrunk')
        """
        settings = config.gather(preset=str(name))
        return cls(settings.margins, settings.copula, preset_name=name)

    @explains_keywords(Inference.unknown)
    def fit(
        self,
        returns: Data,
        *,
        covariates: Source | None = None,
        progress: bool = True,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        method: Method | None = None,
        joint: bool = False,
        chains: int | None = None,
        superchains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        seed: int = 0,
        precision: Precision = "float64",
        target_acceptance: float = 0.8,
        kept: int | None = None,
        log_likelihood: bool = False,
        synchronize: bool = True,
    ) -> "Fit":
        """Fit the margins, and then the copula, to a panel of returns.

        The keywords from `method` on are the `inference` settings, where None means the model's
        default.

        Parameters
        ----------
        returns : DataFrame or array
            Decimal log returns, days by series, with NaN where one is missing; or uniforms, for a
            model without margins. A frame may be from pandas, polars or Arrow.
        covariates : DataFrame or path, optional
            A table by date, for a margin or a copula that names covariates. A row must hold only
            what was known before its day.
        progress : bool, default True
            Whether to show progress on stderr.
        out : str or path-like, optional
            A folder in which sampling is checkpointed and the fit is saved.
        resume : bool, default False
            Whether to go on from the last checkpoint in `out`.
        overwrite : bool, default False
            Whether to replace an earlier run in `out`.
        method : str, optional
            How the copula is estimated, among the methods that it has. The samplers are `"nuts"`
            (No-U-Turn), `"hmc"` (Hamiltonian Monte Carlo), `"gibbs"`, `"particle-gibbs"` and
            `"ram"` (robust adaptive Metropolis). `"mle"` is maximum likelihood, and `"variational"`
            is a fast approximation to the posterior.
        joint : bool, default False
            Whether to sample the margins and the copula as one posterior. It needs GARCH-family
            margins and the `Dcc` copula.
        chains : int, optional
            The number of Markov chains. By default there are 4, or on an accelerator as many as
            are nearly free, in 4 superchains.
        superchains : int, optional
            Makes the chains short, and splits them into this many equal groups that each have one
            start. Nested R-hat then judges them.
        warmup, draws : int, optional
            Each chain's iterations of tuning, and of sampling. With no `draws`, the chains stop
            when they agree.
        seed : int, default 0
            The seed of the fit's random numbers.
        precision : {"float64", "float32"}, default "float64"
            The precision of the samplers. The other estimates and all filters stay in float64.
        target_acceptance : float, default 0.8
            The acceptance rate that `"nuts"` and `"hmc"` are tuned to. Raise it if they diverge.
        kept : int, optional
            The number of draws that keep their latent paths. Bands, updates and forecasts use
            these.
        log_likelihood : bool, default False
            Whether to store those draws' log-likelihood of each day, as `Fit.log_likelihood`.
        synchronize : bool, default True
            Whether to allow for markets that close hours apart, and for series that are seldom
            priced, where the data show them.

        Returns
        -------
        Fit
            The fitted model. Its `warnings` say what may be wrong with it.

        Raises
        ------
        InputError
            If the data fail their checks, or the settings do not suit the data or each other.

        Examples
        --------
        >>> fit = model.fit(returns.iloc[:500], method="mle", progress=False)
        >>> fit
        <Fit: dcc copula, 4 series, 500 days, ... warnings>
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
        returns: Data,
        *,
        covariates: Source | None = None,
        limits: Mapping[str, object] | None = None,
        inference: Mapping[str, object] | None = None,
        progress: bool = True,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        scheduler: "str | Client | None" = None,
        start: int | str | datetime.date | None = None,
        window: int | None = None,
        refit_every: Every = 0,
        horizon: int = 1,
        rebalance_every: Every | None = None,
        levels: float | Sequence[float] = (0.01, 0.05),
        draws: int = 10_000,
        portfolio: Weights | Sequence[Weights | Mapping[str, object]] = None,
        baselines: str | Sequence[str] = (),
        baseline_window: int = 500,
        step_out: int = 0,
        capital: float | None = None,
        batch: int | None = None,
    ) -> Backtest:
        """Forecast a portfolio's risk through the past, each time from the days before.

        A forecast is made at the close of its origin day, for the return up to its target day.
        Between fits, new days are filtered. The keywords from `start` on are the `backtest`
        settings.

        Parameters
        ----------
        returns : DataFrame or array
            Decimal log returns, days by series; or uniforms, for a model without margins, whose
            backtest has log scores alone.
        covariates : DataFrame or path, optional
            A table by date, as for `fit`.
        limits : dict, optional
            The `portfolio` settings, such as `{"max_weight": 0.1, "turnover_cost": 0.001}`. They
            are described in `jaxcop.portfolio.min_cvar`.
        inference : dict, optional
            The `inference` settings of each fit, such as `{"method": "mle"}`. They are described in
            `fit`.
        progress : bool, default True
            Whether to show progress on stderr.
        out : str or path-like, optional
            A folder in which finished windows are kept and the backtest is saved.
        resume : bool, default False
            Whether to go on from the finished windows in `out`. Failed ones are tried again.
        overwrite : bool, default False
            Whether to replace an earlier run in `out`.
        scheduler : str or distributed.Client, optional
            The address or the client of a Dask cluster on which to run the windows.
        start : int, str or datetime.date, optional
            The first target date, or the number of rows before it. By default the forecasts start
            after one `window`, or else cover the last 250 rows but at most half of the data.
        window : int, optional
            The number of rows in each fit. By default a fit takes all earlier rows.
        refit_every : int or {"week", "month", "quarter", "year"}, default 0
            The rows between fits, as a multiple of `horizon`, or a calendar period. With 0 the
            model is fitted once.
        horizon : int, default 1
            The number of rows in each forecast. Forecasts do not overlap.
        rebalance_every : int or {"week", "month", "quarter", "year"}, optional
            The time between trades, in the form of `refit_every`. The default is the horizon. The
            portfolio is also bought at each refit, and drifts between trades.
        levels : float or sequence of float, default (0.01, 0.05)
            The tail probabilities of the value at risk (VaR) and the expected shortfall (CVaR).
        draws : int, default 10000
            The number of scenarios in each forecast.
        portfolio : str, dict, path or list, optional
            A rule (`"equal"`, `"min-variance"`, `"min-cvar"` or `"min-var"`), or fixed weights or
            amounts of money, in a file or by name. Money gives figures in money. The default is
            `"equal"`, unless a preset says otherwise. A list of
            portfolios shares the fits, and its first is the main one. An entry may have its own
            name and limits, as in
            `{"name": "long-short", "portfolio": "min-variance", "long_only": False}`.
        baselines : str or sequence of str, default ()
            Simpler methods for `Backtest.comparison` to set beside the model, or `"all"`. `"equal"`
            is equal weights. `"sample"`, `"shrinkage"` and `"dcc-nl"` minimise the variance under a
            sample, a shrunk and a dynamic shrunk covariance. `"historical"` takes past returns as
            scenarios, and `"gjr"` fits one GJR-GARCH to the portfolio's returns.
        baseline_window : int, default 500
            The rows that the `"sample"`, `"shrinkage"` and `"historical"` baselines look back over.
        step_out : int, default 0
            A rebalancing goes to cash if its CVaR forecast is above the mean of so many before it.
            With 0 it never does.
        capital : float, optional
            The money at the start. Holdings in money have returns, and weights have a profit in
            money, only if it is given.
        batch : int, optional
            The most windows that run side by side on an accelerator. The default follows its free
            memory.

        Returns
        -------
        Backtest
            The forecasts, the weights and their tests. A window that fails is recorded in
            `failures`, and the run goes on.

        Examples
        --------
        >>> backtest = model.backtest(
        ...     returns.iloc[:505], start=500, inference={"method": "mle"}, progress=False
        ... )
        >>> backtest.forecasts.groupby("level").size().to_dict()
        {0.01: 5, 0.05: 5}
        >>> list(backtest.tests().columns)
        ['level', 'test', 'statistic', 'p_value', 'note']
        >>> list(backtest.wealth().columns)
        ['return', 'wealth', 'drawdown', 'turnover']
        """
        settings = Backtesting.among(locals())
        if portfolio is None:
            usual = presets.section(self.preset_name, "backtest")
            settings["portfolio"] = usual.get("portfolio", "equal")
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
        parameters: Mapping[str, object] | Literal["prior"] | None = None,
        *,
        grid: Mapping[str, Iterable[Level]] | None = None,
        estimators: Mapping[str, GivenEstimator] | None = None,
        statistics: Mapping[str, Callable[["Fit"], Figures]] | None = None,
        truth: TruthFunction | None = None,
        accuracy: bool | None = None,
        memory: float | None = None,
        batch: int | None = None,
        learn_graph: bool = False,
        inference: Mapping[str, object] | None = None,
        progress: bool = True,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        scheduler: "str | Client | None" = None,
    ) -> Study:
        """Simulate panels at known parameters and fit each, to see how well those are recovered.

        The model is the truth, and its panels are simulated as `simulate` does.

        Parameters
        ----------
        replications : int, default 100
            The number of panels in each cell of the grid.
        days : int, default 1000
            The number of days in a panel.
        series : int or sequence of str, default 20
            The number of series, or their names.
        parameters : dict or "prior", optional
            True values that replace the model's typical ones, as in
            `{"copula.nu": 8, "margins.alpha": 0.1}`. With `"prior"` each replication draws its own
            from the model's prior, for `Study.calibration`.
        grid : dict, optional
            Lists of values for `"days"`, `"series"` or parameters. Each combination is a cell.
        estimators : dict, optional
            The models that fit every panel, by name. Each is a `Model`, or a pair of one and the
            `inference` settings that it changes. By default this model alone is fitted.
        statistics : dict, optional
            Functions of each `Fit`, by name. Each gives a number, or a dict or Series of numbers.
        truth : callable, optional
            A function `truth(key, days, series, **cell)` that simulates in this model's place, from
            a JAX key. It gives a (days, series) array, or a pair of that and a dict of true values
            by parameter or statistic. The `grid` may then have any other keys.
        accuracy : bool, optional
            Whether `Study.statistics` sets each fit's forecast risk, dependence and log score
            beside the true model's. By default it does if any estimator is not this model.
        memory : float, optional
            The most gigabytes of the host's memory that a batch may take. The default is 4 on a
            CPU, and follows the free memory on a device that has its own.
        batch : int, optional
            The most replications that run side by side. The default is 16 on a CPU, and follows the
            free memory on a device that has its own.
        learn_graph : bool, default False
            Whether a graphical copula's graph serves the simulation alone, so that each fit learns
            its own.
        inference : dict, optional
            The `inference` settings of each fit, which are described in `fit`. Their `seed` seeds
            the panels too.
        progress : bool, default True
            Whether to show progress on stderr.
        out, resume, overwrite, scheduler : optional
            The run's folder, whether to go on with it or replace it, and a Dask cluster, as for
            `backtest`. A study that is resumed may gain replications, estimators, and values in its
            grid.

        Returns
        -------
        Study
            The estimates beside the truth. A replication that fails is recorded in `failures`, and
            the rest go on.

        Examples
        --------
        >>> study = model.study(2, days=500, series=4, inference={"method": "mle"}, progress=False)
        >>> study
        <Study: 2 replications, 0 failed>
        >>> list(study.summary().columns[:8])
        ['parameter', 'label', 'truth', 'mean', 'median', 'bias', 'spread', 'rmse']
        """
        if isinstance(parameters, str) and parameters != "prior":
            raise InputError(f'parameters must be a dict or "prior", not {parameters!r}.')
        if not isinstance(statistics or {}, Mapping):
            raise InputError("statistics must be a dict of functions by name.")
        settings = Replications(
            replications=replications,
            memory=memory,
            batch=batch,
            learn_graph=learn_graph,
            grid=grid or {},
            accuracy=accuracy,
        )
        design = Design(
            self,
            days,
            series,
            {} if isinstance(parameters, str) else parameters or {},
            Inference(**inference or {}),
            settings,
            from_prior=isinstance(parameters, str),
            function=truth,
            named=estimators_of(estimators or {}, self, inference or {}),
            statistics={str(k): Statistic(v, as_fit) for k, v in (statistics or {}).items()},
        )
        result = studies.run(design, progress, out, resume, overwrite, scheduler)
        return Study(**vars(result), _design=design)

    def simulate(
        self,
        days: int = 1000,
        series: int | Sequence[str] = 20,
        parameters: Mapping[str, object] | None = None,
        seed: int = 0,
    ) -> Simulated:
        """Simulate a panel at known parameters, and return it with them.

        Parameters
        ----------
        days : int, default 1000
            The number of days in a panel.
        series : int or sequence of str, default 20
            The number of series, or their names.
        parameters : dict, optional
            True values that replace the model's typical ones, as in
            `{"copula.nu": 8, "margins.alpha": 0.1}`.
        seed : int, default 0
            The seed of the random numbers.

        Returns
        -------
        returns : DataFrame
            Decimal log returns (uniforms, for a model without margins), days by series, dated by
            weekdays from 2000.
        truth : DataFrame
            The values behind them, in the columns `parameter`, `label` and `truth`.

        Raises
        ------
        InputError
            If the model has covariates or learns its groups. Fit it, and use `Fit.simulate`.

        Examples
        --------
        >>> panel, truth = model.simulate(days=520, series=4, parameters={"copula.nu": 5}, seed=2)
        >>> panel.shape
        (520, 4)
        >>> truth.query("parameter == 'copula.nu'")["truth"].tolist()
        [5.0]
        """
        size = panel_size(self, days, series, parameters)
        with pointing_to_gas(self):
            return simulate_model(self, *size, seed)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FittedModel):
    """A fitted model, from `Model.fit` or `jaxcop.load`.

    It never changes: `update` returns a new one.

    A path is a DataFrame by date with a band of three columns: `estimate` (the posterior mean), and
    the `lower` and `upper` ends of a central interval. The `first` and `second` of a path of
    dependence name series, groups or lists of them: a pair, one group's own pairs, or with neither
    every pair. Over several pairs a measure is taken at their mean correlation. With `next_day`, a
    path has one more row: the forecast for the day after the last.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    returns : DataFrame
        The data, with any days that `update` added.
    uniforms : DataFrame
        The data as the margins turned them into uniforms.
    warnings : list of str
        The warnings about the fit.
    flagged : dict of str to tuple of str
        The warnings about each series' data, or about its margin's being on a bound.
    approximate : bool
        Whether the fit is variational, so that its intervals are approximate.
    posterior, sample_stats, log_likelihood : xarray.Dataset
        The draws, the sampler's statistics and any log-likelihood by day, as ArviZ takes them. A
        fit by maximum likelihood has none.
    info : dict
        The settings, versions, timings and warnings, as in `run.json`.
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

    rosenblatt = rosenblatt
    goodness_of_fit = goodness_of_fit

    update = deliveries.update
    log_score = scoring.log_score

    forecast = forecasting.forecast
    risk = books.risk
    stress = forecasting.stress
    stress_test = forecasting.stress_test
    simulate = forecasting.simulate

    risk_path = systemic_paths.risk_path
    systemic = systemic_paths.systemic
    joint_distress = systemic_paths.joint_distress
    srisk = systemic_paths.srisk

    save = folders.save
    _repr_html_ = notebook.of_fit

    def functional(self, draw: int | None = None) -> eqx.Module:
        """Give the fit's copula as a module of `jaxcop.functional`, for your own JAX code.

        The module takes the uniforms as the copula saw them, so `1 - u` for a flipped series.
        Its recursions begin at their long-run values, and not at the fit's last day.

        Parameters
        ----------
        draw : int, optional
            A posterior draw, counting from 0 through each chain in turn. By default the parameters
            are at the estimates in `summary`.

        Returns
        -------
        GasCopula, StochasticCopula, DccCopula, MaxCopula or PairCopula
            The module, in JAX's precision at the time.

        Raises
        ------
        InputError
            If no module has this copula's settings. The message names the one in the way.

        Examples
        --------
        >>> copula = jc.copulas.Dcc(family="gaussian", dynamics="constant")
        >>> u = fit.uniforms[["A", "B"]]
        >>> pair = jc.Model(None, copula).fit(u, method="mle", progress=False)
        >>> pair.functional().correlations(u.to_numpy()).shape
        (500, 2, 2)
        """
        from jaxcop.functional.from_fit import module_of  # NumPyro is slow to load

        return module_of(self, draw)

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        weights: Weights = None,
        groups: Groups | None = None,
    ) -> str:
        """Describe the fit on one self-contained HTML page.

        The page opens with a portfolio's risk and any reason to doubt it, and has the plots that
        apply to the model.

        Parameters
        ----------
        path : str or path-like, optional
            A file to write the page to as well. Only an earlier report is replaced.
        weights : dict, Series, list or path, optional
            The portfolio, in any form that `Scenarios.risk` takes. The default is equal weights.
        groups : dict, Series or path, optional
            The holdings' groups, by which risk is summed. The default is the copula's, if any.

        Returns
        -------
        str
            The text of the page, which needs no other file.

        Examples
        --------
        >>> page = fit.report("report.html", weights={"A": 0.6, "B": 0.4})
        >>> "</html>" in page
        True
        """
        from jaxcop.report import fit_page, page  # Matplotlib is slow to load

        with serial_blas:  # whose idle threads would spin while the plots are drawn
            return page.deliver(fit_page.build(self, weights, groups), path)


def as_fit(fitted: FittedModel) -> Fit:
    """The same fitted model, with its methods."""
    return replace(Fit(**vars(fitted)), model=Model(**vars(fitted.model)))
