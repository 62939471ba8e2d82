"""One sweep of particle Gibbs for every series' stochastic-volatility model, at unit variance."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.margins.sv import noncentring, priors
from jaxcop.margins.sv.priors import LEAST_NU
from jaxcop.margins.sv.state import Data, State, Structure
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.distributions.mixing_posterior import MixingPosterior
from jaxcop_kernels.numerics.arrays import log
from jaxcop_kernels.numerics.factorisations import whitening
from jaxcop_samplers import particle_gibbs
from jaxcop_samplers.chains.runner import AdaptsAlone, Record
from jaxcop_samplers.mcmc import metropolis

_CENTRED_MOVES = 24
_NON_CENTRED_MOVES = 3
_NEWTON_STEPS = 2


@dataclass(frozen=True)
class Sweep(Structure, AdaptsAlone):
    """The log variances, their parameters, the mixing variables with nu, and the regression."""

    particles: int
    resample_every: int
    splits_series = True

    def _steps(self, free: Array, h: Array, data: Data) -> tuple[Array, Array]:
        """The mean and the reciprocal sd of each day's error, given the step that follows it."""
        model = self.volatility(free)
        step = (jnp.roll(h, -1, 0) - model.mean_after(h, 0 * h)) / model.sigma
        precision = jnp.where(data.linked, (1 - model.leverage**2) ** -0.5, 1)
        return jnp.where(data.linked, model.leverage * step, 0), precision

    def _whitening(self, state: State, data: Data) -> tuple[Array, Array]:
        """Given the path, each day's shock times the first, less the second, is standard normal."""
        mean, precision = self._steps(state.free, state.h, data)
        return precision * jnp.exp(-state.h / 2), precision * mean

    def _move_path(self, key: Array, state: State, data: Data) -> tuple[State, Array]:
        """The state after conditional SMC, and in how many series that failed."""
        observed = self.observed(state, data)
        drawn, info = particle_gibbs.build_kernel(self.particles, self.resample_every)(
            key,
            particle_gibbs.init(state.h[:, None]),
            self.model(state),
            (observed, data.seen, data.linked),
        )
        moved = self.with_path(state, drawn.position[:, 0], observed, data)
        return moved, info.failed.sum(dtype=jnp.int32)

    def _move_parameters(self, key: Array, state: State, data: Data, rate: Array) -> State:
        """Interweave two random walks of the log variance's parameters: all four given the path,
        and then sigma given the path's standardised steps.
        """
        for_centred, for_stretch = jax.random.split(key)
        inverse_root = jnp.exp(-state.log_mixing / 2)
        shock = data.residual(state.coefficients) * inverse_root - state.gamma / inverse_root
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
            start = (jnp.log(first) - first * (origin - model.level) ** 2) / 2
            return priors.of_dynamics(free, data.user) + steps + start

        free, walk = metropolis.walk(
            for_centred, state.free, state.walks["centred"], centred, rate, _CENTRED_MOVES
        )
        mean, precision = self._steps(free, h, data)

        def stretched(change: Array) -> tuple[Array, Array]:
            """The parameters and the path, after a step in log sigma."""
            path = free[:, 0] + (h - free[:, 0]) * jnp.exp(change[:, 0])
            return free + change * (jnp.arange(4) == 2), jnp.where(data.seen, path, h)

        def non_centred(change: Array) -> Array:
            free, h = stretched(change)
            terms = h + (precision * (shock * jnp.exp(-h / 2) - mean)) ** 2
            return priors.of_dynamics(free, data.user) - jnp.where(data.seen, terms, 0).sum(0) / 2

        unmoved = 0 * free[:, :1]
        change, stretch = metropolis.walk(
            for_stretch, unmoved, state.walks["stretch"], non_centred, rate, _NON_CENTRED_MOVES
        )
        free, h = stretched(change)
        return state._replace(
            free=free, h=h, walks=state.walks | {"centred": walk, "stretch": stretch}
        )

    def _move_tails(self, key: Array, state: State, data: Data, rate: Array) -> tuple[State, Array]:
        """nu, with each log delta keeping its place within its conditional; then each log delta
        afresh.
        """
        if self.dist == "normal":
            return state, jnp.zeros((), jnp.int32)
        for_nu, for_mixing = jax.random.split(key)
        weight, m = self._whitening(state, data)
        a, b = weight * data.residual(state.coefficients), weight * state.gamma

        def posterior(log_nu: Array) -> MixingPosterior:
            law = Gig.inverse_gamma(LEAST_NU[self.dist] + jnp.exp(log_nu))
            return MixingPosterior.of(law, 1.0, a * a, a * m, b * b, b * m, 0 * log_nu)

        def height(log_nu: Array, w: Array, sd: Array) -> Array:
            terms = jnp.where(data.seen, posterior(log_nu).log_density(w) + log(sd), 0)
            return priors.of_nu(log_nu, self.dist, data.user) + terms.sum(0)

        old = state.log_nu, state.log_mixing, *posterior(state.log_nu).mode(_NEWTON_STEPS)

        def gain(step: Array) -> tuple[Array, tuple[Array, ...]]:
            log_nu = state.log_nu + step[:, 0]
            mode, sd = posterior(log_nu).mode(_NEWTON_STEPS)
            w = mode + (old[1] - old[2]) * sd / old[3]
            return height(log_nu, w, sd) - height(old[0], old[1], old[3]), (log_nu, w, mode, sd)

        _, taken, new, walk = metropolis.walk_step(for_nu, state.walks["nu"], gain, rate)
        log_nu, w, mode, sd = (jnp.where(taken, *pair) for pair in zip(new, old, strict=True))
        w, invalid = metropolis.independence(for_mixing, w, mode, sd, posterior(log_nu).log_density)
        moved = state._replace(log_nu=log_nu, log_mixing=jnp.where(data.seen, w, 0))
        return moved._replace(walks=state.walks | {"nu": walk}), invalid

    def _regress(self, key: Array, state: State, data: Data) -> State:
        """The coefficients and gamma from their joint normal conditional."""
        weight, m = self._whitening(state, data)
        mixing = jnp.exp(state.log_mixing)
        skewed = self.dist == "skew-t"
        weight = data.seen * weight * jnp.sqrt(1 / mixing)
        rows = [weight * row for row in (*data.regressors, *[mixing] * skewed)]
        target = weight * data.y - m
        if user := data.user:  # in terms of the slopes' standard normals
            target -= sum(row * centre for row, centre in zip(rows, user.centre, strict=True))
            rows = [row * sd for row, sd in zip(rows, user.sd, strict=True)]
        places = range(len(rows))
        products = [[(rows[max(i, j)] * rows[min(i, j)]).sum(0) for j in places] for i in places]
        precision = jnp.array(products).T
        whiten = whitening(precision + jnp.eye(len(rows), dtype=m.dtype))
        linear = jnp.stack([(row * target).sum(0) for row in rows], -1)[..., None]
        shocks = jax.random.normal(key, linear.shape, m.dtype)
        draw = (whiten.mT @ (whiten @ linear + shocks))[..., 0].T
        if user:
            old = self.slopes(state)
            draw = user.centre + user.sd * draw
            gain = user.excess(draw) - user.excess(old)
            draw = jnp.where(metropolis.accept(jax.random.fold_in(key, 1), gain), draw, old)
        gamma = draw[-1] if skewed else jnp.zeros_like(draw[-1])
        return state._replace(coefficients=draw[: len(data.regressors)], gamma=gamma)

    def latent_step(self, key: Array, state: State, data: Data) -> State:
        """The part of a sweep that moves anything if every parameter is fixed."""
        for_path, for_tails = jax.random.split(key)
        state = self._move_path(for_path, state, data)[0]
        return self._move_tails(for_tails, state, data, jnp.zeros((), state.h.dtype))[0]

    def step(self, key: Array, state: State, data: Data, warming: Array) -> tuple[State, Record]:
        """One sweep of one chain. Proposals adapt during warm-up only."""
        keys = jax.random.split(key, 4)
        rate = jnp.where(warming, (state.sweeps + 4) ** -0.6, 0)
        state = state._replace(walks=metropolis.recounted(state.walks))
        state, failed = self._move_path(keys[0], state, data)
        state = self._move_parameters(keys[1], state, data, rate / 4)
        state = noncentring.move(jax.random.fold_in(keys[1], 2), self, state, data, rate / 2)
        state, invalid = self._move_tails(keys[2], state, data, rate)
        state = self._regress(keys[3], state, data)
        draw = self.volatility(state.free).by_name()
        draw["sigma2"] = draw.pop("sigma") ** 2
        draw["nu"] = LEAST_NU.get(self.dist, 0) + jnp.exp(state.log_nu)
        draw |= {"coefficients": state.coefficients, "gamma": state.gamma}
        stats = {"invalid": failed + invalid + sum(walk.invalid for walk in state.walks.values())}
        return state._replace(sweeps=state.sweeps + 1), Record(draw, stats, {})
