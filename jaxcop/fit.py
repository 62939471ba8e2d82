"""A fitted model, and everything that can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcop.copulas.base import CopulaFit
from jaxcop.data import checks
from jaxcop.errors import InputError, listed, suggest, warn, whole_number
from jaxcop.history import History, signs, uniform_days
from jaxcop.margins.base import MarginFit
from jaxcop.model import Model
from jaxcop.paths import Selector, band, check_share, sample_quantile_dependence
from jaxcop.precision import float64
from jaxcop.risk.scenarios import Scenarios
from jaxcop.risk.simulator import Simulator, key_pairs, seeded

if TYPE_CHECKING:
    import xarray as xr

    from jaxcop.copulas.graphical.network import Network

_IN_SAMPLE_DRAWS = 16
_SERIES_AT_ONCE = 16


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `Model.fit` or `load`. It never changes: `update` returns a new one.

    Paths are DataFrames by date with `estimate` (the posterior mean), `lower` and `upper`. Their
    `first` and `second` name series or groups: a pair, one group's own pairs, or with neither
    every pair. Over several pairs a measure is taken at their mean correlation.
    """

    model: Model
    _margins: MarginFit[Any] | None
    _copula: CopulaFit[Any]
    _history: History
    _table: pd.DataFrame
    _groups: Mapping[str, xr.Dataset]
    info: Mapping[str, Any]
    """The settings, versions, timings and warnings, as in `run.json`."""

    def __repr__(self) -> str:
        days, series = self._history.data.shape
        return f"<Fit: {self.model.copula.model} copula, {series} series, {days} days, {len(self.warnings)} warnings>"

    @property
    def warnings(self) -> list[str]:
        """Every reason found to doubt the fit."""
        return list(self.info["warnings"])

    @property
    def returns(self) -> pd.DataFrame:
        """The data, with any days that `update` added."""
        return self._history.data.copy()

    @property
    def uniforms(self) -> pd.DataFrame:
        """The probability integral transforms, before any flip."""
        return self._history.frame(special.ndtr(self._history.filtered.scores))

    def _sampled(self, group: str) -> xr.Dataset:
        if group not in self._groups:
            raise InputError(
                "This fit is by maximum likelihood, so it has no draws. See summary(), or fit with method='nuts'."
            )
        return self._groups[group]

    @property
    def posterior(self) -> xr.Dataset:
        """The draws by chain, draw and label, as ArviZ takes them."""
        return self._sampled("posterior")

    @property
    def sample_stats(self) -> xr.Dataset:
        """The sampler's statistics for each draw, such as `diverging`."""
        return self._sampled("sample_stats")

    def summary(self) -> pd.DataFrame:
        """One row a parameter and label: estimate, sd, 95% interval, diagnostics, and if it is fixed."""
        return self._table.copy()

    def geweke(self) -> pd.DataFrame:
        """Geweke's z for each chain: its first 10% against its last 50%. It is standard normal once converged."""
        from jaxcop.diagnostics import geweke

        self._sampled("posterior")
        rows = {
            (name, label): z
            for group, draws in self._groups.items()
            if group.endswith("posterior")
            for name, values in draws.items()
            for label, z in zip(
                values[values.dims[-1]].values, geweke(values.values).T, strict=True
            )
        }
        return pd.DataFrame(rows).T.rename_axis(index=["parameter", "label"], columns="chain")

    def _need_margins(self, what: str) -> MarginFit[Any]:
        if self._margins is None:
            raise InputError(f"This fit is of uniforms and has no margins, so it has no {what}.")
        return self._margins

    def volatility(self) -> pd.DataFrame:
        """Each series' standard deviation for each day, given the days before."""
        self._need_margins("volatility")
        return self._history.frame(self._history.filtered.volatility)

    @float64
    def volatility_band(self, name: str, *, coverage: float = 0.95) -> pd.DataFrame:
        """The path of one series' standard deviation, where the margins were sampled."""
        margins, data = self._need_margins("volatility"), self._history.data
        if name not in data:
            raise InputError(f"No series is called {name!r}. {suggest(name, data.columns)}")
        return band(
            margins.volatility_draws(data.to_numpy(), list(data.columns).index(name)),
            data.index,
            coverage,
        )

    def margin_checks(self, lags: int = 10) -> pd.DataFrame:
        """Kolmogorov-Smirnov, Anderson-Darling, Ljung-Box and ARCH-LM tests, by series."""
        from jaxcop.margins.checks import check_margins

        seen = self._history.filtered
        return check_margins(
            seen.scores, seen.residuals, self._copula.names, whole_number("lags", lags)
        )

    @cached_property
    def _select(self) -> Selector:
        return Selector(self._copula.names, self.model.copula.groups)

    @float64
    def loadings(
        self, name: str | None = None, *, factor: int = 1, coverage: float = 0.95
    ) -> pd.DataFrame:
        """The paths of a series', a group's or all loadings on a factor; columns are (band, series)."""
        chosen, parts = self._select.one(name), {}
        for start in range(0, len(chosen), _SERIES_AT_ONCE):
            series = chosen[start : start + _SERIES_AT_ONCE]
            for column, draws in zip(
                series,
                np.moveaxis(
                    self._copula.loadings(series, whole_number("factor", factor) - 1), -1, 0
                ),
                strict=True,
            ):
                parts[self._copula.names[column]] = band(draws, self._history.data.index, coverage)
        table = pd.concat(parts, axis=1).swaplevel(axis=1)
        return table[[(part, name) for part in table.columns.unique(0) for name in parts]]

    @float64
    def correlation(
        self, first: str | None = None, second: str | None = None, *, coverage: float = 0.95
    ) -> pd.DataFrame:
        """The path of the copula's correlation."""
        draws = self._copula.correlation(*self._select.two(first, second))
        return band(draws, self._history.data.index, coverage)

    @float64
    def kendall_tau(
        self, first: str | None = None, second: str | None = None, *, coverage: float = 0.95
    ) -> pd.DataFrame:
        """The path of Kendall's tau."""
        draws = self._copula.kendall_tau(*self._select.two(first, second))
        return band(draws, self._history.data.index, coverage)

    def _tails(
        self, sides: tuple[np.ndarray, np.ndarray], quantile: float
    ) -> dict[str, np.ndarray]:
        share = 0.0 if quantile == 0 else check_share("quantile", quantile, 0.99e-4, 0.5)
        paths = self._copula.tail_dependence(*sides, share)
        return dict(zip(("lower_tail", "upper_tail"), paths, strict=True))

    @float64
    def tail_dependence(
        self,
        first: str | None = None,
        second: str | None = None,
        *,
        quantile: float = 0.005,
        coverage: float = 0.95,
    ) -> pd.DataFrame:
        """The paths of P(one is in its tail | the other is); columns are (tail, band). `quantile=0` is the limit."""
        tails, index = (
            self._tails(self._select.two(first, second), quantile),
            self._history.data.index,
        )
        return pd.concat(
            {tail: band(draws, index, coverage) for tail, draws in tails.items()}, axis=1
        )

    @float64
    def tail_dependence_by_group(
        self, *, quantile: float = 0.005, coverage: float = 0.95
    ) -> pd.DataFrame:
        """Tail dependence within each group of two series or more, averaged over time."""
        groups = {
            label: members for label, members in self._select.groups.items() if len(members) > 1
        }
        if not groups:
            raise InputError("No group has two series. Use tail_dependence on a pair.")
        tails = [self._tails((members, members), quantile) for members in groups.values()]
        means = {tail: np.stack([one[tail].mean(1) for one in tails], 1) for tail in tails[0]}
        index = pd.Index(list(groups), name="group")
        return pd.concat(
            {tail: band(draws, index, coverage) for tail, draws in means.items()}, axis=1
        )

    @float64
    def quantile_dependence(
        self,
        first: str | None = None,
        second: str | None = None,
        *,
        quantiles: Sequence[float] = (0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4),
        coverage: float = 0.95,
    ) -> pd.DataFrame:
        """P(one is in its tail | the other is), by tail and quantile: the `model`'s mean over time, and the
        `sample`'s with a bootstrap band."""
        sides, shares = (
            self._select.two(first, second),
            [check_share("A quantile", q, 0.99e-4, 0.5) for q in quantiles],
        )
        scores = self._history.filtered.scores * signs(self._copula.names, self.model.flip)
        rows = sample_quantile_dependence(scores, *sides, shares, coverage)
        model = np.array(
            [self._copula.tail_dependence(*sides, share).mean((1, 2)) for share in shares]
        )
        return rows.assign(model=model.T.ravel())[["model", *rows.columns]]

    def network(self) -> Network:
        """The graphical copula's `edges` with their probabilities, best `graphs`, `order` and search `trace`."""
        return self._copula.network()

    def criteria(self) -> pd.Series:
        """The copula's log-likelihood, parameter count and information criteria, as its page defines them."""
        return pd.Series(self._copula.criteria())

    @float64
    def log_score(self, new_returns: Any = None, *, covariates: Any = None) -> pd.DataFrame:
        """Each day's one-step predictive log density: `copula`, `margins` and `total`.

        With `new_returns`, those days are scored out of sample. Without, the fit's own days are:
        the training sample by filtering it again, and later days as `update` scored them. A copula with
        no full density gives `composite_per_pair` and `margins` instead.
        """
        if new_returns is not None:
            history = self.update(new_returns, covariates=covariates)._history
            copula = history.copula_scores[len(self._history.copula_scores) :]
        else:
            history = self._history
            training = len(history.data) - len(history.copula_scores)
            scores = history.filtered.scores[:training] * signs(self._copula.names, self.model.flip)
            key = seeded(self.info["seed"], "copula filter")
            copula = np.r_[
                self._copula.rewind(_IN_SAMPLE_DRAWS).advance(key, scores, 0, None)[1],
                history.copula_scores,
            ]
        margins = np.nansum(history.filtered.log_density[-len(copula) :], 1)
        columns = {"copula": copula, "margins": margins, "total": copula + margins}
        if self._copula.composite:
            columns = {"composite_per_pair": copula, "margins": margins}
        return pd.DataFrame(columns, history.data.index[-len(copula) :])

    @float64
    def update(self, new_returns: Any, *, covariates: Any = None) -> Fit:
        """Filter the days after the fit's last. Nothing is re-estimated."""
        named = isinstance(new_returns, pd.DataFrame | pd.Series)
        frame = self._history.new_days(checks.as_frame(new_returns, one_day=True), named)
        checks.check_values(frame, uniforms=self._margins is None)
        values, day, seed = frame.to_numpy(), len(self._history.data), self.info["seed"]
        extra = self.model._covariates(frame, covariates)
        if self._margins is None:
            margins, filtered = None, uniform_days(values)
        else:
            margins, filtered = self._margins.advance(
                seeded(seed, "margins filter"), values, day, extra["margins"]
            )
        for message in checks.clipped(filtered.scores, frame):
            warn(message)
        scores = filtered.scores * signs(self._copula.names, self.model.flip)
        copula, log_scores = self._copula.advance(
            seeded(seed, "copula filter"), scores, day, extra["copula"]
        )
        history = self._history.extended(frame, filtered, log_scores)
        return replace(self, _margins=margins, _copula=copula, _history=history)

    @property
    def _group_of(self) -> dict[str, str] | None:
        members = self._select.groups.items() if self.model.copula.groups else ()
        return {self._copula.names[i]: label for label, columns in members for i in columns} or None

    def _holds_factors(self, weights: Any) -> bool:
        names = weights.keys() if isinstance(weights, Mapping | pd.Series) else ()
        return any(name in names for name in self.model.copula.observed_factors)

    def _simulator(self, factors: bool = True) -> Simulator:
        gone = checks.delisted(self._history.data)
        if gone:
            warn(
                f"{listed(gone)} had no value in the last {checks.DELISTED_AFTER} rows, and so left the forecast."
            )
        reasons = dict.fromkeys(gone, "is delisted and has no forecast")
        if not factors:
            why = "is a factor, not an asset. Forecast with include_factors=True to hold it"
            reasons = dict.fromkeys(self.model.copula.observed_factors, why) | reasons
        if len(reasons) == len(self._copula.names):
            raise InputError(
                "Every series is a factor or delisted, so there is no asset. Use include_factors=True."
            )
        return Simulator(self._margins, self._copula, self.model.flip, reasons)

    @float64
    def forecast(
        self, horizon: int = 1, draws: int = 20_000, seed: int = 0, *, include_factors: bool = False
    ) -> Scenarios:
        """Scenarios of the next `horizon` days from the posterior predictive distribution.

        Observed factors are not assets, and are left out unless `include_factors` says otherwise.
        """
        self._need_margins("returns to forecast. Use simulate for future uniforms")
        size = whole_number("horizon", horizon), whole_number("draws", draws)
        return Scenarios(
            self._simulator(include_factors), self._history.data.index, *size, seed, self._group_of
        )

    @float64
    def stress(
        self,
        given: str = "market",
        *,
        quantile: float | None = None,
        value: float | None = None,
        beyond: bool = True,
        draws: int = 20_000,
        seed: int = 0,
        include_factors: bool = False,
    ) -> Scenarios:
        """The next day's scenarios, given that a series or the `"market"` factor is beyond (or else at) a
        `quantile` of its forecast, or a simple return `value`."""
        from jaxcop.risk.stress import Condition, Stressed

        margins, left_out = (
            self._need_margins("returns to stress"),
            self._simulator(include_factors).left_out,
        )
        simulator = Stressed(
            margins,
            self._copula,
            self.model.flip,
            left_out,
            Condition(given, quantile, value, beyond),
        )
        return Scenarios(
            simulator,
            self._history.data.index,
            1,
            whole_number("draws", draws),
            seed,
            self._group_of,
        )

    def stress_test(
        self,
        given: str = "market",
        *,
        quantile: float | None = None,
        value: float | None = None,
        weights: Any = None,
        level: float = 0.05,
        draws: int = 20_000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The next day's risk under stress, for the portfolio and each asset. The `quantile` is 0.05 unless given.

        `var` is unconditional. `conditional_var`, `conditional_cvar` and `mes` (the mean loss) are given that the
        series is beyond the level. `covar` is the VaR given that it is at it, and `delta_covar` its rise from the median.
        """
        from jaxcop.risk import stress

        shared: dict[str, Any] = {
            "draws": draws,
            "seed": seed,
            "include_factors": self._holds_factors(weights),
        }
        quantile = 0.05 if quantile is None and value is None else quantile
        under = partial(self.stress, given, quantile=quantile, value=value, **shared)
        return stress.table(self.forecast(**shared), under, weights, level)

    @float64
    def simulate(self, days: int, seed: int = 0) -> pd.DataFrame:
        """One future path of log returns (or uniforms), under a posterior draw that the seed picks."""
        simulator, days = self._simulator(), whole_number("days", days)
        key = key_pairs(seeded(seed, "simulate"))[0]
        path = simulator.run(
            key, int(np.random.default_rng(seed).integers(simulator.draws)), 1, days
        )
        return pd.DataFrame(
            path[0], checks.following(self._history.data.index, days), simulator.assets, copy=True
        )

    def report(self, path: str | os.PathLike[str] | None = None, *, weights: Any = None) -> str:
        """One self-contained HTML page, also written to `path` if that is given. `weights` are equal by default."""
        from jaxcop.report import fit_page, page

        return page.deliver(fit_page.build(self, weights), path)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder. An existing run is replaced only with `overwrite`."""
        from jaxcop.storage import run

        run.save(self, path, overwrite)
