"""Fitted stochastic-volatility margins: the particle filter at the posterior mean, and
simulation.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxcop.core.errors import InputError
from jaxcop.inference.component import Arrays
from jaxcop.margins import breaks, uncertainty
from jaxcop.margins.fitted import Filtered, MarginFit, summed_means
from jaxcop.margins.sv import bootstrap, predictive, smoothing
from jaxcop.margins.sv.settings import StochasticVolatility
from jaxcop_kernels.distributions.tabulated import SCORE_LIMIT
from jaxcop_kernels.margins import sv
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import tuned_jit
from jaxcop_samplers.execution import capacity
from jaxcop_samplers.execution.draws import at_once, rows
from jaxcop_samplers.execution.threads import first_then_all, thread_map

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


def _lagged(returns: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (ar, days, series) observations before each day, and those after the last."""
    before = np.empty((len(lags), *returns.shape))
    for day, today in enumerate(returns):
        before[:, day] = lags
        lags = np.where(np.isnan(today), lags, np.concatenate([today[None], lags])[: len(lags)])
    return before, lags


def _fresh(returns: np.ndarray) -> np.ndarray:
    """A whole history, with its stale days missing."""
    return np.where(stale_days(returns, np.zeros(returns.shape[1], bool))[0], np.nan, returns)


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


@tuned_jit
def _inverted(
    key: Array, model: tuple[sv.Volatility, PyTree], cloud: Array, scores: Array
) -> Array:
    """The (days, series) residuals to which the particle filter gives these scores."""

    def day(h: Array, today: tuple[Array, Array]) -> tuple[Array, Array]:
        residual = sv.residual_at(today[0], model[1], h, today[1])
        return sv.filter_day(today[0], *model, h, residual)[0], residual

    return jax.lax.scan(day, cloud, (jax.random.split(key, len(scores)), scores))[1]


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
        ).replace(regimes=breaks.Regimes.before_data(len(names)))

    @property
    def _volatility(self) -> PyTree:
        fields: PyTree = self.level, self.persistence, np.sqrt(self.sigma2), self.leverage
        return sv.Volatility(*fields)

    @property
    def _model(self) -> tuple[sv.Volatility, PyTree]:
        return self._volatility, None if self.spec.dist == "normal" else (self.nu, self.gamma)

    @property
    def _values(self) -> Arrays:
        arrays = self.to_arrays()
        return {name: arrays[name] for name in self.spec.parameters}

    def _mean(self, lags: np.ndarray, covariates: np.ndarray) -> PyTree:
        return sum(
            weight * row
            for weight, row in zip(self.coefficients, [1, *lags, *covariates], strict=True)
        )

    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Filter new returns. A missing or stale day moves nothing, and has no uniform."""

        def some(fit: Self, values: np.ndarray, row: int) -> tuple[Self, Filtered]:
            return fit._advance(key, values, day + row, covariates[row : row + len(values)])

        regimes = self.regimes or breaks.Regimes.at(
            _variance(np.exp(self.cloud).mean(0), self.nu, self.gamma)
        )
        days = breaks.scaled(returns, regimes)
        fit, filtered = breaks.filtered(some, self, days)
        return fit.replace(regimes=days.regimes), filtered

    def _advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        stale, after_zero = stale_days(returns, self.after_zero)
        fresh = np.where(stale, np.nan, returns)
        before, lags = _lagged(fresh, self.lags)
        residuals = fresh - self._mean(before, covariates.swapaxes(0, 1))
        cloud, output = _filtered(key, day, self._model, self.cloud, residuals)
        if (lost := ~((output[2] > 0) & (output[2] < np.inf))).any():
            row, column = np.argwhere(lost)[0]
            raise InputError(
                f"The volatility filter of {self.names[column]} broke down on row "
                f"{day + row + 1}, after a return far beyond its model. Look for interpolated "
                "prices or errors there, or use margins.ar=0 or margins.leverage=false."
            )
        variance = _variance(output[2], self.nu, self.gamma)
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
        return self.before_data(self.spec, self.names, self._values, np.random.default_rng(0))

    def with_uncertainty(
        self, key: Array, returns: np.ndarray, trained: int, draws: int
    ) -> MarginFit:
        """Bootstrap draws, each with its own predictive distribution of the log variance."""
        fresh = _fresh(breaks.scaled(returns).calm)
        covariates = self.covariates_seen(0, len(fresh)).swapaxes(0, 1)
        lags = _lagged(fresh, 0 * self.lags)[0]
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
        fresh = _fresh(days.calm)[:, series]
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

    def _through_the_filter(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """One path's (days, series) residuals, each from the filter's own predictive law."""

        def block(first: int) -> np.ndarray:
            columns = (first + np.arange(min(_BLOCK, len(self.names)))) % len(self.names)
            own = rows(self._model, columns), self.cloud[:, columns], bounded[:, columns]
            return np.asarray(_inverted(jax.random.fold_in(key, first), *own))

        bounded = scores.clip(-SCORE_LIMIT, SCORE_LIMIT)
        blocks = first_then_all(block, range(0, len(self.names), _BLOCK))
        return np.concatenate(blocks, 1)[:, : len(self.names)]

    def _from_the_table(self, scores: np.ndarray) -> Iterator[np.ndarray]:
        """Each day's (paths, series) residuals, from tomorrow's predictive law at a new scale."""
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
        """Future log returns, with the covariates held at their last values.

        A single path that is long enough to be fitted goes through the particle filter itself.
        """
        drive = np.asarray(scores)
        residuals: Iterable[np.ndarray] = self._from_the_table(drive)
        if drive.shape[1] == 1 and len(drive) >= self.spec.fewest_days:
            residuals = self._through_the_filter(key, drive[:, 0])[:, None]
        lags = list(self.lags)
        returns = []
        for residual in residuals:
            returns.append(self._mean(lags, self.covariates) + residual)  # type: ignore[arg-type]
            lags = [returns[-1], *lags][: len(lags)]
        return breaks.scaled_up(self.regimes, np.stack(returns))


class _Draw(SvFit):
    """One bootstrap draw. Its cloud is two points, which hold a mean and an sd."""

    grids: ClassVar[predictive.Grids] = predictive.COARSE
