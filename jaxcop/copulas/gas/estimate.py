"""Sample a GAS copula's posterior, and turn the chains into a fit."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import linalg

from jaxcop import estimates, tables
from jaxcop.bounded import Bounded
from jaxcop.copulas.base import days_seen, information_criteria
from jaxcop.copulas.gas import extra, gibbs, start
from jaxcop.copulas.gas.fitted import GasFit
from jaxcop.copulas.gas.posterior import Data, Posterior, mixing_scale, slices, stretch
from jaxcop.copulas.gas.spec import GasFactor
from jaxcop.copulas.gas.structure import Structure
from jaxcop.errors import listed
from jaxcop.estimates import Estimates
from jaxcop.job import Job
from jaxcop_kernels import backend, gas_likelihood
from jaxcop_kernels.compilation import jit
from jaxcop_samplers import hmc, jumps, nuts, runner

# Warm-up and draws a chain, by the fewest cells. A small panel has a less normal posterior and
# cheap draws; in a very large one a group's b can have two modes that chains seldom cross between.
_LENGTHS = {
    nuts.Nuts: {0: (300, 700), 40_000: (150, 300), 200_000: (150, 600)},
    hmc.Hmc: {0: (300, 700), 40_000: (150, 300), 200_000: (150, 400)},
}
_EXTRA_DRAWS = 500  # the fewest with extra factors, for their ridges
_GIBBS_LENGTH = 1000, 2000
# nu and gamma move slowly, and a short warm-up underrates their variance: overshoot it a little.
_MARGINAL = 1.3
# A mode of gamma within this much log posterior of the best one may matter.
_CLOSE_RIVAL = 3.0
# Chains start this many guessed standard deviations apart, so that R-hat has something to detect.
_DISPERSION = 1.0
_prepare = jit(gas_likelihood.prepare, static_argnums=(2, 4))


def _identify_sign(f_c: Bounded, by_entry: np.ndarray, among: Any = True) -> tuple[Bounded, int]:
    """Settle the factor's sign; also say whether the first estimate must be turned over.

    The likelihood is the same at (f, z) and (-f, -z). The paper keeps the first series' f_c
    positive, which cuts the posterior in two when that series hardly loads on the factor. Here it
    is the strongest series' instead. Fixed values or a prior that leans one way settle the sign themselves.
    """
    leaning = np.where(np.abs(f_c.middle) > f_c.spread / 3, f_c.middle, 0)
    told = among * np.where(f_c.is_free, leaning, f_c.fixed)
    if told.any():
        return f_c, 1 if told @ by_entry >= 0 else -1
    return f_c.positive_at(int(np.argmax(np.where(f_c.is_free & among, by_entry, -np.inf)))), 1


def _identify_sectors(h_c: Bounded, guess: np.ndarray, sectors: Any) -> tuple[Bounded, np.ndarray]:
    """Settle each group's factor's sign in the same way, and turn the first estimate to agree."""
    home = np.zeros(len(guess), int)
    home[sectors.owner[sectors.owner >= 0]] = sectors.group[sectors.owner >= 0]
    for group in np.unique(home):
        h_c, sign = _identify_sign(h_c, guess, home == group)
        guess = np.where(home == group, sign * guess, guess)
    return h_c, guess


def _scatter(
    data: Data, guess: start.Guess, job: Job
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each chain's unconstrained start, and the guessed scale of each coordinate."""
    rng, chains = job.rng("copula"), job.inference.chains
    centre, scale = {}, {}
    for name, parameter in data.parameters.items():
        value = guess.value[name]
        centre[name] = parameter.unconstrain(value)
        scale[name] = np.minimum(guess.sd[name][parameter.is_free] / parameter.slope(value), 1)
    for name in guess.sd.keys() & {"factor", "log_mixing", "shocks"}:
        centre[name], scale[name] = guess.value[name], guess.sd[name]
    noise = {name: rng.standard_normal((chains, *centre[name].shape)) for name in sorted(centre)}
    return {name: centre[name] + _DISPERSION * scale[name] * noise[name] for name in centre}, scale


def _blocks(data: Data) -> np.ndarray:
    """The coordinates of each group's free nu and gamma, which are correlated."""
    where, groups = slices(data), data.panel.member.shape[1]
    index = np.full((groups, 2), where["mixing"].stop)
    for column, name in enumerate(("nu", "gamma")):
        if name in data.parameters:
            index[list(data.parameters[name].free), column] = np.arange(
                where[name].start, where[name].stop
            )
    return index


def _jumps(data: Data, guess: start.Guess, chains: int) -> jumps.Jumps | None:
    """Moves between a fast and a slow mode of b, for the groups that may have both."""
    if guess.persistences is None or np.isnan(guess.persistences).all():
        return None
    low, high = data.parameters["b"].unconstrain(guess.persistences)
    twin = np.flatnonzero(~np.isnan(low))
    return jumps.candidates(slices(data)["b"].start + twin, low[twin], high[twin], chains)


def _ridges(data: Data, value: dict[str, np.ndarray]) -> tuple[np.ndarray, ...] | None:
    """The ridges in `h_c` and `w`, from the information at the starting `value`."""
    if data.sectors is None or "w" not in value or len(value["w"]) > extra.MOST_LOADINGS:
        return None
    h_c, w = data.parameters["h_c"], data.parameters["w"]
    at: Any = data.expand(value)
    found = extra.information(at.sectors.f_c, at.w, np.asarray(data.panel.group))
    found *= np.asarray(data.panel.seen).sum(0).mean()
    series = len(data.owner)
    found[series:, series:] += (
        data.anchors.T @ data.anchors + np.eye(len(w.low)) / min(w.spread.min(), 0.3) ** 2
    )
    owned = (data.sectors.owner[:, None] == h_c.free) * h_c.slope(value["h_c"])
    chain = linalg.block_diag(owned, np.diag(w.slope(value["w"])))
    where = slices(data)
    moved, size = np.r_[where["h_c"], where["w"]], where["factor"].start
    left, right = extra.ridges(chain.T @ found @ chain + np.eye(len(moved)))
    middle = np.r_[h_c.unconstrain(value["h_c"]), w.unconstrain(value["w"])]
    placed = np.eye(size)[:, moved]
    return placed @ middle, placed @ left, right @ placed.T


def _run_hamiltonian(data: Data, guess: start.Guess, job: Job) -> tuple[runner.Chains, runner.Plan]:
    points, scale = _scatter(data, guess, job)
    data = data._replace(centre=data.parameters["f_c"].unconstrain(guess.value["f_c"]))
    data = data._replace(ridges=_ridges(data, guess.value))
    points["f_c"] = points["f_c"] - data.centre
    for name in data.parameters:
        amount = stretch(name, guess.value, data)
        points[name], scale[name] = points[name] / amount, scale[name] / amount
    if data.table is not None:
        unit = mixing_scale(guess.value["nu"])
        points["mixing"], scale["mixing"] = points["log_mixing"] / unit, scale["log_mixing"] / unit
    order = [name for name in slices(data) if name in points]
    position = np.concatenate([points[name].reshape(job.inference.chains, -1) for name in order], 1)
    scales = np.concatenate([scale[name].ravel() for name in order])
    state = nuts.initial(position, scales, _blocks(data), step_size=2 * len(scales) ** -0.25)
    state = state._replace(jumps=_jumps(data, guess, job.inference.chains))
    kind = hmc.Hmc if job.inference.method == "hmc" else nuts.Nuts
    sampler = kind(
        Posterior(), job.inference.target_acceptance, stages=2, max_depth=6, marginal=_MARGINAL
    )
    lengths = _LENGTHS[kind]
    warmup, draws = lengths[max(cells for cells in lengths if cells <= data.panel.seen.size)]
    plan = job.plan(warmup, max(draws, _EXTRA_DRAWS) if "w" in data.parameters else draws)
    return job.sample("copula", sampler, state, data, plan), plan


def _run_gibbs(data: Data, guess: start.Guess, job: Job) -> tuple[runner.Chains, runner.Plan]:
    plan = job.plan(*_GIBBS_LENGTH, chunk=50)
    return job.sample(
        "copula", gibbs.Gibbs(), gibbs.initial(data, *_scatter(data, guess, job)), data, plan
    ), plan


def _criteria(
    data: Data, draws: dict[str, np.ndarray], kept: dict[str, np.ndarray], latent: Any, days: int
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
            f"The loading of {listed(np.array(fit.names)[often])} reached its limit of 0.998 in size "
            "on some day. Look for a near-duplicate series or an error in the data."
        )
    return fit.with_arrays(state=last)


def _doubts(
    structure: Structure, guess: start.Guess, draws: dict[str, np.ndarray], data: Data
) -> list[str]:
    """Modes that no chain visited, and draws that press against the limits of the model."""
    found = []
    if "gamma" in draws:
        one_sign = (draws["gamma"] > 0).all((0, 1)) | (draws["gamma"] < 0).all((0, 1))
        if (missed := one_sign & (guess.rivals < _CLOSE_RIVAL)).any():
            found.append(
                f"gamma fits about as well with the opposite sign in {listed(np.array(structure.axes['gamma'].labels)[missed])}, "
                "and no chain went there. It may be standing in for a factor of the group's own: "
                "do not read it as skewness."
            )
    for name in draws.keys() & {"gamma", "f_c"}:
        parameter, size = data.parameters[name], np.abs(draws[name]).mean((0, 1))
        if (
            pressed := parameter.is_free
            & (size > 0.97 * np.maximum(-parameter.low, parameter.high))
        ).any():
            labels = listed(np.array(structure.axes[name].labels)[pressed])
            found.append(
                f"copula.{name} is pressed against the end of its prior or range for {labels}."
            )
    return sorted(found)


def estimate(
    spec: GasFactor, scores: np.ndarray, names: Sequence[str], job: Job
) -> tuple[GasFit, Estimates]:
    """Start from a cheap estimate, sample, and check the chains."""
    structure = Structure(spec, names)
    table = None if spec.family == "gaussian" else tables.table(spec.family)
    loading, factor, variance, *second = (
        start.static_sectors(scores, structure.group, spec.extra_factors)
        if structure.sectors
        else start.static_gaussian(scores)
    )
    parameters = structure.parameters()
    parameters["f_c"], sign = _identify_sign(
        parameters["f_c"], np.bincount(structure.owner, loading)
    )
    gaps = not spec.extra_factors or bool((np.isnan(scores).any(1) > np.isnan(scores).all(1)).any())
    with backend.using(backend.sampler_form()):  # it cuts the days into the blocks of that form
        panel = jax.device_get(_prepare(scores, structure.group, structure.groups, table, gaps))
    static = {"f_c": start.state_of(sign * loading, structure.owner), "factor": sign * factor}
    if structure.sectors:
        own = start.state_of(second[0], structure.sectors.owner)
        parameters["h_c"], static["h_c"] = _identify_sectors(
            parameters["h_c"], own, structure.sectors
        )
    data = Data(
        panel, table, parameters, structure.owner, structure.home, sectors=structure.sectors
    )
    if spec.extra_factors:
        data, static["w"] = (
            data._replace(anchors=extra.anchors(second[1], loading)),
            second[1].ravel(),
        )
    guess = start.guess(data, static, variance, job.rng("start"), job.previous.get("copula", {}))
    with job.timed("copula_sampling"):
        chains, plan = (_run_gibbs if job.inference.method == "gibbs" else _run_hamiltonian)(
            data, guess, job
        )

    draws, report = estimates.from_chains(
        parameters, structure.axes, chains.draws, chains.stats, job
    )
    job.warn(*_doubts(structure, guess, draws, data))

    rows = plan.thinned(job.inference.chains)
    kept = {name: np.concatenate(value[:, rows]) for name, value in draws.items()}
    latent = {name: np.concatenate(value) for name, value in chains.latent.items()}
    fit = GasFit.before_data(structure, names, kept)
    arrays = {name: latent[name] for name in latent.keys() - {"shocks"}} | {
        "criteria": _criteria(data, draws, kept, latent, days_seen(scores))
    }
    if guess.persistences is not None:
        arrays["persistences"] = guess.persistences
    return _finish(fit.with_arrays(scores=scores, **arrays), job), report
