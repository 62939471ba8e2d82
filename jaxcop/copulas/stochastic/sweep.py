"""One sweep of particle Gibbs for the stochastic copulas (section 3.1 of the paper)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.bounded import Bounded
from jaxcop.copulas import families
from jaxcop.copulas.stochastic.spec import SHAPES
from jaxcop.copulas.stochastic.structure import CONJUGATE, Form
from jaxcop_kernels import cells, loadings, particles, tabulated
from jaxcop_kernels.mixing_posterior import MixingPosterior
from jaxcop_samplers import autoregression, metropolis
from jaxcop_samplers.metropolis import Walk
from jaxcop_samplers.runner import AdaptsAlone, Record

_WALK_MOVES = 3
_NEWTON_STEPS = 4


class Data(NamedTuple):
    """Scores (0 where missing), their mask, and (covariates, days, series) covariates."""

    scores: Array
    seen: Array
    count_: Array
    """How many of each group's series each day has."""
    moments: Any
    """Each Chebyshev polynomial of the score, summed over each curve's cells."""
    covariates: Array
    table: tabulated.Table | None
    parameters: dict[str, Bounded]


def prepare(
    form: Form, scores: Array, covariates: Array, table: Any, parameters: dict[str, Bounded]
) -> Data:
    """The data of (days, series) scores that have NaN where missing."""
    seen, scores, owner = (
        (~jnp.isnan(scores)).astype(scores.dtype),
        jnp.nan_to_num(scores),
        jnp.array(form.owner),
    )
    terms = table.range.terms[0] if table else tabulated.HYPERBOLIC_TERMS
    placed = cells.locate(
        scores, seen, owner, jax.nn.one_hot(owner, len(form.home), dtype=scores.dtype), terms
    )
    count = seen @ np.eye(1 + max(form.group), dtype=seen.dtype)[list(form.group)]
    return Data(scores, seen, count, placed.moments, covariates.swapaxes(0, 1), table, parameters)


class Margins(NamedTuple):
    """The quantiles under the present shapes, and each curve's summed log slope."""

    x: Array
    log_jacobian: Array


def margins(form: Form, data: Data, values: dict[str, Array]) -> Margins:
    """The copula's margins at some shapes."""
    if form.family == "gaussian":
        return Margins(data.scores, data.moments[0])
    curves = form.curves(data.table, values)
    return Margins(
        tabulated.quantile(curves.take(jnp.array(form.owner)), data.scores),
        (curves.log_slope * data.moments).sum(0),
    )


class State(NamedTuple):
    """One chain. `path` is (days, components, systems); for constant loadings it has one day."""

    values: dict[str, Array]
    path: Array
    log_mixing: Array
    margins: Margins
    walks: dict[str, Walk]
    sweeps: Array
    mean: Array
    """The running mean of the scaled loadings since warm-up, over `recorded` sweeps."""
    recorded: Array


@dataclass(frozen=True)
class Sweep(AdaptsAlone):
    """The factors, then the loadings and their parameters, then the tails."""

    form: Form
    particles: int
    resample_every: int
    noncentred: int

    @property
    def splits_series(self) -> bool:
        """Whether the series have particles of their own, which several devices can share."""
        return self.form.dynamic and isinstance(self.form.design, loadings.Separate)

    def _gamma(self, values: dict[str, Array]) -> Array:
        owner = np.array(self.form.owner)
        return (
            values["gamma"][owner]
            if "gamma" in values
            else jnp.zeros(len(owner), values["mu"].dtype)
        )

    def _steady(self, data: Data, values: dict[str, Array]) -> Array:
        return self.form.beta(values)[:, None] * data.covariates

    def all_loadings(self, state: State, data: Data) -> Array:
        """The (factors, days, series) unscaled loadings, the covariates' last."""
        moving = self.form.design.loadings(state.path.swapaxes(0, 1))
        return jnp.concatenate(
            [
                jnp.broadcast_to(moving, (len(moving), *data.scores.shape)),
                self._steady(data, state.values),
            ]
        )

    def _standardised(self, state: State) -> Array:
        if self.form.family == "gaussian":
            return state.margins.x
        inverse_root, group = jnp.exp(-state.log_mixing / 2), np.array(self.form.group)
        return (
            state.margins.x * inverse_root[:, group]
            - self._gamma(state.values) * (1 / inverse_root)[:, group]
        )

    def _draw_factor(self, key: Array, state: State, data: Data, y: Array) -> Array:
        both = self.all_loadings(state, data)
        posterior = loadings.factor_posterior(both, y * loadings.scale(both), data.seen)
        return posterior.sample(jax.random.normal(key, both.shape[:2], y.dtype))

    def _move_loadings(
        self, key: Array, state: State, data: Data, y: Array, factor: Array, rate: Array
    ) -> tuple[State, Array]:
        form, design, keys = self.form, self.form.design, jax.random.split(key, 4)
        values, path, walks, failed = (
            dict(state.values),
            state.path,
            dict(state.walks),
            jnp.zeros(1, bool),
        )

        def log_likelihood(path: Array, values: dict[str, Array]) -> Array:
            days = design.days(y, factor, data.seen, self._steady(data, values))
            return design.log_weight(path.swapaxes(0, 1), days).sum(0)

        def log_prior(name: str, value: Array) -> Array:
            return data.parameters[name].log_prior(value.ravel()).reshape(value.shape)

        def walk(key: Array, name: str) -> None:
            """Move a parameter with a few entries for each series."""
            start = values[name].reshape(-1, y.shape[1])
            free = data.parameters[name].is_free.reshape(start.shape)

            def log_density(change: Array) -> Array:
                value = start + change.T * free
                trial = log_likelihood(
                    value[None] if name == "mu" else path, values | {name: value.ravel()}
                )
                return trial + log_prior(name, value).sum(0)

            change, walks[name] = metropolis.walk(
                key, 0 * start.T, walks[name], log_density, rate, _WALK_MOVES
            )
            values[name] = (start + change.T * free).ravel()

        if form.dynamic:
            dynamics, days = (
                form.dynamics(values),
                design.days(y, factor, data.seen, self._steady(data, values)),
            )
            model = loadings.StateSpace(design, dynamics)
            path, failed = particles.conditional_smc(
                keys[0], model, path, days, self.particles, self.resample_every
            )
            dynamics = autoregression.centred(keys[1], dynamics, path, CONJUGATE, log_prior)
            if self.noncentred:
                free = jnp.reshape(data.parameters["sigma2"].is_free, dynamics.mu.shape)
                dynamics, path, walks["sigma2"] = autoregression.non_centred(
                    keys[2],
                    dynamics,
                    path,
                    lambda path: log_likelihood(path, values),
                    log_prior,
                    walks["sigma2"],
                    free,
                    rate,
                    self.noncentred,
                )
            values |= {name: value.ravel() for name, value in dynamics._asdict().items()}
        else:
            walk(keys[0], "mu")
            path = form.dynamics(values).mu[None]
        if "beta" in values:
            walk(keys[3], "beta")
        return state._replace(values=values, path=path, walks=walks), failed.sum(dtype=jnp.int32)

    def _move_tails(
        self, key: Array, state: State, data: Data, factor: Array, rate: Array
    ) -> tuple[State, Array]:
        form, both, keys = self.form, self.all_loadings(state, data), jax.random.split(key, 3)
        group, home, owner = (np.array(part) for part in (form.group, form.home, form.owner))
        s, mean, groups = (
            loadings.scale(both),
            (both * factor[..., None]).sum(0),
            state.log_mixing.shape[1],
        )
        member, names = jax.nn.one_hot(group, groups, dtype=s.dtype), SHAPES[form.family]
        by_group = jax.nn.one_hot(home, groups, dtype=s.dtype)

        def posterior(values: dict[str, Array], margins: Margins) -> MixingPosterior:
            """As `stochastic.mixing_given`, without the terms that no move here changes."""
            a, b = data.seen * s * margins.x, data.seen * s * self._gamma(values)
            sums = [part @ member for part in (a * a, a * mean)]
            skew = (b * b, b * mean, a * b)
            sums += [part @ member if "gamma" in values else 0 * sums[0] for part in skew]
            return MixingPosterior.of(families.law(values), data.count_, *sums)

        def shifted(
            values: dict[str, Array], steps: dict[str, Array]
        ) -> tuple[dict[str, Array], dict[str, Array]]:
            moved = {
                name: data.parameters[name].shifted(values[name], step)
                for name, step in steps.items()
            }
            return values | {name: v for name, (v, _) in moved.items()}, {
                name: gain for name, (_, gain) in moved.items()
            }

        def keep(taken: Array, new: Any, old: Any) -> Any:
            return jax.tree.map(lambda new, old: jnp.where(taken, new, old), new, old)

        def kept_margins(taken: Array, new: Margins, old: Margins) -> Margins:
            return Margins(
                keep(taken[owner], new.x, old.x), keep(taken, new.log_jacobian, old.log_jacobian)
            )

        if len(home) > groups:  # each series' own gamma, given zeta
            root = jnp.exp(state.log_mixing / 2)[:, group]

            def height(values: dict[str, Array], margins: Margins) -> Array:
                residual = s * (margins.x / root - values["gamma"] * root) - mean
                return margins.log_jacobian - (data.seen * residual**2).sum(0) / 2

            def own_gain(step: Array) -> tuple[Array, Any]:
                values, prior = shifted(state.values, {"gamma": step[:, 0]})
                new = margins(form, data, values)
                return height(values, new) - height(state.values, state.margins) + prior["gamma"], (
                    values["gamma"],
                    new,
                )

            _, taken, (gamma, new), walk = metropolis.walk_step(
                keys[0], state.walks["gamma"], own_gain, rate
            )
            values = state.values | {"gamma": keep(taken, gamma, state.values["gamma"])}
            state = state._replace(
                values=values,
                margins=kept_margins(taken, new, state.margins),
                walks=state.walks | {"gamma": walk},
            )

        def move_shapes(
            carry: tuple[State, MixingPosterior], key: Array
        ) -> tuple[tuple[State, MixingPosterior], None]:
            """A group's shapes. Non-centred, each log zeta keeps its place within its conditional."""
            state, density = carry

            def gain(step: Array) -> tuple[Array, Any]:
                steps = {
                    name: step[home, i] if name == "gamma" else step[:, i]
                    for i, name in enumerate(names)
                }
                values, prior = shifted(state.values, steps)
                new, w = margins(form, data, values), state.log_mixing
                trial, total = (
                    posterior(values, new),
                    (new.log_jacobian - state.margins.log_jacobian) @ by_group,
                )
                if self.noncentred:
                    (mode, sd), (new_mode, new_sd) = (
                        density.mode(_NEWTON_STEPS),
                        trial.mode(_NEWTON_STEPS),
                    )
                    w, total = (
                        new_mode + (w - mode) * new_sd / sd,
                        total + jnp.log(new_sd / sd).sum(0),
                    )
                total += sum(
                    part @ by_group if name == "gamma" else part for name, part in prior.items()
                )
                return total + (trial.log_density(w) - density.log_density(state.log_mixing)).sum(
                    0
                ), (values, new, w, trial)

            _, taken, (values, new, w, trial), walk = metropolis.walk_step(
                key, state.walks["shape"], gain, rate
            )
            values = {
                name: keep(
                    taken[home] if name == "gamma" else taken, values[name], state.values[name]
                )
                for name in names
            }
            state = state._replace(
                values=state.values | values,
                log_mixing=keep(taken, w, state.log_mixing),
                margins=kept_margins(taken[home], new, state.margins),
                walks=state.walks | {"shape": walk},
            )
            return (state, keep(taken, trial, density)), None

        start = MixingPosterior(*jnp.broadcast_arrays(*posterior(state.values, state.margins)))
        moves = 2 if form.family == "skew-t" else 1
        state, density = lax.scan(move_shapes, (state, start), jax.random.split(keys[1], moves))[0]
        w, invalid = metropolis.independence(
            keys[2], state.log_mixing, *density.mode(_NEWTON_STEPS), density.log_density
        )
        return state._replace(log_mixing=w), invalid

    def stored_loadings(self, state: State, data: Data) -> Array:
        """The scaled loadings, with one day if they are constant and one column a block if they are shared."""
        design, states = self.form.design, state.path.swapaxes(0, 1)
        if isinstance(design, loadings.Blocks):
            both = design.by_block(states)
        else:
            both = (
                self.all_loadings(state, data) if len(data.covariates) else design.loadings(states)
            )
        return both / loadings.scale(both)

    def step(self, key: Array, state: State, data: Data, warming: Array) -> tuple[State, Record]:
        """One sweep of one chain. Proposals adapt during warm-up only."""
        keys, y = jax.random.split(key, 4), self._standardised(state)
        rate = jnp.where(warming, (state.sweeps + 4) ** -0.6, 0)
        state = state._replace(
            walks={
                name: walk._replace(invalid=0 * walk.invalid) for name, walk in state.walks.items()
            }
        )
        factor = self._draw_factor(keys[0], state, data, y)
        state, invalid = self._move_loadings(keys[1], state, data, y, factor, rate)
        if self.form.family != "gaussian":
            if (
                self.form.design.integrates_factor
            ):  # the loadings moved with z integrated out, so it is stale
                factor = self._draw_factor(keys[2], state, data, y)
            state, more = self._move_tails(keys[3], state, data, factor, rate)
            invalid += more
        scaled, recorded = self.stored_loadings(state, data), state.recorded + ~warming
        mean = state.mean + (scaled - state.mean) / jnp.maximum(recorded, 1)
        stats = {"invalid": invalid + sum(walk.invalid for walk in state.walks.values())}
        latent = {
            "loadings": scaled.astype(jnp.float16 if scaled.shape[1] > 1 else jnp.float32),
            "last": state.path[-1],
        }
        return state._replace(sweeps=state.sweeps + 1, mean=mean, recorded=recorded), Record(
            state.values, stats, latent
        )
