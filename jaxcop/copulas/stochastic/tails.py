"""The moves of a stochastic copula's shapes and mixing variables, given its loadings and
factors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.copulas import families
from jaxcop.copulas.stochastic.posterior import (
    Data,
    Margins,
    State,
    all_loadings,
    margins,
    skewness,
)
from jaxcop.copulas.stochastic.settings import SHAPES
from jaxcop.copulas.stochastic.structure import FactorModel, Values
from jaxcop_kernels.copulas.stochastic import loadings
from jaxcop_kernels.distributions.mixing_posterior import MixingPosterior
from jaxcop_kernels.numerics.arrays import either
from jaxcop_samplers.mcmc import metropolis

_NEWTON_STEPS = 4


class TailMoves:
    """The conditionals of the shapes and of log zeta. Proposals adapt at `rate`."""

    def __init__(
        self, model: FactorModel, state: State, data: Data, factor: Array, rate: Array
    ) -> None:
        both = all_loadings(model, state, data)
        self._model = model
        self._data = data
        self._rate = rate
        self._home = np.array(model.home)
        self._scale = loadings.scale(both)  # (days, series)
        self._mean = (both * factor[..., None]).sum(0)  # (days, series)
        groups = state.log_mixing.shape[1]
        self._member = jax.nn.one_hot(np.array(model.group), groups, dtype=both.dtype)
        self._curves_of_group = jax.nn.one_hot(self._home, groups, dtype=both.dtype)

    def _mixing(self, values: Values, at: Margins) -> MixingPosterior:
        """As `stochastic.mixing_given`, without the terms that no move here changes."""
        a = self._data.seen * self._scale * at.x
        b = self._data.seen * self._scale * skewness(self._model, values)
        sums = [part @ self._member for part in (a * a, a * self._mean)]
        skew = b * b, b * self._mean, a * b
        sums += [part @ self._member if "gamma" in values else 0 * sums[0] for part in skew]
        return MixingPosterior.of(families.law(values), self._data.count_, *sums)

    def _shifted(self, values: Values, steps: Values) -> tuple[Values, Values]:
        """The values after these steps, and each entry's gain in log prior density."""
        moved = dict(values)
        gains = {}
        for name, step in steps.items():
            moved[name], gains[name] = self._data.parameters[name].shifted(values[name], step)
        return moved, gains

    def _kept_margins(self, taken: Array, new: Margins, old: Margins) -> Margins:
        x = either(taken[np.array(self._model.owner)], new.x, old.x)
        return Margins(x, either(taken, new.log_jacobian, old.log_jacobian))

    def _move_own_skewness(self, key: Array, state: State) -> State:
        """Each series' own gamma, given zeta."""
        root = jnp.exp(state.log_mixing / 2)[:, np.array(self._model.group)]

        def height(values: Values, at: Margins) -> Array:
            residual = self._scale * (at.x / root - values["gamma"] * root) - self._mean
            return at.log_jacobian - (self._data.seen * residual**2).sum(0) / 2

        def gain(step: Array) -> tuple[Array, tuple[Array, Margins]]:
            values, prior = self._shifted(state.values, {"gamma": step[:, 0]})
            new = margins(self._model, self._data, values)
            change = height(values, new) - height(state.values, state.margins)
            return change + prior["gamma"], (values["gamma"], new)

        _, taken, (gamma, new), walk = metropolis.walk_step(
            key, state.walks["gamma"], gain, self._rate
        )
        return state._replace(
            values=state.values | {"gamma": either(taken, gamma, state.values["gamma"])},
            margins=self._kept_margins(taken, new, state.margins),
            walks=state.walks | {"gamma": walk},
        )

    def _move_shapes(
        self, key: Array, state: State, density: MixingPosterior, noncentred: bool
    ) -> tuple[State, MixingPosterior]:
        """A group's shapes. Non-centred, each log zeta keeps its place within its conditional."""
        names = SHAPES[self._model.family]
        home = self._home
        by_group = self._curves_of_group

        def gain(step: Array) -> tuple[Array, tuple[Values, Margins, Array, MixingPosterior]]:
            steps = {
                name: step[home, i] if name == "gamma" else step[:, i]
                for i, name in enumerate(names)
            }
            values, prior = self._shifted(state.values, steps)
            new = margins(self._model, self._data, values)
            trial = self._mixing(values, new)
            total = (new.log_jacobian - state.margins.log_jacobian) @ by_group
            w = state.log_mixing
            if noncentred:
                mode, sd = density.mode(_NEWTON_STEPS)
                new_mode, new_sd = trial.mode(_NEWTON_STEPS)
                w = new_mode + (w - mode) * new_sd / sd
                total += jnp.log(new_sd / sd).sum(0)
            total += sum(
                part @ by_group if name == "gamma" else part for name, part in prior.items()
            )
            total += (trial.log_density(w) - density.log_density(state.log_mixing)).sum(0)
            return total, (values, new, w, trial)

        _, taken, (values, new, w, trial), walk = metropolis.walk_step(
            key, state.walks["shape"], gain, self._rate
        )
        kept = {
            name: either(
                taken[home] if name == "gamma" else taken, values[name], state.values[name]
            )
            for name in names
        }
        moved = state._replace(
            values=state.values | kept,
            log_mixing=either(taken, w, state.log_mixing),
            margins=self._kept_margins(taken[home], new, state.margins),
            walks=state.walks | {"shape": walk},
        )
        return moved, either(taken, trial, density)

    def run(self, key: Array, state: State, noncentred: bool) -> tuple[State, Array]:
        """The state after every move, and how many proposals had no density."""
        keys = jax.random.split(key, 3)
        if len(self._home) > state.log_mixing.shape[1]:
            state = self._move_own_skewness(keys[0], state)
        first = MixingPosterior(*jnp.broadcast_arrays(*self._mixing(state.values, state.margins)))
        moves = 2 if self._model.family == "skew-t" else 1
        state, density = lax.scan(
            lambda carry, key: (self._move_shapes(key, *carry, noncentred), None),
            (state, first),
            jax.random.split(keys[1], moves),
        )[0]
        w, invalid = metropolis.independence(
            keys[2], state.log_mixing, *density.mode(_NEWTON_STEPS), density.log_density
        )
        return state._replace(log_mixing=w), invalid
