"""One origin's simulated returns, and what the model alone says of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np

from jaxcop.core import limits
from jaxcop.core.errors import InputError, warn
from jaxcop.core.precision import float64
from jaxcop.inference.job import stream
from jaxcop.risk.days import Forecast, Kind, Request
from jaxcop.risk.means import LARGEST_LOG_GAIN, Means
from jaxcop.risk.measures import bounds, losses_of
from jaxcop.risk.placement import on_device, where_they_are
from jaxcop.risk.simulator import FORECAST, Simulator, key_pairs
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_samplers.execution import capacity

_FEWEST_IN_A_TAIL = 10
# A device keeps the paths if it has room for them this many times over.
_COPIES = 4
Bounds = tuple[np.ndarray, np.ndarray] | None


def checked_kind(kind: Kind) -> Kind:
    """A kind of return that a user gave."""
    if kind not in ("simple", "log"):
        raise InputError(f"kind must be 'simple' or 'log', not {str(kind)!r}.")
    return kind


def as_kind(log_returns: AnyArray, kind: Kind) -> AnyArray:
    """Log returns as they are, or as simple returns."""
    if checked_kind(kind) == "log":
        return log_returns
    if log_returns.max() > LARGEST_LOG_GAIN:
        warn(
            f"Some simulated log returns exceed {LARGEST_LOG_GAIN:g} and were capped there. "
            "Check the data's units."
        )
        log_returns = log_returns.clip(max=LARGEST_LOG_GAIN)
    return namespace(log_returns).expm1(log_returns)


def warn_if_few(scenarios: int, levels: Sequence[float]) -> None:
    """Warn if some level's tail has too few of the scenarios."""
    if levels and min(levels) * scenarios < _FEWEST_IN_A_TAIL:
        warn(f"{scenarios} scenarios are too few for the level {min(levels):g}. Raise draws.")


@where_they_are("count")
def _in_turn(*lots: AnyArray, count: int) -> AnyArray:
    """The first `count` paths, taking one from each run of the lots in turn."""
    paths = namespace(*lots).concatenate([lot.swapaxes(0, 1) for lot in lots], 1)
    return paths.reshape(-1, *paths.shape[2:])[:count]


@where_they_are()
def _covariance(returns: AnyArray) -> AnyArray:
    xp = namespace(returns)
    return xp.atleast_2d(xp.cov(returns.T, bias=True))


@dataclass(frozen=True, eq=False)
class Sample:
    """`draws` scenarios of `horizon` days. It keeps what it gives, which must not be changed.

    An accelerator holds every array that has an axis of scenarios, if it has room.
    """

    simulator: Simulator
    horizon: int
    draws: int
    seed: int
    _tables: dict[Kind, tuple[AnyArray, AnyArray, Bounds]] = field(default_factory=dict, init=False)
    _covariances: dict[Kind, np.ndarray] = field(default_factory=dict, init=False)

    @cached_property
    @float64
    def paths(self) -> AnyArray:
        """The (scenarios, horizon, assets) daily log returns, simulated on first use."""
        simulator, draws, horizon = self.simulator, self.draws, self.horizon
        assets = len(simulator.assets)
        limits.check_memory(
            8 * draws * (horizon + 3) * assets, "The forecast", "Lower draws or horizon"
        )
        chosen = simulator.predictive(draws)
        keys = key_pairs(stream(self.seed, FORECAST), len(chosen))
        each = -(-draws // len(chosen))
        lots = simulator.lots(keys, chosen, each, horizon)
        first = next(lots)
        if on_device(first) and capacity.width(8 * draws * horizon * assets) >= _COPIES:
            return _in_turn(first, *lots, count=draws)
        paths = np.empty((each, len(chosen), horizon, assets))  # filled as the lots come
        for slot, run in enumerate(chain.from_iterable(map(np.asarray, chain([first], lots)))):
            paths[:, slot] = run
        return paths.reshape(-1, horizon, assets)[:draws]

    @float64
    def first(self, days: int) -> "Sample":
        """The sample of these paths' first days."""
        shorter = replace(self, horizon=days)
        vars(shorter)["paths"] = self.paths[:, :days]  # where `cached_property` looks
        return shorter

    @cached_property
    @float64
    def _means(self) -> Means:
        return self.simulator.means(self.horizon)

    def mean(self, kind: Kind) -> np.ndarray:
        """The model's own (assets,) mean returns over the horizon."""
        return getattr(self._means, checked_kind(kind)).mean(0)

    @float64
    def _table(self, kind: Kind) -> tuple[AnyArray, AnyArray, Bounds]:
        if checked_kind(kind) not in self._tables:
            logs = self.paths[:, 0] if self.horizon == 1 else self.paths.sum(1)  # a day's is a view
            whole = as_kind(logs, kind)
            ends = bounds(logs, kind)
            self._tables[kind] = whole, as_kind(logs.clip(*ends), kind) if ends else whole, ends
        return self._tables[kind]

    def ends(self, kind: Kind) -> Bounds:
        """The `bounds` of the log returns over the horizon."""
        return self._table(kind)[2]

    def whole(self, kind: Kind) -> AnyArray:
        """The (scenarios, assets) returns over the horizon."""
        return self._table(kind)[0]

    def bounded(self, kind: Kind) -> AnyArray:
        """The (scenarios, assets) returns as they count in a mean."""
        return self._table(kind)[1]

    def losses(self, held: np.ndarray, kind: Kind) -> tuple[AnyArray, AnyArray]:
        """A portfolio's (scenarios,) losses, and the same from `bounded` returns."""
        whole, bounded, ends = self._table(kind)
        losses = losses_of(whole, held)
        return losses, losses_of(bounded, held) if ends else losses

    @float64
    def _covariance(self, kind: Kind) -> np.ndarray:
        stated = self.simulator.next_covariance() if self.horizon == 1 else None
        if stated is not None:
            return stated
        matrix = np.array(_covariance(self.bounded(kind)))
        exact = self.simulator.next_variance() if self.horizon == 1 and self.draws > 1 else None
        if exact is not None:
            sample = np.asarray(self.paths[:, 0].var(0))
            scale = np.sqrt(np.divide(exact, sample, out=0 * exact, where=sample > 0))
            matrix *= np.outer(scale, scale)
        return matrix

    def covariance(self, kind: Kind) -> np.ndarray:
        """The (assets, assets) matrix that `Scenarios.covariance` describes, uncorrected."""
        if checked_kind(kind) not in self._covariances:
            self._covariances[kind] = self._covariance(kind)
        return self._covariances[kind]

    def forecast(self, request: Request) -> Forecast:
        """The `mean`, with the `bounded` returns or else the `covariance`."""
        forecast = Forecast(self.simulator.assets, self.mean(request.kind))
        if request.scenarios:
            return forecast._replace(table=self.bounded(request.kind))
        return forecast._replace(covariance=self.covariance(request.kind))
