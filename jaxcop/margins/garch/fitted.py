"""Fitted GARCH-family margins: filtering and simulation."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.inference.component import draws_at_once, evenly, pending, rows
from jaxcop.margins import breaks, uncertainty
from jaxcop.margins.fitted import DailyMargins, Filtered, MarginFit, summed_means
from jaxcop.margins.garch import bootstrap
from jaxcop.margins.garch.laws import Empirical, Tabulated, on_device
from jaxcop.margins.garch.pareto import ParetoTails
from jaxcop.margins.garch.settings import Garch
from jaxcop.margins.garch.structure import Structure
from jaxcop.margins.observation_driven import ObservationDriven, blocks, in_blocks
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics.arrays import AnyArray, log
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers import execution

R = TypeVar("R")
# Days are padded to a multiple of this. A CPU filters so many a call, and so compiles for one
# length.
_BLOCK = 64
# Roughly what a filter that is parallel in time takes for one day of one series, and for each entry
# of its lags' matrix.
_BYTES_A_CELL = 100
_BYTES_AN_ENTRY = 30
_SETS_AT_ONCE = 8
_BYTES_A_SCORE = 60
# Posterior draws are paired across series by the next day's return at this score, its 1% quantile.
_PAIRING_SCORE = -2.33


def _block_size(returns: np.ndarray) -> int:
    return execution.piece(len(returns) + -len(returns) % _BLOCK, _BLOCK)


def _predict(
    vector: Array, state: garch.State, returns: Array, structure: Structure
) -> tuple[garch.State, tuple[AnyArray, AnyArray]]:
    """One parameter set's state after the returns, and each day's mean and sigma."""
    parameters, seen = structure.split(vector)[0], ~jnp.isnan(returns)
    return garch.run_filter(parameters, state, jnp.nan_to_num(returns), seen, structure.exponential)


def _last_state(
    vector: Array, state: garch.State, returns: Array, structure: Structure
) -> garch.State:
    return _predict(vector, state, returns, structure)[0]


@partial(quick_jit, static_argnums=0)
def _filter(
    structure: Structure, vector: Array, state: garch.State, returns: Array
) -> tuple[garch.State, Array]:
    """`_predict`, with the means, sigmas, residuals and the returns' log densities stacked."""
    state, (mean, sigma) = _predict(vector, state, returns, structure)
    residuals = jnp.where(jnp.isnan(returns), 0, (returns - mean) / sigma)
    log_density = structure.log_density(residuals, structure.split(vector)[1])
    return state, jnp.stack([mean, sigma, residuals, log_density - log(sigma)])


_to_score = quick_jit(innovations.to_score)


@partial(quick_jit, static_argnums=0)
def _news_impact(
    structure: Structure, vectors: Array, states: garch.State, innovations: Array
) -> Array:
    def one(vector: Array, state: garch.State) -> Array:
        curve = partial(
            garch.news_impact, structure.split(vector)[0], state, exponential=structure.exponential
        )
        return jax.vmap(curve)(innovations)

    return jax.vmap(one)(vectors, states)


def _returns(
    scores: Array, vector: Array, state: garch.State, table: Table | None, structure: Structure
) -> Array:
    parameters, shape = structure.split(vector)
    shocks = innovations.from_score(table, shape, scores)
    return garch.simulate(parameters, state, shocks, structure.exponential)


class GarchFit(ObservationDriven[Garch]):
    """`vectors` is (set, parameter, series): the point estimate, then any posterior draws.

    Uniforms come from the point estimate, as in the two-stage scheme of the papers. Every set has
    its own state, so a forecast from a draw uses that draw's volatility.
    """

    vectors: Float[np.ndarray, "sets parameters series"]
    state: garch.State = pending()
    first_state: garch.State = pending()
    residuals: Float[np.ndarray, "days series"] | None = None
    """The training sample's, where they are the innovations' distribution."""
    quantiles: Float[np.ndarray, "grid series"] | None = None
    """A bootstrap draw of that distribution, which then stands for it."""

    lasting = ("empirical",)

    @property
    def draws(self) -> int:
        """How many parameter draws it can simulate from; 1 for a point estimate."""
        return max(len(self.vectors) - 1, 1)

    @cached_property
    def _structure(self) -> Structure:
        return Structure.of(self.spec)

    @cached_property
    def empirical(self) -> Empirical | None:
        """The innovations' distribution, if it comes from the residuals."""
        if self.quantiles is not None:
            return Tabulated(self.quantiles)
        if self.residuals is None:
            return None
        if self.spec.dist == "evt":
            return ParetoTails(self.residuals, self.spec.tail_share, self.names)
        return Empirical(self.residuals)

    @property
    def batches_days(self) -> bool:
        """Empirical innovations are interpolated on the host, and so go a day at a time."""
        return self.empirical is None

    @property
    def _of_draws(self) -> slice:
        """The sets that forecasts come from."""
        return slice(-self.draws, None)

    def _over_sets(
        self, function: Callable[..., R], own: tuple[np.ndarray, garch.State], returns: np.ndarray
    ) -> R:
        """`_predict` or `_last_state` under each of some vectors, from its own state."""
        structure = self._structure
        size = returns.size * (_BYTES_A_CELL + _BYTES_AN_ENTRY * max(structure.p, structure.q) ** 2)
        return execution.mapped(
            function, own, returns, bytes_each=size, cpu_rows=_SETS_AT_ONCE, structure=structure
        )

    def _at_the_estimate(self, returns: np.ndarray) -> tuple[garch.State, np.ndarray]:
        """`_filter` of any number of days."""
        run = partial(_filter, self._structure, self.vectors[0])
        return in_blocks(run, rows(self.state, 0), returns, _block_size(returns))

    def _run(self, returns: np.ndarray) -> tuple[Self, np.ndarray]:
        """The fit after these returns, and the estimate's sigmas, residuals and log densities."""
        first, output = self._at_the_estimate(returns)
        rest = rows(self.state, slice(1, None))
        if len(self.vectors) > 1:
            for block in blocks(returns, _block_size(returns)):
                rest = self._over_sets(_last_state, (self.vectors[1:], rest), block)
        states = jax.tree.map(lambda one, others: np.concatenate([one[None], others]), first, rest)
        return self.moved_on(state=states), output[1:]

    def _recur(self, returns: np.ndarray, day: int) -> tuple[Self, Filtered]:
        law = self.empirical
        fit, (sigma, residuals, log_density) = self._run(returns)
        if law:
            filtered = law.filtered(sigma, residuals)
        else:
            shape = on_device(self._structure.dist), self._structure.split(self.vectors[0])[1]
            scores = [_to_score(*shape, one) for one in blocks(residuals, _block_size(returns))]
            filtered = Filtered(np.vstack(scores)[: len(returns)], sigma, residuals, log_density)
        return fit, Filtered(*np.where(np.isnan(returns), np.nan, filtered))

    def _predicted(self, returns: np.ndarray) -> DailyMargins:
        vectors, state = rows((self.vectors, self.state), self._of_draws)
        if len(self.vectors) == 1:
            mean, sigma = self._at_the_estimate(returns)[1][:2, :, None]
        else:
            mean, sigma = np.swapaxes(self._over_sets(_predict, (vectors, state), returns)[1], 1, 2)
        shapes = self._structure.split(vectors.swapaxes(0, 1))[1].swapaxes(0, 1)
        return DailyMargins(mean, sigma, on_device(self._structure.dist), shapes)

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        sets = np.r_[0, 1 + evenly(len(self.vectors) - 1, draws)]
        first = rows(self.first_state, sets)
        regimes = breaks.Regimes.before_data(len(self.names))
        return self.replace(
            vectors=self.vectors[sets], state=first, first_state=first, regimes=regimes
        )

    def with_uncertainty(
        self, key: Array, returns: np.ndarray, trained: int, draws: int
    ) -> MarginFit:
        """Bootstrap draws, each with its own variance and any empirical distribution.

        Posterior draws that were sampled for each series alone keep their values, and are paired
        across series as the bootstrap's are. A joint fit's need nothing.
        """
        sampled = len(self.vectors) > 1 and not self.spec.ranked
        if sampled and self.spec.method == "mle":
            return self
        returns = breaks.scaled(returns).calm
        weights = uncertainty.day_weights(key, draws, trained)
        vectors = bootstrap.draws(
            self.spec, self.names, self.vectors[0], returns[:trained], weights
        )
        start = self.rewind(0).replace(regimes=self.regimes)
        if self.empirical and self.residuals is not None:
            quantiles = self.empirical.reweighted(self.residuals, weights)
        members = []
        for draw, vector in enumerate(vectors):
            member, output = start.replace(vectors=vector[None])._run(returns)
            if self.residuals is not None:
                # The draw's own residuals make up for its errors of location and scale.
                own = np.where(np.isnan(self.residuals), np.nan, output[1, :trained])
                stretch = np.nanstd(own, 0) / np.nanstd(self.residuals, 0)
                shift = np.nanmean(own - stretch * self.residuals, 0)
                member = member.replace(quantiles=shift + stretch * quantiles[draw])
            members.append(member)
        ensemble = uncertainty.Ensemble.of(members)
        return self._paired_like(key, ensemble) if sampled else ensemble

    def _paired_like(self, key: Array, other: MarginFit) -> Self:
        """Each series' posterior draws, in the order of risk that the `other` margins' have."""
        score = np.full((1, 1, len(self.names)), _PAIRING_SCORE)
        chosen = np.arange(other.draws) * self.draws // other.draws
        own = np.array([self.simulate(key, draw, score)[0, 0] for draw in chosen.tolist()])
        wanted = np.array([other.simulate(key, draw, score)[0, 0] for draw in range(other.draws)])
        paired = chosen[np.take_along_axis(own.argsort(0), wanted.argsort(0).argsort(0), 0)]
        sets = np.pad(1 + paired, ((1, 0), (0, 0)))[:, None]
        vectors, state, first = jax.tree.map(
            lambda leaf: np.take_along_axis(leaf, sets, 0),
            (self.vectors, self.state, self.first_state),
        )
        return self.replace(vectors=vectors, state=state, first_state=first)

    def _next_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The next day's (draws, series) mean and sigma."""
        (mean,), (sigma,), *_ = self._predicted(np.full((1, len(self.names)), np.nan))
        return breaks.scaled_up(self.regimes, mean), sigma * breaks.scale_of(self.regimes)

    def next_variance(self) -> np.ndarray:
        """The variance of the next return, over the parameter draws."""
        mean, sigma = self._next_moments()
        return (sigma**2).mean(0) + mean.var(0)

    def mean_log_return(self, days: int) -> np.ndarray | None:
        """The ARMA's mean. Empirical innovations add theirs, known for one day only."""
        if self.empirical:
            mean, sigma = self._next_moments()
            return mean + sigma * self.empirical.mean if days == 1 else None
        vectors, state = rows((self.vectors, self.state), self._of_draws)
        at: AnyArray = self._structure.split(vectors.swapaxes(0, 1))[0]
        lags, shocks = np.split(state.returns.swapaxes(0, 1), [self.spec.ar])
        known = [
            (at.theta[day:] * shocks[: len(shocks) - day]).sum(0) for day in range(len(shocks))
        ]
        return breaks.scaled_up(self.regimes, summed_means(at.mu, at.phi, lags, days, known), days)

    def news_impact(self, innovations: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Every lag starts at the training sample's variance."""
        own = rows((self.vectors, self.first_state), self._of_draws)
        curves = _news_impact(self._structure, *own, innovations)
        return (np.asarray(curves) * breaks.scale_of(self.regimes))[..., series]

    def daily_log_likelihood(self, returns: np.ndarray) -> np.ndarray:
        """Each draw filters the days afresh."""
        days = breaks.scaled(returns)

        def one(index: int) -> np.ndarray:
            first = rows(self.first_state, np.s_[[index]])
            own = self.replace(vectors=self.vectors[[index]], state=first)
            return np.nansum(own._follow(days, 0)[1].log_density, 1)

        return np.stack([one(index) for index in range(len(self.vectors))[self._of_draws]])

    def volatility_draws(self, returns: np.ndarray, series: int) -> np.ndarray:
        """One series' (draws, days) volatility under each posterior draw, given the whole
        history.
        """
        if len(self.vectors) == 1:
            return super().volatility_draws(returns, series)
        first = rows(self.first_state, np.s_[1:, ..., [series]])
        days = breaks.scaled(returns[:, [series]])
        sigma = self._over_sets(_predict, (self.vectors[1:, :, [series]], first), days.calm)[1][1]
        return np.where(np.isnan(returns[:, series]), np.nan, sigma[..., 0] * days.scale[:, 0])

    def simulate(self, key: Array, draw: int, scores: AnyArray) -> np.ndarray:
        """The future log returns that (days, paths, series) normal scores give under one draw."""
        return np.asarray(self.simulate_draws(key, np.array([draw]), np.asarray(scores)[None]))[0]

    def simulate_draws(self, keys: AnyArray, draws: np.ndarray, scores: AnyArray) -> AnyArray:
        """`simulate` for many draws, as one program. Nothing here is random."""
        if self.empirical:
            # The model's law is then the normal, whose scores are its innovations.
            scores = self.empirical.from_score(scores)
        single = len(self.vectors) == 1
        sets = 0 if single else np.asarray(draws) + 1
        own = rows((self.vectors, self.state), sets)
        returns = execution.mapped(
            _returns,
            (scores,) if single else (scores, *own),
            *(own if single else ()),
            on_device(self._structure.dist),
            bytes_each=_BYTES_A_SCORE * scores[0].size,
            stay=True,
            cpu_rows=draws_at_once(scores[0].size),
            structure=self._structure,
        )
        return breaks.scaled_up(self.regimes, returns)
