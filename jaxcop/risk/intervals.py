"""How far risk figures may be off, by the simulation's error and by the parameters'."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import special

from jaxcop.core.precision import float64
from jaxcop.inference.estimates import NORMAL_975
from jaxcop.inference.job import stream
from jaxcop.risk.days import Kind
from jaxcop.risk.measures import measures, var_and_cvar
from jaxcop.risk.sample import Sample, as_kind
from jaxcop.risk.simulator import Simulator, key_pairs

_DRAWS = 64
_PATHS = 2000
_PATHS_IN_THE_TAIL = 20
_BATCHES = 20
# From this many days on, a call is long enough that more calls cost less than another compilation.
_LONG_HORIZON = 10


class CommonShocks:
    """A sample's returns under each of some posterior draws, which share their shocks.

    `uncertain` gives the simulator that has so many draws.
    """

    def __init__(self, sample: Sample, uncertain: Callable[[int], Simulator]) -> None:
        self._sample = sample
        self._uncertain = uncertain
        self._kept: np.ndarray | None = None

    @cached_property
    def _simulator(self) -> Simulator:
        return self._uncertain(_DRAWS)

    @float64
    def _logs(self, level: float) -> np.ndarray:
        """(draw, path, asset) log returns, with enough paths for this tail probability."""
        sample = self._sample
        paths = min(sample.draws, max(_PATHS, round(_PATHS_IN_THE_TAIL / level)))
        if self._kept is None or self._kept.shape[1] != paths:
            draws = self._simulator.spread(_DRAWS)
            size = -(-sample.draws // len(sample.simulator.spread(sample.draws)))  # as in `paths`
            parts = -(-paths // size) if sample.horizon >= _LONG_HORIZON and size < paths else None
            keys = key_pairs(stream(sample.seed, "intervals"), parts)
            runs = self._simulator.runs(
                np.tile(keys, (len(draws), 1, 1)),
                draws.repeat(len(keys)),
                size if parts else paths,
                sample.horizon,
            )
            sums = np.stack([run.sum(1).astype(np.float32) for run in runs])
            self._kept = sums.reshape(len(draws), -1, sums.shape[-1])[:, :paths]
        return self._kept

    def returns(self, level: float, kind: Kind) -> Iterator[np.ndarray]:
        """Each draw's (path, asset) returns, within the sample's bounds."""
        ends = self._sample.ends(kind)
        return (as_kind(run.clip(*ends) if ends else run, kind) for run in self._logs(level))

    @float64
    def centred(self, level: float, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        """All those `returns`, and the (draw, asset) means, each centred on the sample's."""
        sample = self._sample
        returns = np.stack(list(self.returns(level, kind))).astype(float)
        if (simulator := self._simulator).exact_means:
            means = getattr(simulator.means(sample.horizon), kind)[simulator.spread(_DRAWS)]
        else:
            means = returns.mean(1)
        returns += sample.bounded(kind).mean(0) - returns.mean((0, 1))
        return returns, means - means.mean(0) + sample.mean(kind)


def simulation_errors(losses: np.ndarray, level: float) -> np.ndarray:
    """The standard errors of the three `measures` of (scenarios,) losses, from their batches'."""
    count = min(int(np.clip(level * len(losses) / 10, 5, _BATCHES)), len(losses))
    if count == 1:
        return np.full(3, np.inf)
    each = [measures(batch, batch, level) for batch in np.array_split(losses, count)]
    return np.std(each, axis=0) / np.sqrt(count - 1)


def about(losses: np.ndarray, errors: np.ndarray, level: float, days_seen: int) -> np.ndarray:
    """The (2, measures) distances from the estimates to the ends of their 95% intervals.

    The (draws, paths) `losses` share their shocks' error, which centring removes. The estimates
    have `errors` of their own.
    """
    each = measures(losses, losses, level)
    # One order statistic would jump as scenarios change places; the mean of those near it does not.
    each[0] = 1.5 * var_and_cvar(losses, 1.5 * level)[1] - var_and_cvar(losses, level / 2)[1] / 2
    gaps = np.quantile(each, [0.025, 0.975], 1, method="weibull") - np.median(each, 1)
    # The draws' spread is itself estimated, mostly from the days in the tail.
    gaps *= special.stdtrit(max(level * days_seen, 5), 0.975) / NORMAL_975
    return np.c_[[-1, 1]] * np.hypot(gaps, NORMAL_975 * errors)
