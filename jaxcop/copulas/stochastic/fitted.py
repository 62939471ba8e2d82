"""A fitted stochastic copula: filtering, simulation and paths, over the posterior draws that were kept."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxcop.component import Arrays, evenly
from jaxcop.copulas import families
from jaxcop.copulas.base import days_seen, information_criteria
from jaxcop.copulas.factor import FactorFit
from jaxcop.copulas.stochastic.spec import SHAPES, Stochastic
from jaxcop.copulas.stochastic.structure import Form, Structure
from jaxcop_kernels import stochastic
from jaxcop_kernels.compilation import jit, tuned_jit
from jaxcop_kernels.loadings import FIRST_VARIANCE, Blocks, Design
from jaxcop_kernels.tabulated import CURVE_BYTES
from jaxcop_samplers.draws import at_once, each, lanes, rows, stacked

CRITERIA = ("log_likelihood", "mc_error", "parameters", "log_score", "aic", "bic")
# Particles in each system's cloud. A block's state is sharply observed, so it needs more.
_CLOUD, _BLOCK_CLOUD = 24, 256
_RUNS, _COPIES = 4, 6


def _expand(values: dict[str, Array], table: Any, form: Form) -> stochastic.Parameters:
    return form.expand(table, values)


def _day(
    form: Form, key: Array, parameters: Any, clouds: Array, today: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    def one(
        key: Array, parameters: stochastic.Parameters, cloud: Array
    ) -> tuple[Array, Array, Array]:
        return stochastic.filter_day(
            key, form.design, parameters, cloud, *today, jnp.array(form.group)
        )

    return lanes(one, jax.random.split(key, len(clouds)), parameters, clouds)


_filter_day = tuned_jit(_day, static_argnums=0)


def _log_likelihood(
    number: Array, clouds: Array, key: Array, parameters: Any, days: tuple[Array, Array], form: Form
) -> Array:
    """One run of the nested filter, whose outer particles are copies of one parameter value."""
    key = jax.random.fold_in(key, number)

    def step(clouds: Array, today: Any) -> tuple[Array, Array]:
        for_day, for_parents = jax.random.split(today[0])
        clouds, _, log_weights = _day(form, for_day, parameters, clouds, today[1])
        return clouds[
            jax.random.categorical(for_parents, log_weights, shape=(len(clouds),))
        ], logsumexp(log_weights)

    return (
        jax.lax.scan(step, clouds, (jax.random.split(key, len(days[0])), days))[1]
        - jnp.log(len(clouds))
    ).sum()


def _paths(key: Array, *model: Any, design: Design, paths: int, days: int) -> Array:
    parameters, cloud, covariates, group = model
    return stochastic.simulate(key, design, parameters, cloud, covariates, group, paths, days)


_simulate = jit(_paths, static_argnames=("design", "paths", "days"))
_next_loadings = jit(stochastic.next_loadings, static_argnames=("design", "paths"))


def cloud(
    form: Form, values: Arrays, last: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Each draw's (components, particles, systems) states on the day after `last`, or on the first day."""
    draws = len(values["mu"])
    mu, phi, sigma2 = (
        values.get(name, 0 * values["mu"]).reshape(draws, form.components, 1, -1)
        for name in ("mu", "phi", "sigma2")
    )
    count = (_BLOCK_CLOUD if isinstance(form.design, Blocks) else _CLOUD) if form.dynamic else 1
    mean, variance = (
        (mu, FIRST_VARIANCE * sigma2)
        if last is None
        else (mu + phi * (last[:, :, None] - mu), sigma2)
    )
    return mean + np.sqrt(variance) * rng.standard_normal(
        (draws, form.components, count, mu.shape[-1])
    )


class StochasticFit(FactorFit[Stochastic]):
    """Each kept draw has its parameters, its path of scaled `loadings`, and a `cloud` of tomorrow's states.

    Paths are smoothed over the training sample, and filtered over the days that updates add.
    """

    @classmethod
    def of(
        cls, structure: Structure, names: Sequence[str], values: Arrays, **rest: np.ndarray
    ) -> Self:
        """From draws of the parameters, and the `cloud`, `loadings`, `shift` and `covariates`."""
        return cls(structure.spec, names, values | rest | {"group": np.array(structure.form.group)})

    @property
    def draws(self) -> int:
        """How many posterior draws were kept."""
        return len(self.arrays["cloud"])

    @cached_property
    def _form(self) -> Form:
        return Structure(self.spec, self.names).form

    @property
    def _values(self) -> Arrays:
        return {name: self.arrays[name] for name in self.spec.parameters}

    @cached_property
    def _model(self) -> stochastic.Parameters:
        table = families.table(self.spec.family)
        size = CURVE_BYTES * len(self._form.home)
        return stacked(each(_expand, (self._values,), table, bytes_each=size, form=self._form))

    def _columns(self) -> np.ndarray:
        """Each series' column in the stored loadings."""
        design = self._form.design
        return np.array(design.block) if isinstance(design, Blocks) else np.arange(design.series)

    def advance(
        self, key: Array, scores: np.ndarray, day: int, covariates: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """Each draw filters its own cloud. With no `covariates`, those stored for these days are used."""
        known, clouds, model = (
            self.arrays["covariates"],
            self.arrays["cloud"],
            jax.device_put(self._model),
        )
        known = known if covariates is None else np.concatenate([known, covariates])
        stored, columns, steps = (
            self.arrays["loadings"],
            np.unique(self._columns(), return_index=True)[1],
            [],
        )
        for offset, today in enumerate(scores):
            clouds, scaled, log_weights = _filter_day(
                self._form,
                jax.random.fold_in(key, day + offset),
                model,
                clouds,
                (today, known[day + offset]),
            )
            steps.append(
                (
                    np.asarray(scaled)[..., columns].astype(stored.dtype),
                    float(logsumexp(log_weights)),
                )
            )
        scaled, log_densities = zip(*steps, strict=True)
        if self._form.dynamic or known.shape[1]:
            stored = np.concatenate([stored, np.stack(scaled, 2)], 2)
        fit = self.with_arrays(cloud=np.asarray(clouds), loadings=stored, covariates=known)
        fit.__dict__["_model"] = self._model
        return fit, np.array(log_densities) - np.log(self.draws)

    def _restarted(self, values: Arrays, seed: int) -> Self:
        start = cloud(self._form, values, None, np.random.default_rng(seed))
        return self.with_arrays(
            **values, cloud=start, loadings=self.arrays["loadings"][: len(start), :, :0]
        )

    def rewind(self, draws: int) -> Self:
        """The same estimates before the first day, thinned to at most `draws` draws."""
        kept = evenly(self.draws, draws)
        return self._restarted({name: value[kept] for name, value in self._values.items()}, 0)

    def with_criteria(self, key: Array, means: Arrays, scores: np.ndarray, count: int) -> Self:
        """Add the criteria at the posterior mean, from independent runs of the nested filter."""
        values = {name: np.tile(mean, (_COPIES, 1)) for name, mean in means.items()}
        model, days = self._restarted(values, 0)._model, (scores, self.arrays["covariates"])
        starts = [cloud(self._form, values, None, np.random.default_rng(n)) for n in range(_RUNS)]
        own = np.arange(_RUNS, dtype=np.uint32), np.stack(starts)
        size = 100 * starts[0].nbytes
        runs = list(each(_log_likelihood, own, key, model, days, bytes_each=size, form=self._form))
        value, error = np.mean(runs), np.std(runs, ddof=1) / np.sqrt(_RUNS)
        found = information_criteria(float(value), count, size := days_seen(scores))
        return self.with_arrays(
            criteria=np.array([value, error, count, value / size, found["aic"], found["bic"]])
        )

    def criteria(self) -> dict[str, float]:
        """The likelihood with every latent variable integrated out, its Monte Carlo error, and what follows from it."""
        return dict(zip(CRITERIA, self.arrays["criteria"].tolist(), strict=True))

    def simulate(self, key: Array, draw: int, paths: int, days: int) -> Array:
        """Future normal scores under one posterior draw, with the covariates held at their last values."""
        parameters = rows(self._model, draw)
        now = self.arrays["cloud"][draw], self.arrays["covariates"][-1], self.arrays["group"]
        return _simulate(key, parameters, *now, design=self._form.design, paths=paths, days=days)

    def simulate_draws(self, keys: np.ndarray, draws: np.ndarray, paths: int, days: int) -> Any:
        """`simulate` for many draws, as one program."""
        own = keys, rows(self._model, draws), self.arrays["cloud"][draws]
        shared = self.arrays["covariates"][-1], self.arrays["group"]
        return at_once(_paths, own, *shared, design=self._form.design, paths=paths, days=days)

    def tomorrow(self, key: Array, draw: int, paths: int) -> tuple[Any, stochastic.Tails | None]:
        """Each path's loadings come from the cloud."""
        parameters = rows(self._model, draw)
        now = self.arrays["cloud"][draw], self.arrays["covariates"][-1]
        return _next_loadings(
            key, self._form.design, parameters, *now, paths=paths
        ), parameters.tails

    def loading_paths(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """The kept paths, shifted so that their mean is that of every sweep."""
        columns, days = self._columns()[series], len(self.arrays["covariates"])
        shift = self.arrays["shift"][..., columns]
        for stored in self.arrays["loadings"]:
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
            name: self.arrays[name][:, where.get(name, self.arrays["group"])[series]]
            for name in SHAPES[self.spec.family]
        }
