"""Fitted GARCH-family margins: filtering and simulation."""

from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxcop.inference.component import evenly, pending
from jaxcop.margins import breaks, uncertainty
from jaxcop.margins.fitted import Filtered, MarginFit, summed_means
from jaxcop.margins.garch import bootstrap
from jaxcop.margins.garch.laws import Empirical, Parametric, Tabulated, on_device
from jaxcop.margins.garch.pareto import ParetoTails
from jaxcop.margins.garch.settings import Garch
from jaxcop.margins.garch.structure import Form
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit, quick_jit
from jaxcop_samplers.execution import capacity
from jaxcop_samplers.execution.draws import at_once, in_a_batch, rows

# Days are padded to a multiple of this. A CPU filters so many a call, and so compiles for one
# length.
_BLOCK = 64
# Roughly what a filter that is parallel in time takes for one day of one series, and for each entry
# of its lags' matrix.
_BYTES_A_CELL = 100
_BYTES_AN_ENTRY = 30
# Posterior draws are paired across series by the next day's return at this score, its 1% quantile.
_PAIRING_SCORE = -2.33


def _blocks(padded: np.ndarray) -> list[np.ndarray]:
    return [padded] if backend.accelerated() else np.split(padded, len(padded) // _BLOCK)


@partial(quick_jit, static_argnums=0)
def _filter(
    form: Form, vectors: Array, states: garch.State, returns: Array
) -> tuple[garch.State, Array]:
    """Every parameter set's new state; the first set's sigma, residuals and log densities."""
    seen = ~jnp.isnan(returns)
    returns = jnp.nan_to_num(returns)

    def one(vector: Array, state: garch.State) -> tuple[garch.State, tuple[Array, Array]]:
        return garch.run_filter(form.split(vector)[0], state, returns, seen, form.exponential)

    states, (mean, sigma) = jax.vmap(one)(vectors, states)
    residuals = jnp.where(seen, (returns - mean[0]) / sigma[0], 0)
    log_density = form.log_density(residuals, form.split(vectors[0])[1])
    return states, jnp.stack([sigma[0], residuals, log_density])


def _last_state(vector: Array, state: garch.State, returns: Array, form: Form) -> garch.State:
    seen = ~jnp.isnan(returns)
    parameters = form.split(vector)[0]
    return garch.run_filter(parameters, state, jnp.nan_to_num(returns), seen, form.exponential)[0]


@partial(jit, static_argnums=0)
def _volatilities(form: Form, vectors: Array, states: garch.State, returns: Array) -> Array:
    def one(vector: Array, state: garch.State) -> Array:
        return garch.run_filter(
            form.split(vector)[0],
            state,
            jnp.nan_to_num(returns),
            ~jnp.isnan(returns),
            form.exponential,
        )[1][1]

    return jax.vmap(one)(vectors, states)


@partial(jit, static_argnums=0)
def _next_day(form: Form, vectors: Array, states: garch.State) -> Array:
    def one(vector: Array, state: garch.State) -> Array:
        day = jnp.zeros_like(vector[:1])
        return jnp.concatenate(
            garch.run_filter(form.split(vector)[0], state, day, day > 0, form.exponential)[1]
        )

    return jax.vmap(one, out_axes=1)(vectors, states)


@partial(quick_jit, static_argnums=0)
def _news_impact(form: Form, vectors: Array, states: garch.State, innovations: Array) -> Array:
    def one(vector: Array, state: garch.State) -> Array:
        curve = partial(
            garch.news_impact, form.split(vector)[0], state, exponential=form.exponential
        )
        return jax.vmap(curve)(innovations)

    return jax.vmap(one)(vectors, states)


@partial(quick_jit, static_argnums=0)
def _simulate(form: Form, vector: Array, state: garch.State, shocks: Array) -> Array:
    return garch.simulate(form.split(vector)[0], state, shocks, form.exponential)


def _returns(
    vector: Array, state: garch.State, scores: Array, table: Table | None, form: Form
) -> Array:
    parameters, shape = form.split(vector)
    shocks = innovations.from_score(table, shape, scores)
    return garch.simulate(parameters, state, shocks, form.exponential)


@partial(quick_jit, static_argnums=4)
def _returns_of_one(
    vector: Array, state: garch.State, scores: Array, table: Table | None, form: Form
) -> Array:
    """(draws, days, paths, series) scores under one set of parameters, as one set of paths."""
    draws, days, paths, series = scores.shape
    found = _returns(vector, state, scores.swapaxes(0, 1).reshape(days, -1, series), table, form)
    return found.reshape(days, draws, paths, series).swapaxes(0, 1)


class GarchFit(MarginFit[Garch]):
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
    regimes: breaks.Regimes | None = None

    lasting = ("_laws",)

    @property
    def draws(self) -> int:
        """How many parameter draws it can simulate from; 1 for a point estimate."""
        return max(len(self.vectors) - 1, 1)

    @cached_property
    def _form(self) -> Form:
        return Form.of(self.spec)

    @cached_property
    def _laws(self) -> dict[int, Empirical | Parametric]:
        return {}

    def _law(self, index: int) -> Empirical | Parametric:
        index = index if self.residuals is None else 0
        if index in self._laws:
            return self._laws[index]
        if self.quantiles is not None:
            return self._laws.setdefault(index, Tabulated(self.quantiles))
        if self.residuals is not None:
            evt = self.spec.dist == "evt"
            law = (
                ParetoTails(self.residuals, self.spec.tail_share, self.names)
                if evt
                else Empirical(self.residuals)
            )
            return self._laws.setdefault(index, law)
        shape = self._form.split(self.vectors[index])[1]
        return self._laws.setdefault(index, Parametric(self._form.dist, shape))

    def _state(self, index: int | slice | np.ndarray) -> garch.State:
        return rows(self.state, index)

    def _run_at_once(self, returns: np.ndarray) -> tuple[Self, np.ndarray]:
        """All the days in one call, and as many of the draws as the device holds."""
        form = self._form
        vectors = self.vectors

        def batch(draws: np.ndarray) -> garch.State:
            return at_once(
                _last_state, (vectors[1 + draws], self._state(1 + draws)), returns, form=form
            )

        first, output = jax.device_get(_filter(form, vectors[:1], self._state(slice(1)), returns))
        size = returns.size * (_BYTES_A_CELL + _BYTES_AN_ENTRY * max(form.p, form.q) ** 2)
        rest = capacity.in_batches(batch, len(vectors) - 1, size)
        states = jax.tree.map(lambda *parts: np.concatenate(parts), first, *rest)
        return self.moved_on(state=jax.device_get(states)), output

    def _run(self, returns: np.ndarray) -> tuple[Self, np.ndarray]:
        padded = np.pad(returns, ((0, -len(returns) % _BLOCK), (0, 0)), constant_values=np.nan)
        if backend.accelerated():
            return self._run_at_once(padded)
        states = self._state(slice(None))
        blocks = []
        for block in np.split(padded, len(padded) // _BLOCK):
            states, output = _filter(self._form, self.vectors, states, block)
            blocks.append(np.asarray(output))
        return self.moved_on(state=jax.device_get(states)), np.concatenate(blocks, 1)

    def _describe(self, output: np.ndarray, returns: np.ndarray) -> Filtered:
        sigma, residuals, log_density = output
        law = self._law(0)
        scores = np.concatenate([law.to_score(block) for block in _blocks(residuals)])
        if isinstance(law, Empirical):
            log_density = law.log_density(residuals)
        parts = scores, sigma, residuals, log_density - np.log(sigma)
        return Filtered(
            *(np.where(np.isnan(returns), np.nan, part[: len(returns)]) for part in parts)
        )

    def _follow(self, days: breaks.Scaled) -> tuple[Self, Filtered]:
        def some(fit: Self, returns: np.ndarray, row: int) -> tuple[Self, Filtered]:
            fit, output = fit._run(returns)
            return fit, fit._describe(output, returns)

        fit, filtered = breaks.filtered(some, self, days)
        return fit.moved_on(regimes=days.regimes), filtered

    def train(self, days: breaks.Scaled) -> tuple[Self, Filtered]:
        """Filter the training sample, which also fixes the empirical distribution."""
        if not self.spec.ranked:
            return self._follow(days)
        calm = days.calm
        residuals = np.where(np.isnan(calm), np.nan, self._run(calm)[1][1, : len(calm)])
        return self.replace(residuals=residuals)._follow(days)

    def advance(
        self, key: Array, returns: np.ndarray, day: int, covariates: np.ndarray
    ) -> tuple[Self, Filtered]:
        """Filter new returns. Nothing here is random."""
        regimes = self.regimes or breaks.Regimes.at(self.next_variance())
        return self._follow(breaks.scaled(returns, regimes))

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
        law = self._law(0)
        if isinstance(law, Empirical) and self.residuals is not None:
            quantiles = law.reweighted(self.residuals, weights)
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
        score: PyTree = np.full((1, 1, len(self.names)), _PAIRING_SCORE)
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
        sets = slice(-self.draws, None)
        mean, sigma = np.asarray(_next_day(self._form, self.vectors[sets], self._state(sets)))
        return breaks.scaled_up(self.regimes, mean), sigma * breaks.scale_of(self.regimes)

    def next_variance(self) -> np.ndarray:
        """The variance of the next return, over the parameter draws."""
        mean, sigma = self._next_moments()
        return (sigma**2).mean(0) + mean.var(0)

    def mean_log_return(self, days: int) -> np.ndarray | None:
        """The ARMA's mean. Empirical innovations add theirs, known for one day only."""
        law = self._law(0)
        if isinstance(law, Empirical):
            mean, sigma = self._next_moments()
            return mean + sigma * law.mean if days == 1 else None
        sets = slice(-self.draws, None)
        at: PyTree = self._form.split(self.vectors[sets].swapaxes(0, 1))[0]
        lags, shocks = np.split(self._state(sets).returns.swapaxes(0, 1), [self.spec.ar])
        known = [
            (at.theta[day:] * shocks[: len(shocks) - day]).sum(0) for day in range(len(shocks))
        ]
        return breaks.scaled_up(self.regimes, summed_means(at.mu, at.phi, lags, days, known), days)

    def tail_estimates(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each series' parameters of any Pareto tails, with their standard errors."""
        law = self._law(0) if self.spec.dist == "evt" else None
        return law.estimates() if isinstance(law, ParetoTails) else {}

    def news_impact(self, innovations: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Every lag starts at the training sample's variance."""
        sets = slice(-self.draws, None)
        first = rows(self.first_state, sets)
        found = _news_impact(self._form, self.vectors[sets], first, innovations)
        return (np.asarray(found) * breaks.scale_of(self.regimes))[..., series]

    def daily_log_likelihood(self, returns: np.ndarray) -> np.ndarray:
        """Each draw filters the days afresh."""
        days = breaks.scaled(returns)

        def one(index: int) -> np.ndarray:
            first = rows(self.first_state, np.s_[[index]])
            own = self.replace(vectors=self.vectors[[index]], state=first)
            return np.nansum(own._follow(days)[1].log_density, 1)

        return np.stack([one(index) for index in range(len(self.vectors))[-self.draws :]])

    def volatility_draws(self, returns: np.ndarray, series: int) -> np.ndarray:
        """One series' (draws, days) volatility under each posterior draw, given the whole
        history.
        """
        if len(self.vectors) == 1:
            return super().volatility_draws(returns, series)
        first = rows(self.first_state, np.s_[1:, ..., [series]])
        days = breaks.scaled(returns[:, [series]])
        sigma = _volatilities(self._form, self.vectors[1:, :, [series]], first, days.calm)
        return np.where(np.isnan(returns[:, series]), np.nan, sigma[..., 0] * days.scale[:, 0])

    def simulate(self, key: Array, draw: int, scores: Array) -> Array:
        """The future log returns that (days, paths, series) normal scores give under one draw."""
        index = min(draw + 1, len(self.vectors) - 1)
        shocks = self._law(index).from_score(scores)
        returns = _simulate(self._form, self.vectors[index], self._state(index), shocks)
        return breaks.scaled_up(self.regimes, returns)

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, scores: AnyArray) -> PyTree:
        """`simulate` for many draws, as one program."""
        sets = np.minimum(np.asarray(draws) + 1, len(self.vectors) - 1)
        if self.residuals is not None:
            # The form is then the normal's, whose scores are its innovations.
            scores = self._law(0).from_score(scores)
        table = on_device(self._form.dist)
        if len(self.vectors) == 1:
            returns = _returns_of_one(self.vectors[0], self._state(0), scores, table, self._form)
        else:
            own = self.vectors[sets], self._state(sets), scores
            returns = in_a_batch(_returns, own, table, form=self._form)
        return breaks.scaled_up(self.regimes, returns)
