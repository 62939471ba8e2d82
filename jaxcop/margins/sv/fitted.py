"""Fitted stochastic-volatility margins: the particle filter at the posterior mean, and
simulation.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.core.errors import InputError
from jaxcop.inference.component import Arrays
from jaxcop.margins import breaks, packing, uncertainty
from jaxcop.margins.fitted import Filtered, MarginFit, summed_means
from jaxcop.margins.sv import bootstrap, filtering, predictive, smoothing
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop_kernels.numerics.arrays import AnyArray


def _variance(scale: np.ndarray, nu: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """That of a return whose exp(h) is `scale`, with the mixing variable integrated out."""
    mean_mixing = 1 / (1 - 2 / nu)
    return scale * mean_mixing + 2 * (gamma * mean_mixing) ** 2 / np.where(gamma, nu - 4, 1)


class SvFit(MarginFit[StochasticVolatility]):
    """The parameters' posterior means, the last returns, and a `cloud` of tomorrow's log
    variances.
    """

    coefficients: Float[np.ndarray, "regressors series"]
    level: Float[np.ndarray, " series"]
    persistence: Float[np.ndarray, " series"]
    sigma2: Float[np.ndarray, " series"]
    leverage: Float[np.ndarray, " series"]
    gamma: Float[np.ndarray, " series"]
    nu: Float[np.ndarray, " series"]
    cloud: Float[np.ndarray, "particles series"]
    lags: Float[np.ndarray, "ar series"]
    covariates: Float[np.ndarray, "covariates series"]
    after_zero: Bool[np.ndarray, " series"]
    past_covariates: Float[np.ndarray, "days covariates series"] | None = None
    regimes: breaks.Regimes | None = None

    grids: ClassVar[predictive.Grids] = predictive.FINE

    @property
    def draws(self) -> int:
        """The posterior mean alone is kept."""
        return 1

    def to_arrays(self) -> Arrays:
        """A run keeps each coefficient under its own name."""
        arrays = super().to_arrays()
        named = dict(zip(self.spec.coefficients, arrays.pop("coefficients"), strict=True))
        return arrays | named

    @classmethod
    def from_arrays(
        cls, spec: StochasticVolatility, names: Sequence[str], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        """The inverse of `to_arrays`."""
        coefficients = np.stack([arrays[name] for name in spec.coefficients])
        return super().from_arrays(spec, names, {**arrays, "coefficients": coefficients})

    @classmethod
    def before_data(
        cls,
        spec: StochasticVolatility,
        names: Sequence[str],
        values: Arrays,
        cloud: np.ndarray | None = None,
    ) -> Self:
        """The model before its first day, with returns before it taken as 0.

        By default the cloud is drawn from the stationary law, and is the same each time.
        """
        if cloud is None:
            normals = np.random.default_rng(0).standard_normal((spec.filter_particles, len(names)))
            cloud = filtering.stationary_cloud(values, normals)
        start = {
            "cloud": cloud,
            "lags": np.zeros((spec.ar, len(names))),
            "covariates": np.zeros((len(spec.covariates), len(names))),
            "after_zero": np.zeros(len(names), bool),
        }
        absent = {"leverage": 0.0, "gamma": 0.0, "nu": np.inf}
        return cls.from_arrays(
            spec,
            names,
            {name: np.full(len(names), value) for name, value in absent.items()} | values | start,
        ).replace(regimes=breaks.Regimes.before_data(len(names)))

    @property
    def _model(self) -> filtering.Model:
        return filtering.Model.of(self._values)

    @property
    def _values(self) -> Arrays:
        arrays = self.to_arrays()
        return {name: arrays[name] for name in self.spec.parameters}

    def _mean(self, lags: Iterable[np.ndarray], covariates: np.ndarray) -> np.ndarray:
        return filtering.conditional_mean(self.coefficients, lags, covariates)

    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Filter new returns. A missing or stale day moves nothing, and has no uniform."""
        regimes = self.regimes or breaks.Regimes.at(
            _variance(np.exp(self.cloud).mean(0), self.nu, self.gamma)
        )
        days = breaks.scaled(returns, regimes)
        shocks = filtering.shocks(self.coefficients, days, covariates, self.lags, self.after_zero)
        cloud, by_day = filtering.advanced(key, day, self._model, self.cloud, shocks)
        return self.after(days, shocks, cloud, by_day, day, covariates)

    def after(
        self,
        days: breaks.Scaled,
        shocks: filtering.Shocks,
        cloud: Float[np.ndarray, "particles series"],
        by_day: Float[np.ndarray, "3 days series"],
        day: int,
        covariates: Float[np.ndarray, "days covariates series"],
    ) -> tuple[Self, Filtered]:
        """The margins after `filtering` has taken some days from row `day` on, and their view."""
        scores, log_density, scale = by_day
        if (lost := ~((scale > 0) & (scale < np.inf))).any():
            row, column = np.argwhere(lost)[0]
            raise InputError(
                f"The volatility filter of {self.names[column]} broke down on row "
                f"{day + row + 1}, after a return far beyond its model. Look for interpolated "
                "prices or errors there, or use margins.ar=0 or margins.leverage=false."
            )
        volatility = np.sqrt(_variance(scale, self.nu, self.gamma))
        parts = scores, volatility, (shocks.residuals - self._drift) / volatility, log_density
        past = self.past_covariates
        if self.spec.covariates and (day == 0 or past is not None):
            past = np.concatenate([self.covariates_seen(0, day), covariates]) if day else covariates
        fit = self.replace(
            cloud=cloud,
            lags=shocks.lags,
            covariates=covariates[-1],
            after_zero=shocks.after_zero,
            past_covariates=past,
            regimes=days.regimes,
        )
        return fit, days.resized(Filtered(*np.where(np.isnan(shocks.residuals), np.nan, parts)))

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day."""
        return self.before_data(self.spec, self.names, self._values)

    def with_uncertainty(
        self, key: Array, returns: np.ndarray, trained: int, draws: int
    ) -> MarginFit:
        """Bootstrap draws, each with its own predictive distribution of the log variance."""
        fresh = filtering.fresh(breaks.scaled(returns).calm)
        covariates = self.covariates_seen(0, len(fresh)).swapaxes(0, 1)
        lags = packing.lagged(fresh, 0 * self.lags)[0]
        regressors = np.concatenate([np.ones((1, *fresh.shape)), lags, covariates])
        weights = uncertainty.day_weights(key, draws, trained)
        rng = uncertainty.own_noise(key, self.names)
        arrays = self.to_arrays()
        mean, sd = self.cloud.mean(0), self.cloud.std(0)
        members = []
        for values, shift, stretch in bootstrap.draws(
            self.spec, self.names, self._values, fresh, regressors, weights, rng
        ):
            cloud = mean + shift + np.outer([-1, 1], stretch * sd)
            own = arrays | values | {"cloud": cloud}
            members.append(_Draw.from_arrays(self.spec, self.names, own))
        return uncertainty.Ensemble.of(members)

    def smoothed_volatility(
        self, key: Array, returns: np.ndarray, series: int, draws: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """The next day's has the filter's uncertainty, at the posterior mean."""
        days = breaks.scaled(returns)
        fresh = filtering.fresh(days.calm)[:, series]
        covariates = self.covariates_seen(0, len(returns))[..., series]
        h = smoothing.log_variances(key, self.spec, fresh, covariates, draws)
        h = np.vstack([h, np.resize(self.cloud[:, series], h.shape[1])])
        nu, gamma = (draws.get(name, getattr(self, name)[series]) for name in ("nu", "gamma"))
        scale = np.r_[days.scale[:, series], days.regimes.scale[series]]
        return np.sqrt(_variance(np.exp(h), nu, gamma)).T * scale

    def covariates_seen(self, first: int, end: int) -> np.ndarray:
        """The covariates of some past rows. Runs of format 1 kept only the last."""
        if not self.spec.covariates:
            return super().covariates_seen(first, end)
        if self.past_covariates is None:
            raise InputError(
                "This run did not keep its margins' past covariates, which a replay or a smoothed "
                "volatility needs. Fit it again, or set portfolio.replay=0."
            )
        return self.past_covariates[first:end]

    @property
    def _drift(self) -> np.ndarray:
        """The mean of the skewness term, gamma delta."""
        return self.gamma / (1 - 2 / self.nu)

    def mean_log_return(self, days: int) -> np.ndarray:
        """The autoregression's mean and the skewness term's, with the covariates at their last
        values.
        """
        lags = self.lags  # (ar, series)
        constant = self._mean(0 * lags, self.covariates) + self._drift
        phi = self.coefficients[1 : 1 + len(lags)]
        return breaks.scaled_up(self.regimes, summed_means(constant, phi, lags, days), days)[None]

    @cached_property
    def _predictive(self) -> predictive.Predictive:
        cloud = self.cloud
        skew = self.gamma * np.exp(-cloud.mean(0) / 2)
        return predictive.tabulate(cloud.std(0), self.nu, skew, self.grids)

    def _from_the_table(self, scores: np.ndarray) -> Iterator[np.ndarray]:
        """Each day's (paths, series) residuals, from tomorrow's predictive law at a new scale."""
        model = self._model.volatility
        h: AnyArray = self.cloud.mean(0)
        # The skewness term's mean does not grow with the volatility, so it is left out of the
        # scaling.
        drift = self._drift
        tabulated_drift = drift * np.exp(-h / 2)
        for today in scores:
            residual, surprise, error = self._predictive.at(today)
            yield drift + (residual - tabulated_drift) * np.exp(h / 2)
            h = model.mean_after(h + surprise, error)

    def simulate(self, key: Array, draw: int, scores: AnyArray) -> np.ndarray:
        """Future log returns, with the covariates held at their last values.

        A single path that is long enough to be fitted goes through the particle filter itself.
        """
        drive = np.asarray(scores)
        residuals: Iterable[np.ndarray] = self._from_the_table(drive)
        if drive.shape[1] == 1 and len(drive) >= self.spec.fewest_days:
            residuals = filtering.inverted(key, self._model, self.cloud, drive[:, 0])[:, None]
        lags = list(self.lags)
        returns = []
        for residual in residuals:
            returns.append(self._mean(lags, self.covariates) + residual)
            lags = [returns[-1], *lags][: len(lags)]
        return breaks.scaled_up(self.regimes, np.stack(returns))


class _Draw(SvFit):
    """One bootstrap draw. Its cloud is two points, which hold a mean and an sd."""

    grids: ClassVar[predictive.Grids] = predictive.COARSE
