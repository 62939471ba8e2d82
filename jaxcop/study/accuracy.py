"""What any two models both have: tomorrow's risk and dependence, and a log score on fresh days.

The truth's forecast is that of the true model at its true parameters, after the same panel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from jaxcop.inference.job import stream
from jaxcop.model.history import uniform_days
from jaxcop.model.simulation import true_parts
from jaxcop.risk.measures import var_and_cvar
from jaxcop.risk.simulator import Simulator, key_pairs, signs
from jaxcop.study.design import Design
from jaxcop.study.panels import Replicate

_LEVELS = 0.01, 0.05
_TAIL = 0.05
_FRESH_DAYS = 250
# Every model's scenarios come in the same lots, so that like models share their random numbers.
_LOTS, _PATHS = 25, 2000
# A filter may draw latent variables, and one such history forecasts worse than a mixture.
_HISTORIES = 5


class _Tomorrow(NamedTuple):
    figures: dict[str, float]
    correlations: np.ndarray
    """Those of the pairs' normal scores."""


def _tomorrow(histories: Sequence[Simulator], seed: int) -> _Tomorrow:
    """The figures of an equal mixture of one model's states."""
    model = histories[0]
    shares = np.split(np.asarray(key_pairs(stream(seed, "study forecast"), _LOTS)), len(histories))
    draws = np.arange(len(shares[0])) * model.draws // len(shares[0])
    each = list(zip(histories, shares, strict=True))
    scores = np.concatenate(
        [lot[0] for one, keys in each for lot in one.scores(keys[:, 0], draws, _PATHS, 1)]
    )
    scores = scores * signs(model.copula.names, model.flip)
    series = scores.shape[1]
    correlations = np.corrcoef(scores.T)[np.triu_indices(series, 1)]
    figures = {"correlation": correlations.mean()}
    for name, side in (("lower_tail", scores), ("upper_tail", -scores)):
        count = (side < special.ndtri(_TAIL)).sum(1)
        figures[name] = (count * (count - 1)).sum() / ((series - 1) * count.sum())
    if model.margins is not None:
        returns = np.concatenate(
            [run[:, 0] for one, keys in each for run in one.runs(keys, draws, _PATHS, 1)]
        )
        losses = -np.expm1(returns).mean(1)
        for level in _LEVELS:
            var, cvar = var_and_cvar(losses, level)
            figures |= {f"var_{level}": var, f"cvar_{level}": cvar}
    return _Tomorrow(figures, correlations)


def _advanced(
    histories: Sequence[Simulator], values: np.ndarray, day: int, seed: int
) -> tuple[list[Simulator], float]:
    """One model's states after some days from row `day` on, and their mixture's mean log score.

    They share their margins. If the copula's filter turns out to draw nothing, one is kept.
    """
    model = histories[0]
    none = np.zeros((len(values), 0, values.shape[1]))
    if model.margins is None:
        margins, filtered = None, uniform_days(values)
    else:
        margins, filtered = model.margins.advance(stream(seed, "margins filter"), values, day, none)
    scores = filtered.scores * signs(model.copula.names, model.flip)
    later: list[Simulator] = []
    by_day: list[np.ndarray] = []
    for number, one in enumerate(histories):
        copula, own = one.copula.advance(stream(seed, f"copula filter {number}"), scores, day, none)
        if number == 1 and np.array_equal(own, by_day[0]):
            break
        later.append(replace(one, margins=margins, copula=copula))
        by_day.append(own)
    mixed = special.logsumexp(by_day, 0) - np.log(len(by_day))
    return later, float(np.mean(mixed + filtered.log_density.sum(1)))


@dataclass(frozen=True)
class Benchmark:
    """The truth's forecast after one panel, and days that follow that panel."""

    tomorrow: _Tomorrow
    fresh: np.ndarray
    log_score: float
    """NaN if the truth has no full density."""
    day: int
    seed: int

    @classmethod
    def of(cls, design: Design, replicate: Replicate, seed: int) -> Self:
        """That of a replication, from the seed of its data."""
        margins, copula, _ = true_parts(design.model, design.names, replicate.size)
        start = Simulator(margins, copula, design.model.flip)
        panel = replicate.frame.to_numpy()
        truth = _advanced([start] * _HISTORIES, panel, 0, seed)[0]
        # A history of its own gives the fresh days, so that the forecast knows no hidden state.
        hidden = _advanced([start], panel, 0, seed ^ 1)[0] if len(truth) > 1 else truth
        fresh = hidden[0].run(key_pairs(stream(seed, "fresh days"))[0], 0, 1, _FRESH_DAYS)[0]
        day = len(replicate.frame)
        score = np.nan if copula.composite else _advanced(truth, fresh, day, seed)[1]
        return cls(_tomorrow(truth, seed), fresh, score, day, seed)

    def compared(self, fitted: Simulator) -> Sequence[tuple[str, float, float]]:
        """Each measure's name, the truth's value and the fitted model's."""
        true, own = self.tomorrow, _tomorrow([fitted], self.seed)
        rows = [(name, true.figures[name], value) for name, value in own.figures.items()]
        distance = np.sqrt(np.mean((own.correlations - true.correlations) ** 2))
        rows.append(("correlation_distance", 0.0, distance))
        if not fitted.copula.composite:
            score = _advanced([fitted], self.fresh, self.day, self.seed)[1]
            rows.append(("log_score", self.log_score, score))
        return rows
