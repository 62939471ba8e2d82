"""Sample a GAS copula's posterior, and turn the chains into a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxcop.copulas import families
from jaxcop.copulas.estimator import CopulaEstimator, Sample
from jaxcop.copulas.fitted import days_seen, information_criteria
from jaxcop.copulas.gas import chains as samplers
from jaxcop.copulas.gas import extra, start
from jaxcop.copulas.gas.example import example
from jaxcop.copulas.gas.fitted import GasFit
from jaxcop.copulas.gas.posterior import Data
from jaxcop.copulas.gas.settings import GasFactor
from jaxcop.copulas.gas.structure import Structure
from jaxcop.core import sizes
from jaxcop.core.errors import listed
from jaxcop.core.schema import Inference
from jaxcop.inference import estimates, stopping
from jaxcop.inference.estimates import Estimates
from jaxcop.inference.job import Job
from jaxcop.inference.parameters import Parameter
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import quick_jit

# A mode of gamma within this much log posterior of the best one may matter.
_CLOSE_RIVAL = 3.0
_prepare = quick_jit(likelihood.prepare, static_argnums=(2, 4))


def _identify_sign(
    f_c: Parameter, by_entry: np.ndarray, among: PyTree = True
) -> tuple[Parameter, int]:
    """Settle the factor's sign; also say whether the first estimate must be turned over.

    The likelihood is the same at (f, z) and (-f, -z). The paper keeps the first series' f_c
    positive, which cuts the posterior in two when that series hardly loads on the factor. Here it
    is the strongest series' instead. Fixed values or a prior that leans one way settle the sign
    themselves.
    """
    leaning = np.where(np.abs(f_c.middle) > f_c.spread / 3, f_c.middle, 0)
    told = among * np.where(f_c.is_free, leaning, f_c.fixed)
    if told.any():
        return f_c, 1 if told @ by_entry >= 0 else -1
    return f_c.positive_at(int(np.argmax(np.where(f_c.is_free & among, by_entry, -np.inf)))), 1


def _identify_sectors(
    h_c: Parameter, guess: np.ndarray, sectors: PyTree
) -> tuple[Parameter, np.ndarray]:
    """Settle each group's factor's sign in the same way, and turn the first estimate to agree."""
    home = np.zeros(len(guess), int)
    home[sectors.owner[sectors.owner >= 0]] = sectors.group[sectors.owner >= 0]
    for group in np.unique(home):
        h_c, sign = _identify_sign(h_c, guess, home == group)
        guess = np.where(home == group, sign * guess, guess)
    return h_c, guess


def _criteria(
    data: Data, draws: dict[str, np.ndarray], kept: dict[str, np.ndarray], latent: PyTree, days: int
) -> np.ndarray:
    """Appendix C: the latent variables vary over the kept draws, with parameters at their mean."""
    means = {name: draws[name].mean((0, 1)) + 0 * value for name, value in kept.items()}
    paths = latent["factor"], latent["log_mixing"], latent.get("shocks")
    at_mean = start.log_likelihoods(data, means, *paths).sum(1).mean()
    at_draws = start.log_likelihoods(data, kept, *paths).sum(1).mean()
    count = sum(len(parameter.free) for parameter in data.parameters.values())
    return np.array(
        [*information_criteria(at_mean, count, days).values(), 2 * at_mean - 4 * at_draws]
    )


def _finish(fit: GasFit, job: Job) -> GasFit:
    """Replay each draw to tomorrow's state, and say if the state's limit was ever reached."""
    last, limited = fit.ends()
    if (often := limited.mean(0) > 0.5).any():
        job.warn(
            f"The loading of {listed(np.array(fit.names)[often])} reached its limit of 0.998 in "
            "size on some day. Look for a near-duplicate series or an error in the data."
        )
    return fit.replace(state=last)


def _doubts(
    structure: Structure, guess: start.Guess, draws: dict[str, np.ndarray], data: Data
) -> list[str]:
    """Modes that no chain visited, and draws that press against the limits of the model."""
    found = []
    if "gamma" in draws:
        one_sign = (draws["gamma"] > 0).all((0, 1)) | (draws["gamma"] < 0).all((0, 1))
        if (missed := one_sign & (guess.rivals < _CLOSE_RIVAL)).any():
            found.append(
                "gamma fits about as well with the opposite sign in "
                f"{listed(np.array(structure.axes['gamma'].labels)[missed])}, and no chain went "
                "there. It may be standing in for a factor of the group's own: do not read it as "
                "skewness."
            )
    for name in draws.keys() & {"gamma", "f_c"}:
        parameter = data.parameters[name]
        size = np.abs(draws[name]).mean((0, 1))
        if (
            pressed := parameter.is_free
            & (size > 0.97 * np.maximum(-parameter.low, parameter.high))
        ).any():
            labels = listed(np.array(structure.axes[name].labels)[pressed])
            found.append(
                f"copula.{name} is pressed against the end of its prior or range for {labels}."
            )
    return sorted(found)


def _first_guess(
    structure: Structure, scores: np.ndarray, days: int, job: Job, climb: bool
) -> tuple[Data, start.Guess]:
    """The posterior's data, with the factors' signs settled by a static fit, and a starting
    point. Rows past `days` are padding.
    """
    spec = structure.spec
    sectors = structure.sectors
    table = families.table(spec.family)
    loading, factor, variance, *second = (
        start.static_sectors(scores, structure.group, spec.extra_factors)
        if sectors
        else start.static_gaussian(scores)
    )
    parameters = structure.parameters()
    by_entry = np.bincount(structure.owner, loading)
    parameters["f_c"], sign = _identify_sign(parameters["f_c"], by_entry)
    gaps = not spec.extra_factors or bool((np.isnan(scores).any(1) > np.isnan(scores).all(1)).any())
    with backend.using(backend.sampler_form()):  # it cuts the days into the blocks of that form
        panel = jax.device_get(_prepare(scores, structure.group, structure.groups, table, gaps))
    static = {"f_c": start.state_of(sign * loading, structure.owner), "factor": sign * factor}
    if sectors:
        own = start.state_of(second[0], sectors.owner)
        parameters["h_c"], static["h_c"] = _identify_sectors(parameters["h_c"], own, sectors)
    data = Data(panel, table, parameters, structure.owner, structure.home, sectors=sectors)
    data = data._replace(real=1.0 * (np.arange(len(scores)) < days)[:, None])
    if spec.extra_factors:
        data = data._replace(anchors=extra.anchors(second[1], loading))
        static["w"] = second[1].ravel()
    return data, start.guess(data, static, variance, job.rng("start"), climb)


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
        matrices = 5 * (count + len(names)) ** 2 * (0 < count <= extra.MOST_LOADINGS)
        return super().memory(days, names, inference) + 8.0 * (draws + matrices)

    def fit(self, sample: Sample, job: Job) -> tuple[GasFit, Estimates]:
        """Start from a cheap estimate, sample, and check the chains."""
        structure = Structure(self.spec, sample.names)
        days = len(sample.scores)
        method = job.inference.method
        plain = method == "gibbs"  # with no approximation, the start must be good
        scores = sample.scores if plain else sizes.padded(sample.scores, np.nan)
        data, guess = _first_guess(structure, scores, days, job, climb=plain)
        with job.timed("copula_sampling"):
            if method == "gibbs":
                chains = samplers.run_gibbs(data, guess, job)
            elif method == "variational":
                chains = samplers.run_variational(data, guess, job)
            else:
                chains = samplers.run_hamiltonian(data, guess, job)
        draws, report = estimates.from_chains(
            data.parameters, structure.axes, chains.draws, chains.stats, job, kept=chains.kept
        )
        job.warn(*_doubts(structure, guess, draws, data))
        kept = estimates.pooled(draws, chains.kept)
        latent = estimates.pooled(chains.latent)
        fit = GasFit.before_data(structure, sample.names, kept).replace(
            scores=sample.scores,
            factor=latent["factor"][:, :days],
            log_mixing=latent["log_mixing"][:, :days],
            sector=latent["sector"][:, :days] if "sector" in latent else None,
            criteria_values=_criteria(data, draws, kept, latent, days_seen(sample.scores)),
        )
        return _finish(fit, job), report

    def example(
        self, names: Sequence[str], given: Mapping[str, Any]
    ) -> tuple[GasFit, pd.DataFrame]:
        """The model at typical values, and those `given`."""
        return example(self.spec, names, given)
