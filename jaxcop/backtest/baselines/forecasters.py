"""Each baseline as a forecaster that is moved from one origin to the next."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from jaxcop.backtest.baselines import shrinkage
from jaxcop.backtest.baselines.dcc_nl import DccNl
from jaxcop.backtest.plan import Plan
from jaxcop.core.errors import InputError, listed, warn
from jaxcop.risk.days import Forecast, Holding, Kind, Market, Request, Risk
from jaxcop.risk.measures import risk_of
from jaxcop.risk.univariate import gjr
from jaxcop.risk.univariate.past import FEWEST_DAYS, Past, estimable, filled
from jaxcop.risk.univariate.portfolio import PortfolioGjr, returns_of
from jaxcop.runs.strategies import Strategy


def _as_kind(logs: np.ndarray, kind: Kind) -> np.ndarray:
    return logs if kind == "log" else np.expm1(logs)


def _estimable(names: list[str], logs: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The series with enough days, and their (days, series) returns."""
    kept = estimable(logs)
    if not kept.any():
        raise InputError("No series has enough days that move. Raise backtest.baseline_window.")
    return [name for name, keep in zip(names, kept, strict=True) if keep], logs[:, kept]


class Baseline(ABC):
    """A baseline between two of the model's fits, of which the first ends before `trained`."""

    _origin: int
    _market: Market

    def __init__(self, plan: Plan, trained: int) -> None:
        self._plan = plan
        self._window = plan.window(trained)
        self._past = Past(plan.data, trained)
        self._horizon = plan.settings.horizon
        self._levels = plan.settings.levels

    def move_to(self, origin: int, market: Market) -> None:
        """Forecast from this origin, which is later than the last."""
        self._origin, self._market = origin, market

    def _recent(self, names: list[str]) -> np.ndarray:
        """The (days, names) log returns of the baseline window."""
        end = self._origin + 1
        return self._past.between(end - self._plan.settings.baseline_window, end, names)

    def forecast(self, strategy: Strategy, request: Request) -> Forecast:
        """That from which a strategy chooses, for the series that it has enough days of."""
        forecast = self._forecast(strategy)
        if thin := [name for name in self._assets if name not in forecast.assets]:
            warn(f"It has too few returns of {listed(thin)} to buy them.")
        return forecast

    @property
    def _assets(self) -> list[str]:
        return self._market.assets(with_factors=False)

    def _forecast(self, strategy: Strategy) -> Forecast:
        raise InputError(f"The {strategy.baseline} baseline chooses no portfolio.")

    @abstractmethod
    def risk(self, strategy: Strategy, held: Holding) -> Risk:
        """The risk of what the strategy holds, at each level."""


class Normal(Baseline):
    """A forecast of the covariance. Its VaR and CVaR are a normal's, with mean 0."""

    def move_to(self, origin: int, market: Market) -> None:
        """Forecast from this origin, which is later than the last."""
        super().move_to(origin, market)
        self._today: dict[Kind, Forecast] = {}

    @abstractmethod
    def _estimate(self, assets: list[str], kind: Kind) -> Forecast:
        """Today's forecast for these assets."""

    def _forecast(self, strategy: Strategy) -> Forecast:
        kind = strategy.limits.kind
        if kind not in self._today:
            self._today[kind] = self._estimate(self._assets, kind)
        return self._today[kind]

    def risk(self, strategy: Strategy, held: Holding) -> Risk:
        """The risk of what the strategy holds, at each level."""
        assets, _, covariance, *_ = self._forecast(strategy)
        if unknown := held.outside(assets):
            raise InputError(f"There are too few returns of {listed(unknown)}, which are held.")
        weights = held.over(assets)
        sd = np.sqrt(max(weights @ covariance @ weights, 0))
        levels = np.array(self._levels)
        quantiles = -special.ndtri(levels)
        tails = np.exp(-(quantiles**2) / 2) / np.sqrt(2 * np.pi) / levels
        return Risk(sd * quantiles, sd * tails, sd, 0 * sd)


class Shrinkage(Normal):
    """The shrunk covariance of the baseline window, times the horizon."""

    _covariance = staticmethod(shrinkage.shrunk_covariance)

    def _estimate(self, assets: list[str], kind: Kind) -> Forecast:
        known, logs = _estimable(assets, self._recent(assets))
        returns = _as_kind(filled(logs), kind)
        if abs(len(returns) - len(known)) < len(known) / 20:
            warn(
                "It is unreliable with about as many days as series. Change "
                "backtest.baseline_window."
            )
        covariance = self._covariance(returns)
        return Forecast(known, self._horizon * returns.mean(0), self._horizon * covariance)


class Sample(Shrinkage):
    """The same with no shrinkage."""

    _covariance = staticmethod(shrinkage.sample_covariance)

    def forecast(self, strategy: Strategy, request: Request) -> Forecast:
        """That for the least variance, if the sample can tell it."""
        forecast = super().forecast(strategy, request)
        if not strategy.limits.long_only and len(self._recent([])) <= len(forecast.assets):
            raise InputError(
                f"With no more days than its {len(forecast.assets)} series, the sample covariance "
                "makes some long-short portfolios look riskless. Raise backtest.baseline_window."
            )
        return forecast


class Dynamic(Normal):
    """DCC-NL, fitted to the model's window."""

    def __init__(self, plan: Plan, trained: int) -> None:
        super().__init__(plan, trained)
        factors = plan.model.copula.observed_factors
        names = [name for name in self._past.names if name not in factors]
        logs = self._past.between(self._window.start, trained, names)
        self._names, self._logs = _estimable(names, logs)
        self._filters: dict[Kind, tuple[int, DccNl]] = {}

    def _filter(self, kind: Kind) -> DccNl:
        """The model, once it has seen the origin."""
        if kind not in self._filters:
            self._filters[kind] = self._window.stop, DccNl(_as_kind(self._logs, kind))
        row, model = self._filters[kind]
        end = self._origin + 1
        for day in _as_kind(self._past.between(row, end, self._names), kind):
            model.advance(day)
        self._filters[kind] = end, model
        return model

    def _estimate(self, assets: list[str], kind: Kind) -> Forecast:
        model = self._filter(kind)
        columns = {name: column for column, name in enumerate(self._names)}
        known = [name for name in assets if name in columns]
        kept = [columns[name] for name in known]
        covariance = model.covariance(self._horizon)[np.ix_(kept, kept)]
        return Forecast(known, self._horizon * model.means[kept], covariance)


class Historical(Baseline):
    """Each stretch of the baseline window that is as long as the horizon is a scenario."""

    def _scenarios(self, logs: np.ndarray, kind: Kind) -> np.ndarray:
        """(scenarios, series) returns from (days, series) ones."""
        if len(logs) <= self._horizon:
            raise InputError(
                f"{len(logs)} days are too few for scenarios of {self._horizon}. Raise "
                "backtest.baseline_window."
            )
        stretches = np.lib.stride_tricks.sliding_window_view(filled(logs), self._horizon, axis=0)
        return _as_kind(stretches.sum(-1), kind)

    def _forecast(self, strategy: Strategy) -> Forecast:
        known, logs = _estimable(self._assets, self._recent(self._assets))
        returns = self._scenarios(logs, strategy.limits.kind)
        return Forecast(known, returns.mean(0), shrinkage.sample_covariance(returns), returns)

    def risk(self, strategy: Strategy, held: Holding) -> Risk:
        """The risk of what the strategy holds, at each level."""
        returns = self._scenarios(self._recent(held.assets), strategy.limits.kind)
        losses = -(returns @ held.weights)
        return risk_of(losses, losses, self._levels)


class Univariate(Baseline):
    """A GJR model of the returns that today's weights would have had over the model's window."""

    def __init__(self, plan: Plan, trained: int) -> None:
        super().__init__(plan, trained)
        self._fitted_days = len(self._past.between(self._window.start, trained, []))
        self._models: dict[str, PortfolioGjr] = {}

    def _returns(self, held: Holding, kind: Kind) -> np.ndarray:
        """(days,) from the start of the model's window to the origin."""
        logs = self._past.between(self._window.start, self._origin + 1, held.assets)
        return returns_of(logs, held.weights, kind)

    def risk(self, strategy: Strategy, held: Holding) -> Risk:
        """The risk of what the strategy holds, at each level."""
        returns = self._returns(held, strategy.limits.kind)
        fitted = returns[: self._fitted_days]
        if len(fitted) < FEWEST_DAYS or not np.ptp(fitted):
            raise InputError("The portfolio has too few days that move for a GJR model.")
        if strategy.name not in self._models:
            self._models[strategy.name] = PortfolioGjr.fit(fitted)
        model = self._models[strategy.name].model
        centre, scale, variance = self._models[strategy.name].next_day(returns)
        if self._horizon == 1:
            return self._exact(model.shocks, centre + scale * model.mean, scale * variance**0.5)
        seed = self._plan.seed(self._origin + 1)
        days = centre + scale * model.paths(
            variance, self._horizon, self._plan.settings.draws, seed
        )
        whole = days.sum(1) if strategy.limits.kind == "log" else (1 + days).prod(1) - 1
        return risk_of(-whole, -whole, self._levels)

    def _exact(self, shocks: gjr.SkewedT, mean: float, sd: float) -> Risk:
        levels = np.array(self._levels)
        var, cvar = -(mean + sd * np.stack([shocks.quantile(levels), shocks.tail_mean(levels)]))
        return Risk(var, cvar, np.array(sd), np.array(mean))


BASELINES: dict[str, type[Baseline]] = {
    "sample": Sample,
    "shrinkage": Shrinkage,
    "dcc-nl": Dynamic,
    "historical": Historical,
    "gjr": Univariate,
}
