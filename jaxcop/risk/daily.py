"""The one-day forecasts from many origins, as one compiled function of an origin that is mapped
over them.

An origin's scenarios are those that `Scenarios` draws from the same seed, but mostly in float32,
whose rounding is far below their own noise. They leave an accelerator only for a host's solver.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, UInt32

from jaxcop.copulas.fitted import DailyCopula, NextScores, State
from jaxcop.inference.component import evenly, in_float32, rows
from jaxcop.margins.fitted import DailyMargins
from jaxcop.risk import covariance, means, measures
from jaxcop.risk.days import Forecast, Kind, Request, Risk, places
from jaxcop.risk.simulator import forecast_keys
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics.arrays import AnyArray, materialised
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers import execution

# Roughly what one series of one scenario takes on the device.
_BYTES_A_CELL = 60
# With more cells a day, a year's scenarios repay a slower compilation.
_MANY_CELLS = 300_000
# As many as one of a CPU's widest vectors holds.
_SERIES_AT_ONCE = 16
# A day's log return whose mean and sd come to this much may overflow, or reach the cap on gains.
_WILD = 1.0
# No bound can bind while every log return is within the first size, and most are within the second.
_FAR = 0.9 * measures.LEAST_BOUND
_NEAR = measures.LEAST_BOUND - _FAR


class _Origin(NamedTuple):
    """What one day's scenarios start from."""

    seed: UInt32[AnyArray, ""]
    copula: State
    mean: Float[AnyArray, "draws series"]
    sd: Float[AnyArray, "draws series"]


class _Model(eqx.Module):
    """What all the days share. Each slot's scenarios are under one draw of each part."""

    scores: NextScores
    table: Table | None
    shapes: Float[np.ndarray, "draws shapes series"]
    signs: Float[np.ndarray, " series"]
    copula_draws: np.ndarray  # (slots,)
    margin_draws: np.ndarray  # (slots,)
    paths: int = eqx.field(static=True)
    factorises: bool = eqx.field(static=True)


def _scores(origin: _Origin, model: _Model) -> Float[Array, "slots run series"]:
    slots = len(model.copula_draws)

    def slot(key: Array, draw: Array) -> Array:
        return in_float32(model.scores(key, draw, origin.copula, -(-model.paths // slots)))

    keys = forecast_keys(origin.seed, slots)[:, 0]
    cpu_rows = 1 if model.factorises else slots
    return materialised(execution.lanes(slot, keys, model.copula_draws, cpu_rows=cpu_rows))


def _log_returns(
    scores: Float[Array, "slots run series"], columns: Array | slice, origin: _Origin, model: _Model
) -> Float[Array, "paths columns"]:
    """Those of some series."""
    mean, sd, signs, shapes, scores = rows(
        in_float32((origin.mean, origin.sd, model.signs, model.shapes, scores)), (..., columns)
    )

    def slot(scores: Array, draw: Array) -> Array:
        own = draw if len(sd) > 1 else 0
        shocks = innovations.from_score(in_float32(model.table), shapes[own], scores * signs)
        return mean[own] + sd[own] * shocks

    runs = jax.vmap(slot)(materialised(scores), jnp.asarray(model.margin_draws))
    if whole := model.paths % len(runs):
        # `Scenarios` takes a path of each slot in turn, so the later slots lose their last.
        runs = materialised(runs)
        parts = runs[:whole], runs[whole:, :-1]
        runs = jnp.concatenate([part.reshape(-1, len(signs)) for part in parts])
    return materialised(runs.reshape(-1, len(signs)))  # or each use would simulate them again


def _bounds(logs: Float[Array, "paths series"], kind: Kind) -> Float[Array, "2 series"]:
    """The `measures.bounds` of log returns.

    Quartiles are slow, so they are taken only of the series on which a bound might bind.
    """
    paths, series = logs.shape
    size = jnp.abs(logs)
    marks = jnp.where((size if kind == "log" else logs) > _FAR, paths, size > _NEAR)
    wide = jnp.ones(paths, logs.dtype) @ marks.astype(logs.dtype) >= paths // 2
    ranks = (paths - 1) * np.array([0.75, 0.5, 0.25])  # of the quartiles, from the largest
    above, below = np.floor(ranks).astype(int), np.ceil(ranks).astype(int)

    def bound_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, ends = carry
        column = jnp.argmax(waiting)
        falling = lax.top_k(logs[:, column], below[0] + 1)[0]
        quartiles = falling[above] + (ranks - above) * (falling[below] - falling[above])
        first, median, third = quartiles
        own = jnp.stack(measures.ends(first, median, third, kind)).astype(logs.dtype)
        return waiting.at[column].set(False), ends.at[:, column].set(own)

    free = jnp.outer(np.array([-np.inf, np.inf], logs.dtype), jnp.ones(series, logs.dtype))
    return lax.while_loop(lambda carry: carry[0].any(), bound_one, (wide, free))[1]


def _as_kind(logs: Array, kind: Kind) -> Array:
    return logs if kind == "log" else jnp.expm1(jnp.minimum(logs, means.LARGEST_LOG_GAIN))


def _returns(logs: Float[Array, "paths series"], kind: Kind) -> tuple[Array, Array]:
    """The returns of one kind, and the same within their bounds."""
    whole = materialised(_as_kind(logs, kind))
    return whole, jnp.clip(whole, *_as_kind(_bounds(logs, kind), kind))


def _centred(values: Float[Array, "paths series"]) -> Array:
    return materialised(values - jnp.full(len(values), 1 / len(values), values.dtype) @ values)


def _answers(
    origin: _Origin, model: _Model, requests: tuple[Request, ...]
) -> tuple[AnyArray, list[AnyArray]]:
    """The log returns' sample variances, and each request's scenarios or their covariance."""
    logs = _log_returns(_scores(origin, model), slice(None), origin, model)
    paths = model.paths
    answers = []
    for kind, scenarios in requests:
        returns = _returns(logs, kind)[1]
        centred = _centred(returns)
        answers.append(returns if scenarios else centred.T @ centred / paths)
    return jnp.ones(paths, logs.dtype) @ _centred(logs) ** 2 / paths, answers


def _risk(
    origin: _Origin,
    weights: Float[Array, "portfolios series"],
    model: _Model,
    kinds: tuple[Kind, ...],
    levels: tuple[float, ...],
) -> Risk:
    """`measures.measures` of each portfolio, and its mean.

    A CPU takes a few series at a time, which its cache holds, and only those that are held.
    """
    scores = _scores(origin, model)
    paths, series = model.paths, len(model.signs)
    width = execution.piece(series, _SERIES_AT_ONCE)
    weights = jnp.pad(in_float32(weights), ((0, 0), (0, -series % width)))
    held = weights.any(0)
    blocks = jnp.argsort(~held).reshape(-1, width)

    def add(block: Array, totals: Array) -> Array:
        logs = _log_returns(scores, blocks[block] % series, origin, model)
        tables = {kind: _returns(logs, kind) for kind in dict.fromkeys(kinds)}
        each = zip(kinds, weights[:, blocks[block]], strict=True)
        return totals - jnp.array([[part @ own for part in tables[kind]] for kind, own in each])

    nothing = jnp.zeros((len(kinds), 2, paths), scores.dtype)
    losses, bounded = lax.fori_loop(0, -(-held.sum() // width), add, nothing).swapaxes(0, 1)
    beyond = np.array([measures.beyond(level, paths) for level in levels])
    var = lax.top_k(losses, beyond.max() + 1)[0][:, beyond].astype(float)
    bounded = bounded.astype(float)
    excess = jnp.maximum(bounded[:, None] - var[..., None], 0).mean(-1)
    return Risk(var, var + excess / np.array(levels), bounded.std(-1), -bounded.mean(-1))


def _batches(origin: _Origin, model: _Model) -> Float[AnyArray, "batches series paths"]:
    """The log returns from each of an origin's several seeds."""

    def batch(seed: Array) -> Array:
        own = origin._replace(seed=seed)
        return _log_returns(_scores(own, model), slice(None), own, model).T

    return execution.lanes(batch, origin.seed)


_innovations = quick_jit(innovations.from_score)


class Origins(NamedTuple):
    """Each origin's seed, and what its calendar says of the next day."""

    seeds: UInt32[np.ndarray, " days"]
    assets: list[list[str]]
    trading: Bool[np.ndarray, "days series"]
    pending: Float[np.ndarray, "days series"]
    """What each series has yet to answer."""


class DailySimulator:
    """`paths` scenarios of the day after each origin. `signs` is -1 for a flipped series."""

    def __init__(
        self,
        names: tuple[str, ...],
        signs: np.ndarray,
        margins: DailyMargins,
        copula: DailyCopula,
        origins: Origins,
        paths: int,
    ) -> None:
        self._names = names
        self._assets = origins.assets
        self._trading = origins.trading
        self._columns = [places(tuple(assets), names) for assets in origins.assets]
        moving = np.zeros_like(origins.trading)
        for day, columns in enumerate(self._columns):
            moving[day, columns] = origins.trading[day, columns]
        mean = np.where(moving[:, None], margins.mean + origins.pending[:, None], 0)
        sd = np.where(moving[:, None], margins.sd, 0)
        self.tame = bool((np.abs(mean) + sd < _WILD).all())
        """If not, the days need float64, and each its own refusal or warning from `Scenarios`."""
        self._origins = _Origin(origins.seeds, copula.states, mean, sd)
        draws = max(copula.draws, sd.shape[1])
        slots = evenly(draws, paths)
        own = slots * copula.draws // draws, slots * sd.shape[1] // draws
        self._model = _Model(
            copula.scores, margins.table, margins.shapes, signs, *own, paths, copula.factorises
        )
        self._law = copula.law(covariance.NORMALS) if copula.law and draws == 1 else None
        self._cells = paths * len(names)

    def _innovations(self, draw: int, nodes: np.ndarray) -> Float[np.ndarray, "nodes series"]:
        scores = np.outer(nodes, np.ones(len(self._names)))
        return np.asarray(_innovations(self._model.table, self._model.shapes[draw], scores))

    def _means(self) -> means.Means:
        """The model's own (days, series) means."""
        _, _, mean, sd = self._origins
        by_draw = [
            means.of_one_day(mean[:, draw], sd[:, draw], self._innovations(draw, means.NODES))
            for draw in range(sd.shape[1])
        ]
        return means.Means(*np.mean(by_draw, 0))

    def _stated_covariances(self) -> Iterator[np.ndarray]:
        """Each day's, under a copula that states its law."""
        if (law := self._law) is None:
            return
        shocks = self._innovations(0, law.scores.ravel())
        mirrored = self._innovations(0, -law.scores.ravel())
        terms = covariance.hermite_terms(np.where(self._model.signs < 0, mirrored, shocks), law)
        for matrix, sd in zip(law.correlation, self._origins.sd[:, 0], strict=True):
            yield covariance.of_terms(terms, matrix) * np.outer(sd, sd)

    def forecasts(self, requests: Sequence[Request]) -> Iterator[dict[Request, Forecast]]:
        """Each origin's answers. Covariances are as `Scenarios.covariance` describes them."""
        simulated = tuple(one for one in requests if one.scenarios or self._law is None)
        runs = execution.each(
            _answers,
            (self._origins,),
            self._model,
            bytes_each=self._cells * _BYTES_A_CELL,
            tuned=self._cells > _MANY_CELLS,
            stay=any(one.scenarios for one in requests),
            requests=simulated,
        )
        stated = self._stated_covariances()
        expected = self._means()._asdict()
        variances = (self._origins.sd**2).mean(1) + self._origins.mean.var(1)
        for day, (assets, columns) in enumerate(zip(self._assets, self._columns, strict=True)):
            sample, tables = next(runs) if simulated else (variances[day], [])
            answers = dict(zip(simulated, tables, strict=True))
            exact = next(stated, None)
            sample, scale = np.asarray(sample), np.ones(len(sample))
            if self._trading[day, columns].all() and self._model.paths > 1:
                scale = np.sqrt(np.divide(variances[day], sample, out=0 * scale, where=sample > 0))
            forecasts = {}
            for request in requests:
                own = Forecast(assets, expected[request.kind][day, columns])
                if request.scenarios:
                    own = own._replace(table=answers[request], columns=columns)
                else:
                    matrix = exact
                    if matrix is None:
                        matrix = np.asarray(answers[request]) * np.outer(scale, scale)
                    if len(columns) < len(matrix):
                        matrix = matrix[np.ix_(columns, columns)]
                    own = own._replace(covariance=matrix)
                forecasts[request] = own
            yield forecasts

    def batches(self, days: Sequence[int], turn: int, count: int) -> Iterator[np.ndarray]:
        """Some origins' (count, series, paths) log returns, which are fresh at each `turn`."""
        origins = rows(self._origins, np.array(days))
        seeds = [
            np.random.SeedSequence([seed, turn]).generate_state(count) for seed in origins.seed
        ]
        each = execution.each(
            _batches,
            (origins._replace(seed=np.array(seeds)),),
            self._model,
            bytes_each=count * self._cells * _BYTES_A_CELL,
            tuned=count * self._cells > _MANY_CELLS,
        )
        return map(np.asarray, each)

    def risk(
        self,
        weights: Float[np.ndarray, "days portfolios series"],
        kinds: Sequence[Kind],
        levels: Sequence[float],
    ) -> Risk:
        """That of each day's portfolios, each of which weighs its own kind of returns."""
        return execution.mapped(
            _risk,
            (self._origins, weights),
            self._model,
            bytes_each=self._cells * _BYTES_A_CELL,
            tuned=self._cells > _MANY_CELLS,
            kinds=tuple(kinds),
            levels=tuple(levels),
        )
