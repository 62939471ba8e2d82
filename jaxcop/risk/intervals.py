"""How far risk figures may be off, by the simulation's error and by the parameters'."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property

import numpy as np
from scipy import special

from jaxcop.core.precision import float64
from jaxcop.inference.estimates import NORMAL_975
from jaxcop.inference.job import stream
from jaxcop.risk.days import Kind
from jaxcop.risk.measures import losses_of, measures, var_and_cvar
from jaxcop.risk.placement import on_device, where_they_are
from jaxcop.risk.sample import Sample, as_kind
from jaxcop.risk.simulator import Simulator, key_pairs
from jaxcop_kernels.numerics.arrays import AnyArray, namespace

_DRAWS = 64
_PATHS = 2000
_PATHS_IN_THE_TAIL = 20
_BATCHES = 20
# From this many days on, a call is long enough that more calls cost less than another compilation.
_LONG_HORIZON = 10


class _ByDraw:
    """The paths behind `CommonShocks`. Only their sums over the `horizons` are kept."""

    def __init__(self, sample: Sample, uncertain: Callable[[int], Simulator]) -> None:
        self._sample = sample
        self._uncertain = uncertain
        self._kept: dict[int, AnyArray] = {}
        self.horizons = {sample.horizon}

    @cached_property
    def simulator(self) -> Simulator:
        return self._uncertain(_DRAWS)

    @float64
    def logs(self, level: float, days: int) -> AnyArray:
        """(draw, path, asset) log returns, with enough paths for this tail probability."""
        sample = self._sample
        paths = min(sample.draws, max(_PATHS, round(_PATHS_IN_THE_TAIL / level)))
        if days not in self._kept or self._kept[days].shape[1] != paths:
            draws = self.simulator.spread(_DRAWS)
            size = -(-sample.draws // len(sample.simulator.spread(sample.draws)))  # as in `paths`
            parts = -(-paths // size) if sample.horizon >= _LONG_HORIZON and size < paths else None
            keys = key_pairs(stream(sample.seed, "intervals"), parts)
            lots = self.simulator.lots(
                np.tile(keys, (len(draws), 1, 1)),
                draws.repeat(len(keys)),
                size if parts else paths,
                sample.horizon,
            )
            each: dict[int, list[AnyArray]] = {horizon: [] for horizon in self.horizons}
            for lot in lots:
                for horizon, own in each.items():
                    own.append(lot[:, :, :horizon].sum(2).astype(np.float32))
            for horizon in self.horizons:
                sums = namespace(*each[horizon]).concatenate(each.pop(horizon))
                self._kept[horizon] = sums.reshape(len(draws), -1, sums.shape[-1])[:, :paths]
        return self._kept[days]


class CommonShocks:
    """A sample's returns under each of some posterior draws, which share their shocks.

    `uncertain` gives the simulator that has so many draws.
    """

    def __init__(self, sample: Sample, uncertain: Callable[[int], Simulator]) -> None:
        self._sample = sample
        self._paths = _ByDraw(sample, uncertain)

    def first(self, sample: Sample) -> "CommonShocks":
        """Those of a sample of this one's first days, from the same paths."""
        shorter = copy(self)
        shorter._sample = sample
        self._paths.horizons.add(sample.horizon)
        return shorter

    def _returns(self, level: float, kind: Kind) -> Iterator[AnyArray]:
        """The (draws, path, asset) returns within the sample's bounds: all at once on a device, and
        a draw at a time on the host.
        """
        logs, ends = self._paths.logs(level, self._sample.horizon), self._sample.ends(kind)
        parts = [logs] if on_device(logs) else logs[:, None]
        return (as_kind(part.clip(*ends) if ends else part, kind) for part in parts)

    @float64
    def losses(self, held: np.ndarray, level: float, kind: Kind) -> AnyArray:
        """A portfolio's (draw, path) losses."""
        parts = [losses_of(part, held) for part in self._returns(level, kind)]
        return namespace(*parts).concatenate(parts)

    @float64
    def centred(self, level: float, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        """On the host: all the returns, and the (draw, asset) means, centred on the sample's."""
        sample = self._sample
        returns = np.concatenate(list(self._returns(level, kind))).astype(float)
        if (simulator := self._paths.simulator).exact_means:
            means = getattr(simulator.means(sample.horizon), kind)[simulator.spread(_DRAWS)]
        else:
            means = returns.mean(1)
        returns += np.asarray(sample.bounded(kind).mean(0)) - returns.mean((0, 1))
        return returns, means - means.mean(0) + sample.mean(kind)


@where_they_are("level")
def simulation_errors(losses: AnyArray, level: float) -> AnyArray:
    """The standard errors of the three `measures` of (scenarios,) losses, from their batches'."""
    count = min(int(np.clip(level * len(losses) / 10, 5, _BATCHES)), len(losses))
    if count == 1:
        return np.full(3, np.inf)
    size, longer = divmod(len(losses), count)
    cut = longer * (size + 1)
    batches = losses[:cut].reshape(-1, size + 1), losses[cut:].reshape(-1, size)
    each = namespace(losses).hstack([measures(some, some, level) for some in batches if len(some)])
    return each.std(1) / np.sqrt(count - 1)


@where_they_are("level")
def _smooth_measures(losses: AnyArray, level: float) -> AnyArray:
    """One order statistic would jump as scenarios change places. The mean of those near it does
    not, and stands for the VaR.
    """
    var = 1.5 * var_and_cvar(losses, 1.5 * level)[1] - var_and_cvar(losses, level / 2)[1] / 2
    return namespace(losses).vstack([var, measures(losses, losses, level)[1:]])


def about(losses: AnyArray, errors: np.ndarray, level: float, days_seen: int) -> np.ndarray:
    """The (2, measures) distances from the estimates to the ends of their 95% intervals.

    The (draws, paths) `losses` share their shocks' error, which centring removes. The estimates
    have `errors` of their own.
    """
    each = np.asarray(_smooth_measures(losses, level))
    gaps = np.quantile(each, [0.025, 0.975], 1, method="weibull") - np.median(each, 1)
    # The draws' spread is itself estimated, mostly from the days in the tail.
    gaps *= special.stdtrit(max(level * days_seen, 5), 0.975) / NORMAL_975
    return np.c_[[-1, 1]] * np.hypot(gaps, NORMAL_975 * errors)
