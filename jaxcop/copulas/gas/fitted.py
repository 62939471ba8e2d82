"""A fitted GAS copula: filtering, simulation and paths, over the posterior draws that were kept."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float
from scipy import special

from jaxcop.copulas.factor import FactorFit
from jaxcop.copulas.fitted import DailyCopula, days_within
from jaxcop.copulas.gas.settings import GasFactor
from jaxcop.copulas.gas.structure import SECTOR_NAMES, Structure, expand
from jaxcop.core import sizes
from jaxcop.inference import tables
from jaxcop.inference.component import Arrays, draws_at_once, evenly, in_float32, pending, rows
from jaxcop_kernels.copulas import rosenblatt
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas import predictive
from jaxcop_kernels.copulas.gas.recursion import Recursion
from jaxcop_kernels.copulas.stochastic.model import Tails
from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers import execution

_CRITERIA = ("log_likelihood", "parameters", "aic", "bic", "dic")
# Series are replayed in multiples of this many, so that most groups share one compilation.
_SERIES_AT_ONCE = 16
# A CPU filters so many days and draws a call, so that any number of them needs one compilation.
_DAYS_AT_ONCE = 40
_DRAWS_AT_ONCE = 8
# Roughly what one draw's quadrature takes for each group.
_BYTES_A_GROUP = 40_000
_MARKET = gas.Parameters._fields[:5]
_LATENT = "factor", "log_mixing", "sector"


def _curve(nu: Array, gamma: Array, table: tabulated.Table) -> tabulated.Curve:
    return tabulated.curve(table, nu, gamma)


class _Model(NamedTuple):
    """The parameters and quantile curves, of one draw or with draws first."""

    parameters: gas.Parameters
    curve: tabulated.Curve | None


class _Days(NamedTuple):
    """What the filter gives of each day: the state before it, its latent variables, and its log
    density.
    """

    states: Float[AnyArray, "... series"]  # (*draws, days, *levels, series)
    latent: dict[str, AnyArray]
    log_density: Float[AnyArray, "*draws days"]


def _filter(
    stream: Array,
    model: _Model,
    state: Array,
    key: Array,
    scores: Float[Array, "room series"],
    span: tuple[Array, Array],
    group: Array,
) -> tuple[AnyArray, _Days]:
    """One draw's state after a `span` of the history's rows, whose scores open `scores`.

    The rest are padding, which costs no time. Draws with one `stream` share their random numbers.
    """
    first, end = span

    def filter_day(day: Array, state: Array) -> tuple[Array, _Days]:
        own = jax.random.fold_in(jax.random.fold_in(key, first + day), stream)
        moved, latent, log_density = predictive.filter_day(own, *model, state, scores[day], group)
        return moved, _Days(state, latent, log_density)

    def step(day: Array, carry: tuple[Array, _Days]) -> tuple[Array, _Days]:
        state, today = filter_day(day, carry[0])
        return state, jax.tree.map(lambda path, value: path.at[day].set(value), carry[1], today)

    groups = len(model.parameters.nu)
    latent = {"factor": (), "log_mixing": (groups,)}
    if model.parameters.sectors is not None:
        latent["sector"] = (groups,)

    def blank(shape: tuple[int, ...]) -> Array:
        return jnp.zeros((len(scores), *shape), state.dtype)

    days = _Days(blank(state.shape), {name: blank(one) for name, one in latent.items()}, blank(()))
    return lax.fori_loop(0, end - first, step, (state, days))


def _simulate(
    key: Array, model: _Model, state: Array, group: Array, paths: int, days: int, symmetric: bool
) -> AnyArray:
    return gas.simulate(key, *model, state, group, paths, days, symmetric)


@dataclass(frozen=True)
class _NextScores:
    symmetric: bool

    def __call__(
        self, model: _Model, group: Array, key: Array, draw: Array, states: Array, paths: int
    ) -> Array:
        own = in_float32(rows((model, states), draw))
        return _simulate(key, *own, group, paths, 1, self.symmetric)[0]


_law = jit(Gig.inverse_gamma)


def _states(model: _Model, latent: tuple[Array, ...], scores: Array, group: Array) -> AnyArray:
    factor, log_mixing, sector = jax.tree.map(lambda path: path.astype(scores.dtype), latent)
    return gas.states(*model, factor, log_mixing, scores, group, sector)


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
        parameters: AnyArray = expand(values, structure.owner, structure.groups, structure.sectors)
        draws = len(parameters.f_c)
        no_days = np.zeros((draws, 0, structure.groups), np.float32)
        return cls(
            structure.spec,
            tuple(names),
            group=structure.group,
            f_c=parameters.f_c,
            a=parameters.a,
            b=parameters.b,
            nu=parameters.nu,
            gamma=parameters.gamma,
            state=np.asarray(parameters.first_state()),
            scores=np.zeros((0, len(names))),
            factor=no_days[..., 0],
            log_mixing=no_days,
            h_c=parameters.sectors and parameters.sectors.f_c,
            a_sector=parameters.sectors and parameters.sectors.a,
            b_sector=parameters.sectors and parameters.sectors.b,
            w=parameters.w,
            sector=no_days if structure.spec.sector_dynamic else None,
        )

    @property
    def draws(self) -> int:
        """How many posterior draws were kept."""
        return len(self.state)

    def _present(self, names: Sequence[str]) -> dict[str, AnyArray]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    @cached_property
    def _model(self) -> _Model:
        second = self._present(SECTOR_NAMES).values()
        parameters = gas.Parameters(
            **self._present((*_MARKET, "w")), sectors=Recursion(*second) if second else None
        )
        if self.spec.family == "gaussian":
            return _Model(parameters, None)
        curves = execution.mapped(
            _curve,
            (self.nu, self.gamma),
            tables.table(self.spec.family),
            bytes_each=tabulated.CURVE_BYTES * self.nu.shape[1],
            cpu_rows=_DRAWS_AT_ONCE,
        )
        return _Model(parameters, curves)

    def _filtered(
        self, key: Array, streams: np.ndarray, state: np.ndarray, scores: np.ndarray, day: int
    ) -> Iterator[tuple[np.ndarray, _Days]]:
        """Every draw's state after each block of days from row `day` on, and the block's days."""
        size = execution.by_device(_DAYS_AT_ONCE, sizes.rounded_up(len(scores)))
        size = min(size, days_within(state.nbytes))
        for first in range(0, len(scores), size):
            block = scores[first : first + size]
            state, days = execution.mapped(
                _filter,
                (streams, self._model, state),
                key,
                np.pad(block, ((0, size - len(block)), (0, 0))),
                (day + first, day + first + len(block)),
                self.group,
                bytes_each=2 * size * state[0].nbytes + _BYTES_A_GROUP * self.nu.shape[1],
                cpu_rows=_DRAWS_AT_ONCE if self.w is None else 1,  # extra factors factorise
            )
            yield state, rows(days, np.s_[:, : len(block)])

    def _advanced(
        self, key: Array, scores: np.ndarray, day: int, states: list[np.ndarray] | None = None
    ) -> tuple[Self, np.ndarray]:
        """`advance`, which adds each block's (draws, days, ...) states to any list of them."""
        paths = {name: [path] for name, path in self._present(_LATENT).items()}
        by_draw = [np.zeros((self.draws, 0))]
        state = self.state
        for state, days in self._filtered(key, np.arange(self.draws), self.state, scores, day):  # noqa: B007
            by_draw.append(days.log_density)
            for name, path in paths.items():
                path.append(days.latent[name])
            if states is not None:
                states.append(days.states)
        longer = {name: np.concatenate(path, 1, dtype=np.float32) for name, path in paths.items()}
        fit = self.moved_on(state=state, scores=np.concatenate([self.scores, scores]), **longer)
        return fit, special.logsumexp(np.concatenate(by_draw, 1), 0) - np.log(self.draws)

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Each draw takes z and zeta from their posterior given the day, then moves its
        loadings.
        """
        return self._advanced(key, scores, day)

    @property
    def days_at_once(self) -> int:
        """A day's state is every draw's loadings."""
        return days_within(2 * self.state.nbytes)

    def advance_by_day(
        self, key: Array, scores: np.ndarray, day: int
    ) -> tuple[Self, np.ndarray, DailyCopula]:
        """`advance`, with every draw's state before each day."""
        states: list[np.ndarray] = []
        fit, log_scores = self._advanced(key, scores, day, states)
        simulate = _NextScores(self.spec.family == "t")
        by_day = np.concatenate([block.swapaxes(0, 1) for block in states])
        return (
            fit,
            log_scores,
            DailyCopula(self.draws, by_day, Partial(simulate, self._model, self.group)),
        )

    def daily_log_likelihood(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """All draws share their random numbers, so that they differ by their parameters alone."""
        start = np.asarray(self._model.parameters.first_state())
        blocks = self._filtered(key, np.zeros(self.draws, int), start, scores, 0)
        return np.concatenate([days.log_density for _, days in blocks], 1)

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        kept = evenly(self.draws, draws)
        return self.replace(
            **rows(self._present((*_MARKET, *SECTOR_NAMES, "w")), kept),
            **rows(self._present(_LATENT), np.s_[kept, :0]),
            state=np.asarray(self._model.parameters.first_state())[kept],
            scores=self.scores[:0],
        )

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> np.ndarray:
        """Future normal scores (days, paths, series) under one posterior draw."""
        return self.simulate_draws(key[None], np.array([draw]), paths, days)[0]

    def simulate_draws(self, keys: AnyArray, draws: np.ndarray, paths: int, days: int) -> AnyArray:
        """`simulate` for many draws, as one program."""
        return execution.mapped(
            _simulate,
            (keys, *rows((self._model, self.state), draws)),
            self.group,
            bytes_each=paths * self.path_bytes(days),
            stay=True,
            cpu_rows=draws_at_once(days * paths * len(self.names)),
            paths=paths,
            days=days,
            symmetric=self.spec.family == "t",
        )

    def replay(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Each draw's (days + 1, ..., series) states, the last row being tomorrow's."""
        count = len(series)
        width = min(-(-count // _SERIES_AT_ONCE) * _SERIES_AT_ONCE, len(self.names))
        series = np.resize(series, width)
        parameters, curves = self._model
        f_c, sectors = rows((parameters.f_c, parameters.sectors), np.s_[:, series])
        model = _Model(parameters._replace(f_c=f_c, sectors=sectors), curves)
        latent = jax.tree.map(
            partial(sizes.padded, axis=1), (self.factor, self.log_mixing, self.sector)
        )
        scores = sizes.padded(self.scores[:, series], np.nan)
        group = self.group[series]
        size = 16 * scores.nbytes
        by_draw = execution.each(_states, (model, latent), scores, group, bytes_each=size)
        return (states[: len(self.scores) + 1, ..., :count] for states in by_draw)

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

    def tomorrow(self, key: Array, draw: int, paths: int) -> tuple[np.ndarray, Tails | None]:
        """The loadings are known."""
        parameters, curve = rows(self._model, draw)
        group = self.group
        series = np.arange(len(group))
        loadings = self._loadings(self.state[draw], draw, series)
        by_factor = zip(loadings, self.sharing(series), strict=False)
        return np.concatenate([row * member.T for row, member in by_factor]), curve and Tails(
            _law(parameters.nu), curve.take(group)
        )

    def conditionals(
        self, key: Array, scores: np.ndarray, keys: np.ndarray, particles: int
    ) -> rosenblatt.Conditionals:
        """The loadings are filtered anew, since a fit's own paths know the later days."""
        paths = self.advance(key, scores, 0, None)[0].loading_paths(np.arange(len(self.names)))
        by_draw = [
            execution.mapped(
                rosenblatt.factor,
                (keys[draw], loadings.swapaxes(0, 1)[:, :, None], scores),
                self.tomorrow(key, draw, 1)[1],
                self.group,
                bytes_each=rosenblatt.device_bytes(len(loadings), particles, len(self.names)),
                particles=particles,
                own_factor=1 if self.spec.sector_factors else None,
            )
            for draw, loadings in enumerate(paths)
        ]
        return jax.tree.map(lambda *parts: np.stack(parts), *by_draw)

    def shapes(self, series: np.ndarray) -> Arrays:
        """nu and gamma by (draw, series)."""
        return {"nu": self.nu[:, self.group[series]], "gamma": self.gamma[:, self.group[series]]}

    def criteria(self) -> dict[str, float]:
        """Appendix C's criteria on the training sample. They condition on the latent variables."""
        return dict(zip(_CRITERIA, self.criteria_values.tolist(), strict=True))
