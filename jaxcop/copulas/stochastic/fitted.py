"""A fitted stochastic copula: filtering, simulation and paths, over the posterior draws that were
kept.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxcop.copulas import families
from jaxcop.copulas.factor import FactorFit
from jaxcop.copulas.fitted import DailyCopula, days_within
from jaxcop.copulas.stochastic import filters
from jaxcop.copulas.stochastic.likelihood import CRITERIA
from jaxcop.copulas.stochastic.settings import SHAPES, Stochastic
from jaxcop.copulas.stochastic.structure import FactorModel, Structure, Values
from jaxcop.inference.component import Arrays, evenly, pending, rows
from jaxcop_kernels.copulas import rosenblatt
from jaxcop_kernels.copulas.stochastic import model as stochastic
from jaxcop_kernels.copulas.stochastic.filtered import Filtered
from jaxcop_kernels.copulas.stochastic.loadings import Blocks, Design
from jaxcop_kernels.distributions.tabulated import CURVE_BYTES, Table
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers import execution

# New days are filtered this many a call, so that any number of them share a program.
_DAYS_A_CALL = 32
_next_loadings = jit(stochastic.next_loadings, static_argnames=("design", "paths"))


def _expand(values: Values, table: Table | None, model: FactorModel) -> stochastic.Parameters:
    return model.expand(table, values)


def _next_scores(
    model: tuple[stochastic.Parameters, Array, Design],
    key: Array,
    draw: Array,
    filtered: Filtered,
    paths: int,
) -> Array:
    parameters, group, design = model
    own, now = rows((parameters, filtered), draw)
    return stochastic.simulate(key, own, now, 0 * own.beta, group, design, paths, 1)[0]


def _conditionals(
    key: Array,
    filtered: Filtered,
    covariates: Array,
    scores: Array,
    parameters: stochastic.Parameters,
    group: Array,
    model: FactorModel,
    particles: int,
) -> rosenblatt.Conditionals:
    """One draw's on one day, with a draw of the loadings from its filter for each particle."""
    keys = jax.random.split(key)
    paths = particles if model.dynamic else 1
    design = model.design
    loadings = stochastic.next_loadings(keys[0], design, parameters, filtered, covariates, paths)
    joint = isinstance(design, Blocks)
    return rosenblatt.factor(
        keys[1], loadings, scores, parameters.tails, group, particles, joint=joint
    )


class StochasticFit(FactorFit[Stochastic]):
    """Each kept draw has its parameters, its `paths` of scaled loadings, and a filter of tomorrow's
    states.

    Paths are smoothed over the training sample, and filtered over the days that updates add.
    """

    mu: Float[np.ndarray, "draws states"]
    covariates: Float[np.ndarray, "days covariates series"]
    phi: Float[np.ndarray, "draws states"] | None = None
    sigma2: Float[np.ndarray, "draws states"] | None = None
    beta: Float[np.ndarray, "draws coefficients"] | None = None
    nu: Float[np.ndarray, "draws groups"] | None = None
    gamma: Float[np.ndarray, "draws curves"] | None = None
    order: Float[np.ndarray, "draws groups"] | None = None
    concentration: Float[np.ndarray, "draws groups"] | None = None
    filtered: Filtered = pending()
    paths: Float[np.ndarray, "draws factors #days columns"] = pending()
    shift: Float[np.ndarray, "factors trained columns"] = pending()
    """What the kept paths' mean lacks of the mean over every sweep."""
    criteria_values: Float[np.ndarray, " criteria"] = pending()

    lasting = ("_model", "_expanded")
    simulated = True

    @classmethod
    def of(cls, structure: Structure, names: Sequence[str], draws: Arrays) -> Self:
        """A fit of these draws of the parameters, with no days yet."""
        group = np.array(structure.model.group)
        none = np.zeros((1, 0, len(names)))
        fit = cls(structure.spec, tuple(names), group, draws["mu"], none).replace(**draws)
        shape = fit.draws, structure.model.design.factors, 0, len(np.unique(fit._columns()))
        return fit.replace(paths=np.zeros(shape, np.float16))

    @property
    def draws(self) -> int:
        """How many posterior draws were kept."""
        return len(self.mu)

    @cached_property
    def _model(self) -> FactorModel:
        return Structure(self.spec, self.names).model

    @cached_property
    def _expanded(self) -> stochastic.Parameters:
        table = families.table(self.spec.family)
        size = CURVE_BYTES * len(self._model.home)
        return execution.mapped(
            _expand, (self.parameter_draws(),), table, bytes_each=size, model=self._model
        )

    def _columns(self) -> np.ndarray:
        """Each series' column in the stored loadings."""
        design = self._model.design
        return np.array(design.block) if isinstance(design, Blocks) else np.arange(design.series)

    def _filtered(
        self,
        key: Array,
        streams: np.ndarray,
        scores: np.ndarray,
        covariates: np.ndarray,
        day: int,
        by_day: bool = False,
    ) -> Iterator[tuple[Filtered, filters.Passed]]:
        """For each stretch of the days from row `day` on: every draw's filter after it, and what
        its days gave. Draws with equal `streams` share their random numbers.
        """
        filtered = self.filtered
        size = 100 * sum(part[0].nbytes for part in filtered) * self._model.design.factors
        for first in range(0, len(scores), _DAYS_A_CALL):
            count = min(_DAYS_A_CALL, len(scores) - first)
            padded = np.minimum(np.arange(_DAYS_A_CALL), count - 1) + first
            days = filters.NewDays(
                scores[padded], covariates[day + padded], np.int32(day + first), np.int32(count)
            )
            filtered, passed = execution.mapped(
                filters.advance,
                (streams, self._expanded, filtered),
                key,
                days,
                bytes_each=size,
                tuned=True,
                model=self._model,
                by_day=by_day,
            )
            yield filtered, rows(passed, np.s_[:, :count])

    def _advanced(
        self, key: Array, scores: np.ndarray, day: int, known: np.ndarray, by_day: bool
    ) -> tuple[Self, np.ndarray, list[Filtered | None]]:
        """`advance` with all the `known` covariates, and each stretch's `before`."""
        columns = np.unique(self._columns(), return_index=True)[1]
        filtered = self.filtered
        paths = [self.paths]
        log_densities = [np.zeros(0)]
        before = []
        for after, passed in self._filtered(key, np.arange(self.draws), scores, known, day, by_day):
            filtered = after
            if self._model.dynamic or known.shape[1]:
                paths.append(passed.loadings[..., columns].swapaxes(1, 2).astype(self.paths.dtype))
            log_densities.append(np.logaddexp.reduce(passed.log_density))
            before.append(passed.before)
        fit = self.moved_on(filtered=filtered, paths=np.concatenate(paths, 2), covariates=known)
        return fit, np.concatenate(log_densities) - np.log(self.draws), before

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Each draw has its own filter.

        With no `covariates`, those stored for these days are used.
        """
        known = self.covariates if covariates is None else np.r_[self.covariates, covariates]
        return self._advanced(key, scores, day, known, by_day=False)[:2]

    @property
    def days_at_once(self) -> int:
        """A day's state is every draw's filter. With covariates, days go one at a time."""
        if self.spec.covariate_names:
            return 0
        return days_within(2 * sum(part.nbytes for part in self.filtered))

    def advance_by_day(
        self, key: Array, scores: np.ndarray, day: int
    ) -> tuple[Self, np.ndarray, DailyCopula]:
        """`advance`, with every draw's filter before each day."""
        none = np.zeros((day + len(scores), 0, len(self.names)))
        fit, log_scores, before = self._advanced(key, scores, day, none, by_day=True)
        states = jax.tree.map(lambda *parts: np.concatenate(parts, 1).swapaxes(0, 1), *before)
        simulate = Partial(_next_scores, (self._expanded, self.group, self._model.design))
        return fit, log_scores, DailyCopula(self.draws, states, simulate)

    def a_day_on(self, key: Array, day: int) -> Self:
        """The covariates keep their last values."""
        empty = np.full((1, len(self.names)), np.nan)
        return self.advance(key, empty, day, self.covariates[-1:])[0]

    def daily_log_likelihood(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """All draws share their random numbers, so that they differ by their parameters alone."""
        start = self.rewind(self.draws)
        stretches = start._filtered(key, np.zeros(self.draws, int), scores, self.covariates, 0)
        return np.concatenate([passed.log_density for _, passed in stretches], 1)

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        values = self.parameter_draws(evenly(self.draws, draws))
        start = filters.start(self._model, values, None, np.random.default_rng(0).standard_normal)
        return self.replace(**values, filtered=start, paths=self.paths[: len(values["mu"]), :, :0])

    def before_each(
        self, key: Array, scores: np.ndarray, days: Sequence[int], draws: int
    ) -> Iterator[Self]:
        """Each forgets the later covariates, since a forecast takes the last that it has."""
        for day, fit in zip(days, super().before_each(key, scores, days, draws), strict=True):
            yield fit.moved_on(covariates=self.covariates[:day])

    def criteria(self) -> dict[str, float]:
        """The likelihood with every latent variable integrated out, its Monte Carlo error, and what
        follows from it.
        """
        return dict(zip(CRITERIA, self.criteria_values.tolist(), strict=True))

    def simulate(self, key: AnyArray, draw: int, paths: int, days: int) -> AnyArray:
        """Future normal scores under one posterior draw, with the covariates held at their last
        values.
        """
        return self.simulate_draws(key[None], np.array([draw]), paths, days)[0]

    def simulate_draws(self, keys: AnyArray, draws: np.ndarray, paths: int, days: int) -> AnyArray:
        """`simulate` for many draws, as one program."""
        return self._simulated(keys, draws, self.covariates[-1], paths, days)

    def sample_covariates(self) -> np.ndarray:
        """They are stored with the fit."""
        return self.covariates

    def simulate_sample(self, keys: np.ndarray, draws: np.ndarray, days: int) -> AnyArray:
        """The covariates go through the sample's values again."""
        return self._simulated(keys, draws, self.covariates[:days], 1, days)

    def _simulated(
        self, keys: AnyArray, draws: np.ndarray, covariates: np.ndarray, paths: int, days: int
    ) -> AnyArray:
        return execution.mapped(
            stochastic.simulate,
            (keys, *rows((self._expanded, self.filtered), draws)),
            covariates,
            self.group,
            bytes_each=paths * self.path_bytes(days),
            stay=True,
            design=self._model.design,
            paths=paths,
            days=days,
        )

    def tomorrow(self, key: Array, draw: int, paths: int) -> tuple[Array, stochastic.Tails | None]:
        """Each path's loadings are drawn from the filter."""
        parameters = rows(self._expanded, draw)
        now = rows(self.filtered, draw), self.covariates[-1]
        loadings = _next_loadings(key, self._model.design, parameters, *now, paths=paths)
        return loadings, parameters.tails

    def conditionals(
        self, key: Array, scores: np.ndarray, keys: np.ndarray, particles: int
    ) -> rosenblatt.Conditionals:
        """From every draw's filter before each day."""
        factors = self._model.design.factors + self.covariates.shape[1]
        size = rosenblatt.device_bytes(factors, particles, len(self.names))

        def of_draw(draw: int, days: slice, before: Filtered | None) -> rosenblatt.Conditionals:
            return execution.mapped(
                _conditionals,
                (keys[draw, days], rows(before, draw), self.covariates[days], scores[days]),
                rows(self._expanded, draw),
                self.group,
                bytes_each=size,
                model=self._model,
                particles=particles,
            )

        stretches = self._filtered(key, np.arange(self.draws), scores, self.covariates, 0, True)
        parts = []
        for number, (_, passed) in enumerate(stretches):
            days = slice(number * _DAYS_A_CALL, (number + 1) * _DAYS_A_CALL)
            by_draw = [of_draw(draw, days, passed.before) for draw in range(self.draws)]
            parts.append(jax.tree.map(lambda *each: np.stack(each), *by_draw))
        return jax.tree.map(lambda *each: np.concatenate(each, 1), *parts)

    def loading_paths(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """The kept paths, shifted so that their mean is that of every sweep."""
        columns = self._columns()[series]
        days = len(self.covariates)
        shift = self.shift[..., columns]
        for stored in self.paths:
            paths = stored[..., columns].astype(float)
            paths[:, : shift.shape[1]] += shift
            # Rounding must not take them past 1.
            paths /= np.sqrt(np.maximum((paths**2).sum(0) / 0.9999, 1))
            yield np.broadcast_to(paths, (len(paths), days, len(series)))

    def shapes(self, series: np.ndarray) -> Arrays:
        """The family's shapes by (draw, series)."""
        where = {"gamma": np.array(self._model.owner)}
        return {
            name: getattr(self, name)[:, where.get(name, self.group)[series]]
            for name in SHAPES[self.spec.family]
        }
