"""A fitted GAS copula: filtering, simulation and paths, over the posterior draws that were kept."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxcop import tables
from jaxcop.component import Arrays
from jaxcop.copulas.factor import FactorFit
from jaxcop.copulas.gas.spec import GasFactor
from jaxcop.copulas.gas.structure import Structure, expand
from jaxcop_kernels import gas, gas_predictive, tabulated
from jaxcop_kernels.compilation import jit

_CRITERIA = ("log_likelihood", "parameters", "aic", "bic", "dic")
_PER_DRAW = (*gas.Parameters._fields, "state", "factor", "log_mixing")


@jit
def _curves(table: tabulated.Table, nu: Array, gamma: Array) -> tabulated.Curve:
    return jax.lax.map(lambda shape: tabulated.curve(table, *shape), (nu, gamma))


@jit
def _filter_day(
    key: Array,
    day: Array,
    parameters: gas.Parameters,
    curves: tabulated.Curve | None,
    states: Array,
    scores: Array,
    group: Array,
) -> tuple[Array, Array, Array, Array]:
    """Every draw's next state, z and log zeta, and the day's log density averaged over draws."""
    keys = jax.random.split(jax.random.fold_in(key, day), len(states))
    day_of = partial(gas_predictive.filter_day, scores=scores, group=group)
    *rest, log_density = jax.vmap(day_of)(keys, parameters, curves, states)
    return (*rest, logsumexp(log_density) - jnp.log(len(states)))  # type: ignore[return-value]


_simulate = jit(gas.simulate, static_argnames=("paths", "days"))
_states = jit(gas.states)


class GasFit(FactorFit[GasFactor]):
    """Each kept draw has its parameters, its paths of z and log zeta, and tomorrow's `state` f.

    Loading paths are not stored: they are replayed from these when asked for.
    """

    @classmethod
    def before_data(cls, structure: Structure, names: Sequence[str], values: Arrays) -> Self:
        """Draws of the parameters, with every recursion at its start."""
        arrays = expand(values, structure.owner, structure.groups)._asdict()
        draws = len(arrays["f_c"])
        arrays |= {
            "state": arrays["f_c"],
            "group": structure.group,
            "scores": np.zeros((0, len(names))),
            "factor": np.zeros((draws, 0), np.float32),
            "log_mixing": np.zeros((draws, 0, structure.groups), np.float32),
        }
        return cls(structure.spec, names, arrays)

    @property
    def draws(self) -> int:
        """How many posterior draws were kept."""
        return len(self.arrays["state"])

    @cached_property
    def _model(self) -> tuple[gas.Parameters, tabulated.Curve | None]:
        """The parameters and quantile curves, with draws first."""
        values: list[Any] = [self.arrays[name] for name in gas.Parameters._fields]
        parameters, family = gas.Parameters(*values), self.spec.family
        if family == "gaussian":
            return parameters, None
        return parameters, jax.device_get(
            _curves(tables.table(family), parameters.nu, parameters.gamma)
        )

    def _draw(self, draw: int) -> tuple[gas.Parameters, tabulated.Curve | None]:
        return jax.tree.map(lambda leaf: leaf[draw], self._model)

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Each draw takes z and zeta from their posterior given the day, then moves its loadings."""
        state, group, model, steps = (
            self.arrays["state"],
            self.arrays["group"],
            jax.device_put(self._model),
            [],
        )
        for offset, today in enumerate(scores):
            state, *step = _filter_day(key, day + offset, *model, state, today, group)
            steps.append(jax.device_get(step))
        factor, log_mixing, log_density = (np.stack(part) for part in zip(*steps, strict=True))
        longer = {
            name: np.concatenate([self.arrays[name], new.swapaxes(0, 1)], 1, dtype=np.float32)
            for name, new in (("factor", factor), ("log_mixing", log_mixing))
        }
        history = np.concatenate([self.arrays["scores"], scores])
        fit = self.with_arrays(state=np.asarray(state), scores=history, **longer)
        fit.__dict__["_model"] = self._model
        return fit, log_density

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        kept = np.unique(np.linspace(0, self.draws - 1, draws).astype(int))
        arrays = {name: self.arrays[name][kept] for name in _PER_DRAW}
        arrays |= {name: arrays[name][:, :0] for name in ("factor", "log_mixing")}
        return self.with_arrays(
            **arrays | {"state": arrays["f_c"], "scores": self.arrays["scores"][:0]}
        )

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> Array:
        """Future normal scores (days, paths, series) under one posterior draw."""
        start = self.arrays["state"][draw], self.arrays["group"]
        return _simulate(key, *self._draw(draw), *start, paths=paths, days=days)

    def replay(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Each draw's (days + 1, series) states f, the last row being tomorrow's."""
        scores, group = jnp.asarray(self.arrays["scores"][:, series]), self.arrays["group"][series]
        for draw in range(self.draws):
            parameters, curve = self._draw(draw)
            latent = (self.arrays[name][draw].astype(float) for name in ("factor", "log_mixing"))
            chosen = parameters._replace(f_c=parameters.f_c[series])
            yield np.asarray(_states(chosen, curve, *latent, scores, group))

    def loading_paths(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Each draw's (1, days, series) correlations with the factor."""
        return (np.tanh(states[None, :-1] / 2) for states in self.replay(series))

    def shapes(self, series: np.ndarray) -> Arrays:
        """nu and gamma by (draw, series)."""
        return {
            name: self.arrays[name][:, self.arrays["group"][series]] for name in ("nu", "gamma")
        }

    def criteria(self) -> dict[str, float]:
        """Appendix C's criteria on the training sample. They condition on the latent variables."""
        return dict(zip(_CRITERIA, self.arrays["criteria"].tolist(), strict=True))
