"""Fitted stochastic-volatility margins: the particle filter at the posterior mean, and
simulation.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxcop.core.errors import InputError
from jaxcop.inference.component import Arrays
from jaxcop.margins.fitted import Filtered, MarginFit, summed_means
from jaxcop.margins.sv import predictive, smoothing
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop_kernels.distributions import mixing
from jaxcop_kernels.margins import sv
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import tuned_jit
from jaxcop_samplers.chains import capacity
from jaxcop_samplers.chains.draws import at_once, rows
from jaxcop_samplers.chains.threads import thread_map

# Series are filtered this many at a time, which keeps their particles in the cache and the cores
# busy.
_BLOCK = 8


def stale_days(returns: np.ndarray, after_zero: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The zero returns that follow a zero, and which series end on one."""
    stale = np.zeros(returns.shape, bool)
    for day, today in enumerate(returns):
        stale[day] = after_zero & (today == 0)
        after_zero = np.where(np.isnan(today), after_zero, today == 0)
    return stale, after_zero


def _variance(scale: np.ndarray, nu: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """That of a return whose exp(h) is `scale`, with the mixing variable integrated out."""
    mean_mixing = 1 / (1 - 2 / nu)
    return scale * mean_mixing + 2 * (gamma * mean_mixing) ** 2 / np.where(gamma, nu - 4, 1)


def _day(
    first: Array,
    model: tuple[sv.Volatility, PyTree],
    h: Array,
    residual: Array,
    key: Array,
    day: Array,
) -> tuple[Array, Array]:
    """One day of the block of series that starts at column `first`."""
    key = jax.random.fold_in(jax.random.fold_in(key, day), first)
    following, *found = sv.filter_day(key, *model, h, jnp.nan_to_num(residual))
    return jnp.where(jnp.isnan(residual), h, following), jnp.stack(found)


_filter_day = tuned_jit(_day)


def _filtered(
    key: Array, day: int, model: PyTree, cloud: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The last cloud, and (score, log density, mean of exp h) by (days, series).

    An accelerator takes all blocks at once.
    """
    series = cloud.shape[1]
    firsts = np.arange(0, series, _BLOCK)
    columns = (firsts[:, None] + np.arange(min(_BLOCK, series))) % series

    def run(
        step: PyTree, blocks: PyTree, days: int = len(residuals)
    ) -> tuple[np.ndarray, np.ndarray]:
        own = jax.device_put((firsts[blocks], rows(model, columns[blocks])))
        h = np.moveaxis(cloud[:, columns[blocks]], 0, -2)
        found = []
        for offset in range(days):
            h, output = step(*own, h, residuals[offset, columns[blocks]], key, day + offset)
            found.append(output)
        return np.asarray(h), np.stack(jax.device_get(found), -2)

    def all_blocks(*arguments: PyTree) -> PyTree:
        return at_once(_day, arguments[:4], *arguments[4:])

    if backend.accelerated():
        size = 30 * _BLOCK * cloud[:, 0].nbytes
        batches = capacity.in_batches(partial(run, all_blocks), len(firsts), size)
        done = [block for batch in batches for block in zip(*batch, strict=True)]
    else:
        run(_filter_day, 0, 1)  # compile once, not once a thread
        done = thread_map(partial(run, _filter_day), range(len(firsts)))
    last, output = (np.concatenate(part, -1)[..., :series] for part in zip(*done, strict=True))
    return last, output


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
    known: Bool[np.ndarray, ""] | None = None
    """Set where the parameters are the truth, so that paths come from the model and not its
    filter.
    """
    past_covariates: Float[np.ndarray, "days covariates series"] | None = None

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
        rng: np.random.Generator,
    ) -> Self:
        """The model before its first day, with returns before it taken as 0."""
        spread = np.sqrt(values["sigma2"] / (1 - values["persistence"] ** 2))
        start = {
            "cloud": values["level"]
            + spread * rng.standard_normal((spec.filter_particles, len(names))),
            "lags": np.zeros((spec.ar, len(names))),
            "covariates": np.zeros((len(spec.covariates), len(names))),
            "after_zero": np.zeros(len(names), bool),
        }
        absent = {"leverage": 0.0, "gamma": 0.0, "nu": np.inf}
        return cls.from_arrays(
            spec,
            names,
            {name: np.full(len(names), value) for name, value in absent.items()} | values | start,
        )

    @property
    def _volatility(self) -> PyTree:
        fields: PyTree = self.level, self.persistence, np.sqrt(self.sigma2), self.leverage
        return sv.Volatility(*fields)

    def _mean(self, lags: np.ndarray, covariates: np.ndarray) -> PyTree:
        return sum(
            weight * row
            for weight, row in zip(self.coefficients, [1, *lags, *covariates], strict=True)
        )

    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Filter new returns. A missing or stale day moves nothing, and has no uniform."""
        stale, after_zero = stale_days(returns, self.after_zero)
        residuals = np.where(stale, np.nan, returns)
        lags = self.lags
        for today, regressors in zip(residuals, covariates, strict=True):
            mean = self._mean(lags, regressors)
            lags = np.where(np.isnan(today), lags, np.concatenate([today[None], lags])[: len(lags)])
            today -= mean
        nu = self.nu
        gamma = self.gamma
        model = self._volatility, None if self.spec.dist == "normal" else (nu, gamma)
        cloud, output = _filtered(key, day, model, self.cloud, residuals)
        if (lost := ~((output[2] > 0) & (output[2] < np.inf))).any():
            row, column = np.argwhere(lost)[0]
            raise InputError(
                f"The volatility filter of {self.names[column]} broke down on row "
                f"{day + row + 1}, after a return far beyond its model. Look for interpolated "
                "prices or errors there, or use margins.ar=0 or margins.leverage=false."
            )
        variance = _variance(output[2], nu, gamma)
        parts = (
            output[0],
            np.sqrt(variance),
            (residuals - self._drift) / np.sqrt(variance),
            output[1],
        )
        fit = self.replace(cloud=cloud, lags=lags, covariates=covariates[-1], after_zero=after_zero)
        if self.spec.covariates and (day == 0 or self.past_covariates is not None):
            earlier = self.covariates_seen(0, day) if day else covariates[:0]
            fit = fit.replace(past_covariates=np.concatenate([earlier, covariates]))
        return fit, Filtered(*(np.where(np.isnan(residuals), np.nan, part) for part in parts))

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day."""
        arrays = self.to_arrays()
        values = {name: arrays[name] for name in self.spec.parameters}
        return self.before_data(self.spec, self.names, values, np.random.default_rng(0))

    def smoothed_volatility(
        self, key: Array, returns: np.ndarray, series: int, draws: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """The next day's has the filter's uncertainty, at the posterior mean."""
        stale = stale_days(returns, np.zeros(len(self.names), bool))[0]
        fresh = np.where(stale, np.nan, returns)[:, series]
        covariates = self.covariates_seen(0, len(returns))[..., series]
        h = smoothing.log_variances(key, self.spec, fresh, covariates, draws)
        h = np.vstack([h, np.resize(self.cloud[:, series], h.shape[1])])
        nu, gamma = (draws.get(name, getattr(self, name)[series]) for name in ("nu", "gamma"))
        return np.sqrt(_variance(np.exp(h), nu, gamma)).T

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
        return summed_means(constant, phi, lags, days)[None]

    @cached_property
    def _predictive(self) -> predictive.Predictive:
        cloud = self.cloud
        return predictive.tabulate(cloud.std(0), self.nu, self.gamma * np.exp(-cloud.mean(0) / 2))

    def _from_the_model(self, key: Array, scores: np.ndarray) -> PyTree:
        """Exact paths of the model itself, for known parameters: the scores drive the errors e."""
        for_steps, for_mixing = jax.random.split(key)
        model = self._volatility
        h = self.cloud[:1]
        delta = np.ones(scores.shape)
        if self.spec.dist != "normal":
            delta = np.asarray(mixing.sample(for_mixing, jnp.asarray(self.nu), scores.shape))
        step_sd = np.asarray(model.step_sd)
        for error, step, today in zip(
            scores, np.asarray(jax.random.normal(for_steps, scores.shape)), delta, strict=True
        ):
            yield self.gamma * today + np.sqrt(today) * np.exp(h / 2) * error
            h = model.mean_after(h, error) + step_sd * step

    def _from_the_filter(self, scores: np.ndarray) -> PyTree:
        model = self._volatility
        h = self.cloud.mean(0)
        # The skewness term's mean does not grow with the volatility, so it is left out of the
        # scaling.
        drift = self._drift
        tabulated_drift = drift * np.exp(-h / 2)
        for today in scores:
            residual, lesson, error = self._predictive.at(today)
            yield drift + (residual - tabulated_drift) * np.exp(h / 2)
            h = model.mean_after(h + lesson, error)

    def simulate(self, key: Array, draw: int, scores: Array) -> PyTree:
        """Future log returns, with the covariates held at their last values."""
        drive = np.asarray(scores)
        lags = list(self.lags)
        returns = []
        for residual in (
            self._from_the_model(key, drive) if self.known else self._from_the_filter(drive)
        ):
            returns.append(self._mean(lags, self.covariates) + residual)  # type: ignore[arg-type]
            lags = [returns[-1], *lags][: len(lags)]
        return np.stack(returns)
