"""A fitted GAS copula: filtering, simulation and paths, over the posterior draws that were kept."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxcop import tables
from jaxcop.component import Arrays, evenly
from jaxcop.copulas.factor import FactorFit
from jaxcop.copulas.gas.spec import GasFactor
from jaxcop.copulas.gas.structure import SECTOR_NAMES, Structure, expand
from jaxcop_kernels import gas, gas_predictive, tabulated
from jaxcop_kernels.compilation import jit
from jaxcop_kernels.gas_recursion import STATE_LIMIT, Recursion
from jaxcop_kernels.gig import Gig
from jaxcop_kernels.stochastic import Tails
from jaxcop_samplers.draws import at_once, each, rows, stacked

_CRITERIA = ("log_likelihood", "parameters", "aic", "bic", "dic")
# Series are replayed in multiples of this many, so that most groups share one compilation.
_SERIES_AT_ONCE = 16
_MARKET, _LATENT = gas.Parameters._fields[:5], ("factor", "log_mixing", "sector")


def _curve(nu: Array, gamma: Array, table: tabulated.Table) -> tabulated.Curve:
    return tabulated.curve(table, nu, gamma)


@jit
def _filter_day(
    key: Array,
    day: Array,
    parameters: gas.Parameters,
    curves: tabulated.Curve | None,
    states: Array,
    scores: Array,
    group: Array,
) -> tuple[Array, Any, Array]:
    """Every draw's next state and latent variables, and the day's log density averaged over draws."""
    keys = jax.random.split(jax.random.fold_in(key, day), len(states))
    day_of = partial(gas_predictive.filter_day, scores=scores, group=group)
    moved, latent, log_density = jax.vmap(day_of)(keys, parameters, curves, states)
    return moved, latent, logsumexp(log_density) - jnp.log(len(states))


_simulate = jit(gas.simulate, static_argnames=("paths", "days", "symmetric"))
_law = jit(Gig.inverse_gamma)


def _states(
    model: tuple[gas.Parameters, tabulated.Curve | None], latent: Any, scores: Array, group: Array
) -> Array:
    factor, log_mixing, sector = jax.tree.map(lambda path: path.astype(scores.dtype), latent)
    return gas.states(*model, factor, log_mixing, scores, group, sector)


def _ends(model: Any, latent: Any, scores: Array, group: Array) -> tuple[Array, Array]:
    states = _states(model, latent, scores, group)
    return states[-1], (jnp.abs(states) >= STATE_LIMIT).reshape(-1, len(group)).any(0)


class GasFit(FactorFit[GasFactor]):
    """Each kept draw has its parameters, its paths of z and log zeta, and tomorrow's `state` f.

    Loading paths are not stored: they are replayed from these when asked for.
    """

    @classmethod
    def before_data(cls, structure: Structure, names: Sequence[str], values: Arrays) -> Self:
        """Draws of the parameters, with every recursion at its start."""
        parameters: Any = expand(values, structure.owner, structure.groups, structure.sectors)
        arrays, draws = dict(zip(_MARKET, parameters, strict=False)), len(parameters.f_c)
        arrays |= dict(zip(SECTOR_NAMES, parameters.sectors or (), strict=False))
        if parameters.w is not None:
            arrays["w"] = parameters.w
        if structure.spec.sector_dynamic:
            arrays["sector"] = np.zeros((draws, 0, structure.groups), np.float32)
        arrays |= {
            "state": np.asarray(parameters.first_state()),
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
        at: Any = self.arrays
        parameters, family = gas.Parameters(*(at[name] for name in _MARKET)), self.spec.family
        if self.spec.sector_factors:
            parameters = parameters._replace(
                sectors=Recursion(*(at[name] for name in SECTOR_NAMES)), w=at.get("w")
            )
        if family == "gaussian":
            return parameters, None
        shapes = parameters.nu, parameters.gamma
        size = tabulated.CURVE_BYTES * parameters.nu.shape[1]
        return parameters, stacked(each(_curve, shapes, tables.table(family), bytes_each=size))

    def _draw(self, draw: int) -> tuple[gas.Parameters, tabulated.Curve | None]:
        return rows(self._model, draw)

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
        latent, log_density = jax.tree.map(lambda *days: np.stack(days), *steps)
        longer = {
            name: np.concatenate(
                [self.arrays[name], latent[name].swapaxes(0, 1)], 1, dtype=np.float32
            )
            for name in self.arrays.keys() & _LATENT
        }
        history = np.concatenate([self.arrays["scores"], scores])
        fit = self.with_arrays(state=np.asarray(state), scores=history, **longer)
        fit.__dict__["_model"] = self._model
        return fit, log_density

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        kept = evenly(self.draws, draws)
        arrays = {
            name: self.arrays[name][kept]
            for name in self.arrays.keys() & {*_MARKET, *SECTOR_NAMES, "w"}
        }
        arrays |= {name: self.arrays[name][kept, :0] for name in self.arrays.keys() & _LATENT}
        state = np.asarray(self._model[0].first_state())[kept]
        return self.with_arrays(**arrays, state=state, scores=self.arrays["scores"][:0])

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> Array:
        """Future normal scores (days, paths, series) under one posterior draw."""
        start = self.arrays["state"][draw], self.arrays["group"]
        return _simulate(
            key,
            *self._draw(draw),
            *start,
            paths=paths,
            days=days,
            symmetric=self.spec.family == "t",
        )

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> Any:
        """`simulate` for many draws, as one program."""
        own = keys, *rows(self._model, draws), self.arrays["state"][draws]
        sizes = {"paths": paths, "days": days, "symmetric": self.spec.family == "t"}
        return at_once(gas.simulate, own, self.arrays["group"], **sizes)

    def _replayed(self, function: Callable[..., Any], series: np.ndarray) -> Iterator[Any]:
        parameters, curves = self._model
        f_c, sectors = rows((parameters.f_c, parameters.sectors), np.s_[:, series])
        model = parameters._replace(f_c=f_c, sectors=sectors), curves
        latent = tuple(self.arrays.get(name) for name in _LATENT)
        scores = self.arrays["scores"][:, series]
        group = self.arrays["group"][series]
        return each(function, (model, latent), scores, group, bytes_each=16 * scores.nbytes)

    def replay(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Each draw's (days + 1, ..., series) states, the last row being tomorrow's."""
        width = min(-(-len(series) // _SERIES_AT_ONCE) * _SERIES_AT_ONCE, len(self.names))
        found = self._replayed(_states, np.resize(series, width))
        return (states[..., : len(series)] for states in found)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's state for tomorrow, and (draws, series) whether a state was at its limit on any day."""
        last, limited = zip(*self._replayed(_ends, np.arange(len(self.names))), strict=True)
        return np.stack(last), np.stack(limited)

    def _loadings(self, states: np.ndarray, draw: int, series: np.ndarray) -> np.ndarray:
        """The correlations with the market factor, each series' own group's and any extra ones, along a new first axis."""
        if not self.spec.sector_factors:
            return np.tanh(states[None] / 2)
        market, own = np.moveaxis(np.tanh(states / 2), -2, 0)
        w = self.arrays["w"][draw][:, series] if "w" in self.arrays else np.zeros((0, len(series)))
        left = np.sqrt((1 - market**2) / (1 + (w**2).sum(0)))
        return np.stack([market, *(left * row for row in (own, *w))])

    def loading_paths(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Each draw's (factors, days, series) correlations with the factors."""
        return (
            self._loadings(states[:-1], draw, series)
            for draw, states in enumerate(self.replay(series))
        )

    def sharing(self, series: np.ndarray) -> list[np.ndarray]:
        """The second factor is a group's own."""
        group = self.arrays["group"][series]
        shared, own = [np.ones((len(series), 1))], 1.0 * (group[:, None] == np.unique(group))
        return [*shared, own, *shared * self.spec.extra_factors]

    def _market_weights(self, loadings: np.ndarray) -> np.ndarray:
        return np.eye(len(loadings))[0] * np.copysign(1, loadings[0].sum())

    def tomorrow(self, key: Array, draw: int, paths: int) -> tuple[Any, Tails | None]:
        """The loadings are known."""
        (parameters, curve), group = self._draw(draw), self.arrays["group"]
        series = np.arange(len(group))
        loadings = self._loadings(self.arrays["state"][draw], draw, series)
        rows = zip(loadings, self.sharing(series), strict=False)
        return np.concatenate([row * member.T for row, member in rows]), curve and Tails(
            _law(parameters.nu), curve.take(group)
        )

    def shapes(self, series: np.ndarray) -> Arrays:
        """nu and gamma by (draw, series)."""
        return {
            name: self.arrays[name][:, self.arrays["group"][series]] for name in ("nu", "gamma")
        }

    def criteria(self) -> dict[str, float]:
        """Appendix C's criteria on the training sample. They condition on the latent variables."""
        return dict(zip(_CRITERIA, self.arrays["criteria"].tolist(), strict=True))
