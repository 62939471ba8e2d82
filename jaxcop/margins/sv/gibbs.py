"""One sweep of particle Gibbs for every series' stochastic-volatility model.

Series have variance 1 here. The priors are: coefficients and gamma ~ Normal(0, 1); level ~
Normal(0, sd 3); (persistence + 1) / 2 ~ Beta(20, 1.5); sigma ~ half-normal(0.5), up to 2; leverage
uniform; and nu = its least value + Gamma(shape 2, rate 0.2). A user may replace any of them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxcop.margins.sv import carrying
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.distributions.mixing_posterior import MixingPosterior
from jaxcop_kernels.margins.sv import Volatility
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray, log
from jaxcop_samplers import particle_gibbs
from jaxcop_samplers.chains.runner import AdaptsAlone, Record
from jaxcop_samplers.mcmc import metropolis
from jaxcop_samplers.mcmc.metropolis import Walk

LEAST_NU = {"t": 2.5, "skew-t": 4.0}
# Exact zeros make the likelihood grow without end in sigma, so its prior must stop somewhere.
MOST_SIGMA = 2.0
_CENTRED_MOVES = 24
_NON_CENTRED_MOVES = 3
_CARRIED_MOVES = {"cpu": 6, "accelerator": 2}  # each is many launches
_NEWTON_STEPS = 2


class Told(NamedTuple):
    """A user's priors and fixed values. Walks hold a parameter still by having no step in it."""

    priors: dict[str, PyTree]
    """Those of the level, persistence, sigma2, leverage and nu, in the units of the returns."""
    log_variance: Float[AnyArray, " series"]
    """What the returns' units add to the level."""
    slope_priors: dict[int, PyTree]
    """By row of the regression, whose last is gamma."""
    units: Float[AnyArray, "slopes series"]
    centre: Float[AnyArray, "slopes series"]
    sd: Float[AnyArray, "slopes series"]
    """With `centre`, a normal that is near each slope's prior. It is 0 for a fixed one."""
    free: dict[str, Bool[AnyArray, " series"]]

    def log_prior(self, name: str, value: Array) -> Array:
        """The log density under the user's prior; 0 for a fixed entry."""
        return jnp.where(self.free[name], _within(self.priors[name], value), 0)


def _within(prior: PyTree, value: Array) -> Array:
    return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)


class Data(NamedTuple):
    """Each series' observations from the first row on, and its (regressors, days, series)
    regressors.
    """

    y: Array
    regressors: Array
    seen: Array
    told: Told | None = None

    @property
    def linked(self) -> Array:
        """The days that have a next day."""
        return jnp.concatenate([self.seen[1:], jnp.zeros_like(self.seen[:1])])


class State(NamedTuple):
    """One chain. `free` is (series, 4): level, atanh persistence, log sigma, atanh leverage."""

    coefficients: Array
    gamma: Array
    free: Array
    log_nu: Array
    h: Array
    log_mixing: Array
    walks: dict[str, Walk]
    sweeps: Array
    typical: Array | None = None
    """The warm-up's mean path, for `carrying`. Chains that the first release began have none."""


def _log_prior(free: Array, told: Told | None) -> Array:
    """The log prior density of `State.free`."""
    level = free[:, 0]
    persistence = jnp.tanh(free[:, 1])
    sigma = jnp.exp(free[:, 2])
    leverage = jnp.tanh(free[:, 3])
    terms = {
        "level": -(level**2) / 18,
        "persistence": 20 * jnp.log1p(persistence) + 1.5 * jnp.log1p(-persistence),
        "sigma2": free[:, 2] - 2 * sigma**2,
        "leverage": jnp.log1p(-(leverage**2)),
    }
    if told:
        values_and_slopes: dict[str, tuple[Array, Array | float]] = {
            "level": (level + told.log_variance, 0),
            "persistence": (persistence, jnp.log1p(-(persistence**2))),
            "sigma2": (sigma**2, 2 * free[:, 2]),
            "leverage": (leverage, terms["leverage"]),
        }
        for name, (value, log_slope) in values_and_slopes.items():
            if name in told.priors:
                terms[name] = told.log_prior(name, value) + log_slope
    return jnp.where(sigma < MOST_SIGMA, sum(terms.values()), -jnp.inf)


def _heeding(key: Array, told: Told, old: Array, proposed: Array) -> Array:
    """A draw of the (slopes, series) under their normal stand-ins, accepted by the true priors."""

    def excess(slopes: Array) -> Array:
        total = jnp.zeros_like(slopes[0])
        for row, prior in told.slope_priors.items():
            free = told.sd[row] > 0
            normal = ((slopes[row] - told.centre[row]) / jnp.where(free, told.sd[row], 1)) ** 2 / 2
            total += jnp.where(free, _within(prior, slopes[row] * told.units[row]) + normal, 0)
        return total

    return jnp.where(metropolis.accept(key, excess(proposed) - excess(old)), proposed, old)


@dataclass(frozen=True)
class Sweep(AdaptsAlone):
    """The log variances, their parameters, the mixing variables with nu, and the regression."""

    dist: str
    leverage: bool
    particles: int
    resample_every: int
    splits_series = True

    def volatility(self, free: Array) -> Volatility:
        """The parameters that `free` stands for."""
        return Volatility(
            free[:, 0],
            jnp.tanh(free[:, 1]),
            jnp.exp(free[:, 2]),
            jnp.tanh(free[:, 3]) * self.leverage,
        )

    def _steps(self, free: Array, h: Array, data: Data) -> tuple[Array, Array]:
        """The mean and the reciprocal sd of each day's error, given the step that follows it."""
        model = self.volatility(free)
        step = (jnp.roll(h, -1, 0) - model.mean_after(h, 0 * h)) / model.sigma
        return jnp.where(data.linked, model.leverage * step, 0), jnp.where(
            data.linked, (1 - model.leverage**2) ** -0.5, 1
        )

    def _move_parameters(
        self, key: Array, state: State, data: Data, shock: Array, rate: Array
    ) -> State:
        for_centred, for_stretch = jax.random.split(key)
        h = state.h
        origin = state.h[0]
        linked = data.linked.astype(shock.dtype)
        columns = [
            linked,
            linked * (h - origin),
            linked * shock * jnp.exp(-h / 2),
            linked * (jnp.roll(h, -1, 0) - origin),
        ]
        gram = [[(a * b).sum(0) for b in columns[: i + 1]] for i, a in enumerate(columns)]

        def centred(free: Array) -> Array:
            model = self.volatility(free)
            weights = (
                (1 - model.persistence) * (model.level - origin),
                model.persistence,
                model.leverage * model.sigma,
                -1,
            )
            squares = sum(
                (2 - (i == j)) * weights[i] * weights[j] * gram[i][j]
                for i in range(4)
                for j in range(i + 1)
            )
            first = (1 - model.persistence**2) / model.sigma**2
            steps = -squares / (2 * model.step_sd**2) - gram[0][0] * jnp.log(model.step_sd)
            return (
                _log_prior(free, data.told)
                + steps
                + (jnp.log(first) - first * (origin - model.level) ** 2) / 2
            )

        free, walk = metropolis.walk(
            for_centred, state.free, state.walks["centred"], centred, rate, _CENTRED_MOVES
        )
        mean, precision = self._steps(free, h, data)

        def stretched(change: Array) -> tuple[Array, Array]:
            """sigma changes and the path's deviations with it, so that the standardised steps do
            not.
            """
            return free + change * (jnp.arange(4) == 2), jnp.where(
                data.seen, free[:, 0] + (h - free[:, 0]) * jnp.exp(change[:, 0]), h
            )

        def non_centred(change: Array) -> Array:
            free, h = stretched(change)
            return (
                _log_prior(free, data.told)
                - jnp.where(
                    data.seen, h + (precision * (shock * jnp.exp(-h / 2) - mean)) ** 2, 0
                ).sum(0)
                / 2
            )

        change, stretch = metropolis.walk(
            for_stretch,
            0 * free[:, :1],
            state.walks["stretch"],
            non_centred,
            rate,
            _NON_CENTRED_MOVES,
        )
        free, h = stretched(change)
        return state._replace(
            free=free, h=h, walks=state.walks | {"centred": walk, "stretch": stretch}
        )

    def _move_with_path(
        self, key: Array, state: State, days: carrying.Days, told: Told | None, rate: Array
    ) -> State:
        """All four parameters, with the path carried along."""
        for_days, for_walk = jax.random.split(key)
        model = self.volatility(state.free)
        normals = days.approximation(model).normals(
            days.jostled(for_days, model, state.h) - days.typical
        )

        def carried(free: Array) -> tuple[Array, Array]:
            near = days.approximation(self.volatility(free))
            h = jnp.where(days.seen, days.typical + near.distance(normals), state.h)
            return h, days.seen.sum(0) * jnp.log(near.sd)

        def log_density(free: Array) -> Array:
            h, log_jacobian = carried(free)
            height = days.log_density(self.volatility(free), h) + log_jacobian
            prior = _log_prior(free, told)
            return jnp.where(prior > -jnp.inf, prior + height, -jnp.inf)

        free, walk = metropolis.walk(
            for_walk,
            state.free,
            state.walks["carried"],
            log_density,
            rate,
            _CARRIED_MOVES[backend.form()],
        )
        h = carried(free)[0]
        typical = days.typical + rate * (h - days.typical)
        return state._replace(
            free=free, h=h, typical=typical, walks=state.walks | {"carried": walk}
        )

    def _move_tails(
        self, key: Array, state: State, data: Data, a: Array, b: Array, m: Array, rate: Array
    ) -> tuple[State, Array]:
        """nu, with each log delta keeping its place within its conditional; then each log delta
        afresh.
        """
        for_nu, for_mixing = jax.random.split(key)

        def posterior(log_nu: Array) -> MixingPosterior:
            law = Gig.inverse_gamma(LEAST_NU[self.dist] + jnp.exp(log_nu))
            return MixingPosterior.of(law, 1.0, a * a, a * m, b * b, b * m, 0 * log_nu)

        def height(log_nu: Array, w: Array, sd: Array) -> Array:
            prior = 2 * log_nu - 0.2 * jnp.exp(log_nu)
            if data.told and "nu" in data.told.priors:
                prior = data.told.log_prior("nu", LEAST_NU[self.dist] + jnp.exp(log_nu)) + log_nu
            return prior + jnp.where(data.seen, posterior(log_nu).log_density(w) + log(sd), 0).sum(
                0
            )

        old = state.log_nu, state.log_mixing, *posterior(state.log_nu).mode(_NEWTON_STEPS)

        def gain(step: Array) -> tuple[Array, tuple[Array, ...]]:
            log_nu = state.log_nu + step[:, 0]
            mode, sd = posterior(log_nu).mode(_NEWTON_STEPS)
            w = mode + (old[1] - old[2]) * sd / old[3]
            return height(log_nu, w, sd) - height(old[0], old[1], old[3]), (log_nu, w, mode, sd)

        _, taken, new, walk = metropolis.walk_step(for_nu, state.walks["nu"], gain, rate)
        log_nu, w, mode, sd = (jnp.where(taken, *pair) for pair in zip(new, old, strict=True))
        w, invalid = metropolis.independence(for_mixing, w, mode, sd, posterior(log_nu).log_density)
        return state._replace(
            log_nu=log_nu, log_mixing=jnp.where(data.seen, w, 0), walks=state.walks | {"nu": walk}
        ), invalid

    def _regress(self, key: Array, state: State, data: Data, weight: Array, m: Array) -> State:
        """The coefficients and gamma from their joint normal conditional."""
        mixing = jnp.exp(state.log_mixing)
        skewed = self.dist == "skew-t"
        weight = data.seen * weight * jnp.sqrt(1 / mixing)
        rows = [weight * row for row in (*data.regressors, *[mixing] * skewed)]
        target = weight * data.y - m
        if told := data.told:  # in terms of the slopes' standard normals
            target -= sum(row * centre for row, centre in zip(rows, told.centre, strict=True))
            rows = [row * sd for row, sd in zip(rows, told.sd, strict=True)]
        precision = jnp.stack(
            [
                jnp.stack(
                    [(rows[max(i, j)] * rows[min(i, j)]).sum(0) for j in range(len(rows))], -1
                )
                for i in range(len(rows))
            ],
            -1,
        )
        lower = jnp.linalg.cholesky(precision + jnp.eye(len(rows), dtype=m.dtype))
        linear = jnp.stack([(row * target).sum(0) for row in rows], -1)[..., None]
        draw = jax.scipy.linalg.cho_solve(
            (lower, True), linear + lower @ jax.random.normal(key, linear.shape, m.dtype)
        )[..., 0].T
        if told:
            old = jnp.stack([*state.coefficients, *[state.gamma] * skewed])
            draw = _heeding(jax.random.fold_in(key, 1), told, old, told.centre + told.sd * draw)
        return state._replace(coefficients=draw[: len(data.regressors)], gamma=draw[-1] * skewed)

    def step(self, key: Array, state: State, data: Data, warming: Array) -> tuple[State, Record]:
        """One sweep of one chain. Proposals adapt during warm-up only."""
        keys = jax.random.split(key, 4)
        rate = jnp.where(warming, (state.sweeps + 4) ** -0.6, 0)
        state = state._replace(walks=metropolis.recounted(state.walks))
        residual = jnp.where(
            data.seen, data.y - (state.coefficients[:, None] * data.regressors).sum(0), 0
        )
        inverse_root = jnp.exp(-state.log_mixing / 2)
        shock = residual * inverse_root - state.gamma / inverse_root
        days = shock, data.seen, data.linked
        drawn, info = particle_gibbs.build_kernel(self.particles, self.resample_every)(
            keys[0], particle_gibbs.init(state.h[:, None]), self.volatility(state.free), days
        )
        state = state._replace(h=drawn.position[:, 0])
        state = self._move_parameters(keys[1], state, data, shock, rate / 4)
        if state.typical is not None:
            known = carrying.Days(*days, state.typical)
            state = self._move_with_path(
                jax.random.fold_in(keys[1], 2), state, known, data.told, rate / 2
            )
        mean, precision = self._steps(state.free, state.h, data)
        weight = precision * jnp.exp(-state.h / 2)
        invalid = info.failed.sum(dtype=jnp.int32)
        if self.dist != "normal":
            state, more = self._move_tails(
                keys[2],
                state,
                data,
                weight * residual,
                weight * state.gamma,
                precision * mean,
                rate,
            )
            invalid += more
        state = self._regress(keys[3], state, data, weight, precision * mean)
        draw = self.volatility(state.free).by_name() | {
            "coefficients": state.coefficients,
            "gamma": state.gamma,
        }
        draw["nu"] = LEAST_NU.get(self.dist, 0) + jnp.exp(state.log_nu)
        stats = {"invalid": invalid + sum(walk.invalid for walk in state.walks.values())}
        return state._replace(sweeps=state.sweeps + 1), Record(draw, stats, {})
