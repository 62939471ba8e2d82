"""A fitted GAS copula: filtering, simulation and paths, over the posterior draws that were kept."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from scipy import special

from jaxcop.copulas.factor import FactorFit
from jaxcop.copulas.gas.settings import GasFactor
from jaxcop.copulas.gas.structure import SECTOR_NAMES, Structure, expand
from jaxcop.core import sizes
from jaxcop.inference import tables
from jaxcop.inference.component import Arrays, evenly, pending
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas import predictive
from jaxcop_kernels.copulas.gas.recursion import STATE_LIMIT, Recursion
from jaxcop_kernels.copulas.stochastic.model import Tails
from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import jit, quick_jit
from jaxcop_samplers.execution.draws import at_once, each, in_a_batch, in_batches, rows, stacked

_CRITERIA = ("log_likelihood", "parameters", "aic", "bic", "dic")
# Series are replayed in multiples of this many, so that most groups share one compilation.
_SERIES_AT_ONCE = 16
_FEW_SERIES = 40
_DRAWS_AT_ONCE = 25  # whose quadrature grids fit a CPU's cache
_MARKET = gas.Parameters._fields[:5]
_LATENT = "factor", "log_mixing", "sector"


def _curve(nu: Array, gamma: Array, table: tabulated.Table) -> tabulated.Curve:
    return tabulated.curve(table, nu, gamma)


@quick_jit
def _day_keys(key: Array, day: Array, like: Array) -> Array:
    return jax.random.key_data(jax.random.split(jax.random.fold_in(key, day), len(like)))


_simulate = quick_jit(gas.simulate, static_argnames=("paths", "days", "symmetric"))
_law = jit(Gig.inverse_gamma)


def _states(
    model: tuple[gas.Parameters, tabulated.Curve | None],
    latent: PyTree,
    scores: Array,
    group: Array,
) -> Array:
    factor, log_mixing, sector = jax.tree.map(lambda path: path.astype(scores.dtype), latent)
    return gas.states(*model, factor, log_mixing, scores, group, sector)


def _ends(
    model: PyTree, latent: PyTree, scores: Array, group: Array, days: Array
) -> tuple[Array, Array]:
    states = _states(model, latent, scores, group)
    return states[days], (jnp.abs(states) >= STATE_LIMIT).reshape(-1, len(group)).any(0)


class GasFit(FactorFit[GasFactor]):
    """Each kept draw has its parameters, its paths of z and log zeta, and tomorrow's `state` f.

    Loading paths are not stored: they are replayed from these when asked for.
    """

    f_c: Float[np.ndarray, "draws series"]
    a: Float[np.ndarray, "draws groups"]
    b: Float[np.ndarray, "draws groups"]
    nu: Float[np.ndarray, "draws groups"]
    gamma: Float[np.ndarray, "draws groups"]
    state: Float[np.ndarray, "draws *levels series"]
    scores: Float[np.ndarray, "days series"]
    factor: Float[np.ndarray, "draws days"]
    log_mixing: Float[np.ndarray, "draws days groups"]
    h_c: Float[np.ndarray, "draws series"] | None = None
    a_sector: Float[np.ndarray, "draws series"] | None = None
    b_sector: Float[np.ndarray, "draws series"] | None = None
    w: Float[np.ndarray, "draws factors series"] | None = None
    sector: Float[np.ndarray, "draws days groups"] | None = None
    criteria_values: Float[np.ndarray, " criteria"] = pending()

    lasting = ("_model",)
    likelihood = "given the latent variables"
    simulated = True

    @classmethod
    def before_data(cls, structure: Structure, names: Sequence[str], values: Arrays) -> Self:
        """Draws of the parameters, with every recursion at its start."""
        found: PyTree = expand(values, structure.owner, structure.groups, structure.sectors)
        draws = len(found.f_c)
        no_days = np.zeros((draws, 0, structure.groups), np.float32)
        return cls(
            structure.spec,
            tuple(names),
            group=structure.group,
            f_c=found.f_c,
            a=found.a,
            b=found.b,
            nu=found.nu,
            gamma=found.gamma,
            state=np.asarray(found.first_state()),
            scores=np.zeros((0, len(names))),
            factor=no_days[..., 0],
            log_mixing=no_days,
            h_c=found.sectors and found.sectors.f_c,
            a_sector=found.sectors and found.sectors.a,
            b_sector=found.sectors and found.sectors.b,
            w=found.w,
            sector=no_days if structure.spec.sector_dynamic else None,
        )

    @property
    def draws(self) -> int:
        """How many posterior draws were kept."""
        return len(self.state)

    @property
    def _brief(self) -> bool:
        return len(self.names) <= _FEW_SERIES

    def _present(self, names: Sequence[str]) -> Arrays:
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    @cached_property
    def _model(self) -> tuple[gas.Parameters, tabulated.Curve | None]:
        """The parameters and quantile curves, with draws first."""
        market: PyTree = self._present((*_MARKET, "w"))
        second: PyTree = self._present(SECTOR_NAMES).values()
        parameters = gas.Parameters(**market, sectors=Recursion(*second) if second else None)
        if self.spec.family == "gaussian":
            return parameters, None
        table = tables.table(self.spec.family)
        size = tabulated.CURVE_BYTES * self.nu.shape[1]
        return parameters, stacked(each(_curve, (self.nu, self.gamma), table, bytes_each=size))

    def _draw(self, draw: int) -> tuple[gas.Parameters, tabulated.Curve | None]:
        return rows(self._model, draw)

    def _filter_day(self, keys: np.ndarray, state: np.ndarray, scores: np.ndarray) -> PyTree:
        """Every draw's next state, latent variables and log density."""
        own = keys, *self._model, state
        if backend.accelerated() or self.w is not None:  # extra factors need a factorisation
            return jax.device_get(at_once(predictive.filter_day, own, scores, self.group))
        return in_batches(
            predictive.filter_day, own, scores, self.group, size=_DRAWS_AT_ONCE, brief=self._brief
        )

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Each draw takes z and zeta from their posterior given the day, then moves its
        loadings.
        """
        state = self.state
        steps = []
        for offset, today in enumerate(scores):
            keys = np.asarray(_day_keys(key, day + offset, np.empty(self.draws, bool)))
            state, *step = self._filter_day(keys, state, today)
            steps.append(step)
        latent, by_draw = stacked(steps)
        log_density = special.logsumexp(by_draw, 1) - np.log(self.draws)
        longer = {
            name: np.concatenate([path, latent[name].swapaxes(0, 1)], 1, dtype=np.float32)
            for name, path in self._present(_LATENT).items()
        }
        history = np.concatenate([self.scores, scores])
        return self.moved_on(state=np.asarray(state), scores=history, **longer), log_density

    def daily_log_likelihood(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """All draws share their random numbers, so that they differ by their parameters alone."""
        state = np.asarray(self._model[0].first_state())
        found = []
        for day, today in enumerate(scores):
            keys = np.asarray(_day_keys(key, day, np.empty(self.draws, bool)))
            state, _, by_draw = self._filter_day(keys[[0] * self.draws], state, today)
            found.append(by_draw)
        return np.stack(found, 1)

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        kept = evenly(self.draws, draws)
        return self.replace(
            **rows(self._present((*_MARKET, *SECTOR_NAMES, "w")), kept),
            **rows(self._present(_LATENT), np.s_[kept, :0]),
            state=np.asarray(self._model[0].first_state())[kept],
            scores=self.scores[:0],
        )

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> Array:
        """Future normal scores (days, paths, series) under one posterior draw."""
        start = self.state[draw], self.group
        return _simulate(
            key,
            *self._draw(draw),
            *start,
            paths=paths,
            days=days,
            symmetric=self.spec.family == "t",
        )

    def batches_on_cpu(self, days: int) -> bool:
        """Its batches factorise no matrix, so threads can run them side by side."""
        return True

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> PyTree:
        """`simulate` for many draws, as one program."""
        own = keys, *rows(self._model, draws), self.state[draws]
        static = {"paths": paths, "days": days, "symmetric": self.spec.family == "t"}
        return in_a_batch(gas.simulate, own, self.group, brief=self._brief, **static)

    def _replayed(
        self, function: Callable[..., PyTree], series: np.ndarray, *more: PyTree
    ) -> Iterator[PyTree]:
        parameters, curves = self._model
        f_c, sectors = rows((parameters.f_c, parameters.sectors), np.s_[:, series])
        model = parameters._replace(f_c=f_c, sectors=sectors), curves
        latent = jax.tree.map(
            partial(sizes.padded, axis=1), (self.factor, self.log_mixing, self.sector)
        )
        scores = sizes.padded(self.scores[:, series], np.nan)
        group = self.group[series]
        return each(function, (model, latent), scores, group, *more, bytes_each=16 * scores.nbytes)

    def replay(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Each draw's (days + 1, ..., series) states, the last row being tomorrow's."""
        width = min(-(-len(series) // _SERIES_AT_ONCE) * _SERIES_AT_ONCE, len(self.names))
        found = self._replayed(_states, np.resize(series, width))
        return (states[: len(self.scores) + 1, ..., : len(series)] for states in found)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's state for tomorrow, and (draws, series) whether a state was at its limit on
        any day.
        """
        found = self._replayed(_ends, np.arange(len(self.names)), len(self.scores))
        last, limited = zip(*found, strict=True)
        return np.stack(last), np.stack(limited)

    def _loadings(self, states: np.ndarray, draw: int, series: np.ndarray) -> np.ndarray:
        """The correlations with the market factor, each series' own group's and any extra ones,
        along a new first axis.
        """
        if not self.spec.sector_factors:
            return np.tanh(states[None] / 2)
        market, own = np.moveaxis(np.tanh(states / 2), -2, 0)
        w = np.zeros((0, len(series))) if self.w is None else self.w[draw][:, series]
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
        group = self.group[series]
        shared = [np.ones((len(series), 1))]
        own = 1.0 * (group[:, None] == np.unique(group))
        return [*shared, own, *shared * self.spec.extra_factors]

    def _market_weights(self, loadings: np.ndarray) -> np.ndarray:
        return np.eye(len(loadings))[0] * np.copysign(1, loadings[0].sum())

    def tomorrow(self, key: Array, draw: int, paths: int) -> tuple[PyTree, Tails | None]:
        """The loadings are known."""
        parameters, curve = self._draw(draw)
        group = self.group
        series = np.arange(len(group))
        loadings = self._loadings(self.state[draw], draw, series)
        rows = zip(loadings, self.sharing(series), strict=False)
        return np.concatenate([row * member.T for row, member in rows]), curve and Tails(
            _law(parameters.nu), curve.take(group)
        )

    def shapes(self, series: np.ndarray) -> Arrays:
        """nu and gamma by (draw, series)."""
        return {"nu": self.nu[:, self.group[series]], "gamma": self.gamma[:, self.group[series]]}

    def criteria(self) -> dict[str, float]:
        """Appendix C's criteria on the training sample. They condition on the latent variables."""
        return dict(zip(_CRITERIA, self.criteria_values.tolist(), strict=True))
