"""Sample a GAS copula's posterior, and turn the chains into a fit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.copulas import families
from jaxcop.copulas.estimator import CopulaEstimator, PureCopula, Sample
from jaxcop.copulas.fitted import days_seen, information_criteria
from jaxcop.copulas.gas import chains, extra, start
from jaxcop.copulas.gas.example import example
from jaxcop.copulas.gas.fitted import GasFit
from jaxcop.copulas.gas.posterior import Data, Point, Values
from jaxcop.copulas.gas.settings import GasFactor
from jaxcop.copulas.gas.structure import Structure
from jaxcop.core.errors import listed
from jaxcop.core.schema import Inference
from jaxcop.inference import estimates, stopping
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.executors import Executor
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Parameter
from jaxcop.inference.pure import Panel
from jaxcop.inference.truth import with_known_signs
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas.recursion import STATE_LIMIT
from jaxcop_kernels.distributions import tabulated
from jaxcop_samplers.execution import light

# A mode of gamma within this much log posterior of the best one may matter.
_CLOSE_MODE = 3.0
_SAMPLERS = {"gibbs": chains.by_gibbs, "variational": chains.by_variational}


class _Ending(NamedTuple):
    """A draw's state for tomorrow, and whether each series' state was at its limit on any day."""

    state: Float[Array, "*levels series"]
    limited: Bool[Array, " series"]


class _Result(NamedTuple):
    run: chains.Run
    parameters: dict[str, Parameter]
    opposite: Float[Array, " groups"]
    """See `start.Guess`."""
    endings: _Ending
    at_draws: Float[Array, "kept groups"]
    at_mean: Float[Array, "kept groups"]
    """The log-likelihoods of the kept latent variables, with the parameters at their mean."""


def _exact(values: Values, parameters: dict[str, Parameter]) -> Values:
    """Draws with the fixed entries free of any rounding to float32."""
    return {
        name: jnp.where(parameter.is_free, values[name], parameter.fixed)
        for name, parameter in parameters.items()
    }


@light
def _kept_points(
    thinned: Values, mean: Values, latent: Values, parameters: dict[str, Parameter]
) -> tuple[Point, Point, Array | None]:
    """The kept draws end to end, the same with the parameters at their mean, and any sectors'
    factors.
    """
    values, paths = jax.tree.map(
        lambda leaf: leaf.reshape(-1, *leaf.shape[2:]).astype(float), (thinned, latent)
    )
    points = Point(
        _exact(values, parameters), paths["factor"], paths["log_mixing"], paths.get("shocks")
    )
    means = {name: jnp.broadcast_to(mean[name], value.shape) for name, value in values.items()}
    return points, points._replace(values=_exact(means, parameters)), paths.get("sector")


def _ending(point: Point, sector: Array | None, scores: Panel, shared: Data) -> _Ending:
    parameters = shared.expand(point.values)
    curve = tabulated.curve(shared.table, parameters.nu, parameters.gamma) if shared.table else None
    group = shared.panel.group
    states = gas.states(
        parameters, curve, point.factor, point.log_mixing, scores.values, group, sector
    )
    limited = (jnp.abs(states) >= STATE_LIMIT).reshape(-1, len(group)).any(0)
    return _Ending(states[scores.days], limited)


class PureGas(PureCopula[_Result]):
    """Start from a cheap estimate, sample, and replay each kept draw to tomorrow's state."""

    def __init__(self, spec: GasFactor, names: Sequence[str], method: str | None) -> None:
        self._structure = Structure(spec, names)
        self._shared = Data.before_scores(self._structure, families.table(spec.family))
        self._sampler = _SAMPLERS.get(method or "", chains.by_hamiltonian)
        # With no approximation, the start must be good and the panel must have no padding.
        self._climb = method == "gibbs"
        self.pads = not self._climb

    def estimate(self, run: Executor, panel: Panel) -> _Result:
        """The likelihood on the grid and at the kept draws is one program."""
        shared = self._shared
        extra_factors = self._structure.spec.extra_factors
        data, guess, grid = start.search(run, panel, shared, extra_factors, self._climb)
        with run.timed("copula_sampling"):
            sampled = self._sampler(run, data, guess, grid)
        *_, latent, _, thinned, mean = sampled.chains
        kept, at_mean, sector = run.call(_kept_points, thinned, mean, latent, shared.parameters)
        size = start.BYTES_A_CELL * panel.values.size
        endings = run.map(_ending, (kept, sector), panel, shared, bytes_each=size)
        criteria = (start.heights(run, points, data) for points in (kept, at_mean))
        return _Result(sampled, data.parameters, guess.opposite, endings, *criteria)

    def draws(self, run: Executor, result: _Result) -> Values:
        """Those of the chains."""
        return _exact(result.run.chains.draws, result.parameters)

    def report(self, result: _Result, given: Sample, job: Job) -> tuple[GasFit, Estimates]:
        """The criteria are Appendix C's."""
        sampled, invalid = result.run
        if invalid is not None:
            _qualify_variational(invalid.mean(), job)
        draws, report = estimates.from_chains(
            result.parameters,
            self._structure.axes,
            sampled.draws,
            sampled.stats,
            job,
            kept=sampled.kept,
        )
        job.warn(*self._warnings(result, draws))
        if (often := result.endings.limited.mean(0) > 0.5).any():
            job.warn(
                f"The loading of {listed(np.array(given.names)[often])} reached its limit of 0.998 "
                "in size on some day. Look for a near-duplicate series or an error in the data."
            )
        at_mean, at_draws = (
            float(part.sum(1).mean()) for part in (result.at_mean, result.at_draws)
        )
        count = sum(len(parameter.free) for parameter in result.parameters.values())
        criteria = information_criteria(at_mean, count, days_seen(given.scores))
        paths = {
            name: path[:, : len(given.scores)]
            for name, path in estimates.pooled(sampled.latent).items()
            if name != "shocks"
        }
        fit = GasFit.before_data(
            self._structure, given.names, estimates.pooled(draws, sampled.kept)
        )
        return fit.replace(
            scores=given.scores,
            state=result.endings.state,
            criteria_values=np.array([*criteria.values(), 2 * at_mean - 4 * at_draws]),
            **paths,
        ), report

    def _warnings(self, result: _Result, draws: dict[str, np.ndarray]) -> list[str]:
        """Modes that no chain visited, and draws that press against the limits of the model."""

        def labels(name: str, chosen: np.ndarray | Array) -> str:
            return listed(np.array(self._structure.axes[name].labels)[chosen])

        warnings = []
        if "gamma" in draws:
            one_sign = (draws["gamma"] > 0).all((0, 1)) | (draws["gamma"] < 0).all((0, 1))
            if (missed := one_sign & (result.opposite < _CLOSE_MODE)).any():
                warnings.append(
                    "gamma fits about as well with the opposite sign in "
                    f"{labels('gamma', missed)}, and no chain went there. It may be standing in "
                    "for a factor of the group's own: do not read it as skewness."
                )
        for name in draws.keys() & {"gamma", "f_c"}:
            parameter = result.parameters[name]
            reach = 0.97 * np.maximum(-parameter.low, parameter.high)
            if (pressed := parameter.is_free & (np.abs(draws[name]).mean((0, 1)) > reach)).any():
                warnings.append(
                    f"copula.{name} is pressed against the end of its prior or range for "
                    f"{labels(name, pressed)}."
                )
        return sorted(warnings)


def _qualify_variational(failed: float, job: Job) -> None:
    job.note(
        "This fit is variational: its intervals and bands are approximate, and tend to be narrow."
    )
    if failed:
        job.warn(
            f"{failed:.0%} of the variational fit's last steps had a gradient that was not a "
            "number, so do not trust it. Use inference.method=hmc."
        )


class Estimator(CopulaEstimator[GasFactor]):
    """Hamiltonian Monte Carlo over the parameters and latent variables, or the paper's Gibbs
    scheme.
    """

    def check(self, names: Sequence[str]) -> None:
        """Refuse settings that do not fit these series, before anything is compiled."""
        Structure(self.spec, names).parameters()

    def memory(self, days: int, names: Sequence[str], inference: Inference) -> float:
        """Extra factors add their loadings' draws, and a few copies of their information matrix."""
        count = self.spec.extra_factors * len(names)
        draws = 8 * inference.chains * (inference.draws or stopping.ROUGHLY_MOST) * count
        matrices = 5 * (count + len(names)) ** 2 if 0 < count <= extra.MOST_LOADINGS else 0
        return super().memory(days, names, inference) + 8.0 * (draws + matrices)

    def pure(self, names: Sequence[str], inference: Inference) -> PureGas:
        """Every method is pure."""
        return PureGas(self.spec, names, inference.method)

    def priors(self, names: Sequence[str]) -> dict[str, Parameter]:
        """Those of a model whose loadings have known signs."""
        return with_known_signs(Structure(self.spec, names).parameters(), "f_c", "h_c", "w")

    def example(
        self, names: Sequence[str], given: Mapping[str, ArrayLike]
    ) -> tuple[GasFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
