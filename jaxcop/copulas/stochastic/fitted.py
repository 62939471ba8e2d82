"""A fitted stochastic copula: filtering, simulation and paths, over the posterior draws that were
kept.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float, PyTree

from jaxcop.copulas import families
from jaxcop.copulas.factor import FactorFit
from jaxcop.copulas.fitted import days_seen, information_criteria
from jaxcop.copulas.stochastic import filters
from jaxcop.copulas.stochastic.settings import SHAPES, Stochastic
from jaxcop.copulas.stochastic.structure import Form, Structure
from jaxcop.inference.component import Arrays, evenly, pending
from jaxcop_kernels.copulas.stochastic import model as stochastic
from jaxcop_kernels.copulas.stochastic.filtered import Filtered
from jaxcop_kernels.copulas.stochastic.loadings import Blocks, Design
from jaxcop_kernels.distributions.tabulated import CURVE_BYTES, Table
from jaxcop_kernels.numerics.compilation import jit, tuned_jit
from jaxcop_samplers.execution import lanes
from jaxcop_samplers.execution.draws import at_once, each, rows, stacked

CRITERIA = ("log_likelihood", "mc_error", "parameters", "log_score", "aic", "bic")


def _expand(values: dict[str, Array], table: Table | None, form: Form) -> stochastic.Parameters:
    return form.expand(table, values)


def _day(
    form: Form, keys: Array, parameters: PyTree, filtered: Filtered, today: tuple[Array, Array]
) -> tuple[Filtered, Array, Array]:
    def one(key: Array, parameters: PyTree, own: Filtered) -> tuple[Filtered, Array, Array]:
        group = jnp.array(form.group)
        return stochastic.filter_day(key, form.design, parameters, own, *today, group)

    return lanes(one, keys, parameters, filtered)


@partial(tuned_jit, static_argnums=0)
def _filter_day(
    form: Form, key: Array, shared: Array, *rest: PyTree
) -> tuple[Filtered, Array, Array]:
    """Each draw has its own random numbers, unless they are `shared`."""
    draws = len(rest[1][0])
    return _day(form, jax.random.split(key, draws)[jnp.arange(draws) * (1 - shared)], *rest)


def _paths(key: Array, *model: PyTree, design: Design, paths: int, days: int) -> Array:
    parameters, filtered, covariates, group = model
    return stochastic.simulate(key, design, parameters, filtered, covariates, group, paths, days)


_simulate = jit(_paths, static_argnames=("design", "paths", "days"))
_next_loadings = jit(stochastic.next_loadings, static_argnames=("design", "paths"))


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

    lasting = ("_form", "_model")
    simulated = True

    @classmethod
    def of(cls, structure: Structure, names: Sequence[str], values: Arrays, **rest: Any) -> Self:
        """From draws of the parameters, and the other fields."""
        group = np.array(structure.form.group)
        fields: PyTree = values | rest
        return cls(structure.spec, tuple(names), group, **fields)

    @property
    def draws(self) -> int:
        """How many posterior draws were kept."""
        return len(self.mu)

    @cached_property
    def _form(self) -> Form:
        return Structure(self.spec, self.names).form

    @cached_property
    def _model(self) -> stochastic.Parameters:
        table = families.table(self.spec.family)
        size = CURVE_BYTES * len(self._form.home)
        return stacked(
            each(_expand, (self.parameter_draws(),), table, bytes_each=size, form=self._form)
        )

    def _columns(self) -> np.ndarray:
        """Each series' column in the stored loadings."""
        design = self._form.design
        return np.array(design.block) if isinstance(design, Blocks) else np.arange(design.series)

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Each draw has its own filter.

        With no `covariates`, those stored for these days are used.
        """
        known = self.covariates if covariates is None else np.r_[self.covariates, covariates]
        filtered = self.filtered
        model = jax.device_put(self._model)
        columns = np.unique(self._columns(), return_index=True)[1]
        loadings = []
        log_densities = []
        for row, today in enumerate(scores, day):
            filtered, scaled, log_weights = _filter_day(
                self._form, jax.random.fold_in(key, row), 0, model, filtered, (today, known[row])
            )
            loadings.append(np.asarray(scaled)[..., columns].astype(self.paths.dtype))
            log_densities.append(float(logsumexp(log_weights)))
        paths = self.paths
        if self._form.dynamic or known.shape[1]:
            paths = np.concatenate([paths, np.stack(loadings, 2)], 2)
        fit = self.moved_on(filtered=jax.device_get(filtered), paths=paths, covariates=known)
        return fit, np.array(log_densities) - np.log(self.draws)

    def a_day_on(self, key: Array, day: int) -> Self:
        """The covariates keep their last values."""
        empty = np.full((1, len(self.names)), np.nan)
        return self.advance(key, empty, day, self.covariates[-1:])[0]

    def daily_log_likelihood(self, key: Array, scores: np.ndarray) -> np.ndarray:
        """All draws share their random numbers, so that they differ by their parameters alone."""
        filtered = self.rewind(self.draws).filtered
        model = jax.device_put(self._model)
        found = []
        for row, today in enumerate(zip(scores, self.covariates, strict=False)):
            own = jax.random.fold_in(key, row)
            filtered, _, by_draw = _filter_day(self._form, own, 1, model, filtered, today)
            found.append(np.asarray(by_draw))
        return np.stack(found, 1)

    def _restarted(self, values: Arrays) -> Self:
        start = filters.start(self._form, values, None, np.random.default_rng(0))
        loadings = self.paths[: len(values["mu"]), :, :0]
        return self.replace(**values, filtered=start, paths=loadings)

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        kept = evenly(self.draws, draws)
        return self._restarted(self.parameter_draws(kept))

    def before_each(
        self, key: Array, scores: np.ndarray, days: Sequence[int], draws: int
    ) -> Iterator[Self]:
        """Each forgets the later covariates, since a forecast takes the last that it has."""
        for day, fit in zip(days, super().before_each(key, scores, days, draws), strict=True):
            yield fit.moved_on(covariates=self.covariates[:day])

    def with_criteria(self, key: Array, means: Arrays, scores: np.ndarray, count: int) -> Self:
        """Add the criteria at the posterior mean, from independent runs of the nested filter."""
        at_mean = self._restarted({name: mean[None] for name, mean in means.items()})
        days = scores, self.covariates
        value, error = filters.log_likelihood(key, self._form, means, rows(at_mean._model, 0), days)
        found = information_criteria(value, count, size := days_seen(scores))
        return self.replace(
            criteria_values=np.array(
                [value, error, count, value / size, found["aic"], found["bic"]]
            )
        )

    def criteria(self) -> dict[str, float]:
        """The likelihood with every latent variable integrated out, its Monte Carlo error, and what
        follows from it.
        """
        return dict(zip(CRITERIA, self.criteria_values.tolist(), strict=True))

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> Array:
        """Future normal scores under one posterior draw, with the covariates held at their last
        values.
        """
        parameters = rows(self._model, draw)
        now = rows(self.filtered, draw), self.covariates[-1], self.group
        return _simulate(key, parameters, *now, design=self._form.design, paths=paths, days=days)

    def batches_on_cpu(self, days: int) -> bool:
        """A batch takes longer to compile than a hundred forecasts would save."""
        return False

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> PyTree:
        """`simulate` for many draws, as one program."""
        own = keys, rows(self._model, draws), rows(self.filtered, draws)
        shared = self.covariates[-1], self.group
        return at_once(_paths, own, *shared, design=self._form.design, paths=paths, days=days)

    def tomorrow(self, key: Array, draw: int, paths: int) -> tuple[PyTree, stochastic.Tails | None]:
        """Each path's loadings are drawn from the filter."""
        parameters = rows(self._model, draw)
        now = rows(self.filtered, draw), self.covariates[-1]
        return _next_loadings(
            key, self._form.design, parameters, *now, paths=paths
        ), parameters.tails

    def loading_paths(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """The kept paths, shifted so that their mean is that of every sweep."""
        columns = self._columns()[series]
        days = len(self.covariates)
        shift = self.shift[..., columns]
        for stored in self.paths:
            paths = stored[..., columns].astype(float)
            paths[:, : shift.shape[1]] += shift
            paths /= np.sqrt(
                np.maximum((paths**2).sum(0) / 0.9999, 1)
            )  # rounding must not take them past 1
            yield np.broadcast_to(paths, (len(paths), days, len(series)))

    def shapes(self, series: np.ndarray) -> Arrays:
        """The family's shapes by (draw, series)."""
        where = {"gamma": np.array(self._form.owner)}
        return {
            name: getattr(self, name)[:, where.get(name, self.group)[series]]
            for name in SHAPES[self.spec.family]
        }
