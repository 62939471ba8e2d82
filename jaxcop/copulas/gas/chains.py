"""Setting up and running a GAS copula's chains, from a starting point."""

import numpy as np
from jaxtyping import PyTree
from scipy import linalg

from jaxcop.copulas.gas import extra, gibbs, start
from jaxcop.copulas.gas.posterior import Data, Posterior, mixing_scale, slices, stretch
from jaxcop.inference.job import Job
from jaxcop_samplers.chains import runner
from jaxcop_samplers.mcmc import hmc, jumps, nuts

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
# Chains start this many guessed standard deviations apart, so that R-hat has something to detect.
_DISPERSION = 1.0


def _scatter(
    data: Data, guess: start.Guess, job: Job
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each chain's unconstrained start, and the guessed scale of each coordinate."""
    rng = job.rng("copula")
    chains = job.inference.chains
    centre = {}
    scale = {}
    for name, parameter in data.parameters.items():
        value = guess.value[name]
        centre[name] = parameter.unconstrain(value)
        scale[name] = np.minimum(guess.sd[name][parameter.is_free] / parameter.slope(value), 1)
    for name in guess.sd.keys() & {"factor", "log_mixing", "shocks"}:
        centre[name] = guess.value[name]
        scale[name] = guess.sd[name]
    noise = {name: rng.standard_normal((chains, *centre[name].shape)) for name in sorted(centre)}
    return {name: centre[name] + _DISPERSION * scale[name] * noise[name] for name in centre}, scale


def _blocks(data: Data) -> np.ndarray:
    """The coordinates of each group's free nu and gamma, which are correlated."""
    where = slices(data)
    groups = data.panel.member.shape[1]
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
    h_c = data.parameters["h_c"]
    w = data.parameters["w"]
    at: PyTree = data.expand(value)
    found = extra.information(at.sectors.f_c, at.w, np.asarray(data.panel.group))
    found *= np.asarray(data.panel.seen).sum(0).mean()
    series = len(data.owner)
    found[series:, series:] += (
        data.anchors.T @ data.anchors + np.eye(len(w.low)) / min(w.spread.min(), 0.3) ** 2
    )
    owned = (data.sectors.owner[:, None] == h_c.free) * h_c.slope(value["h_c"])
    chain = linalg.block_diag(owned, np.diag(w.slope(value["w"])))
    where = slices(data)
    moved = np.r_[where["h_c"], where["w"]]
    size = where["factor"].start
    left, right = extra.ridges(chain.T @ found @ chain + np.eye(len(moved)))
    middle = np.r_[h_c.unconstrain(value["h_c"]), w.unconstrain(value["w"])]
    placed = np.eye(size)[:, moved]
    return placed @ middle, placed @ left, right @ placed.T


def run_hamiltonian(data: Data, guess: start.Guess, job: Job) -> tuple[runner.Chains, runner.Plan]:
    points, scale = _scatter(data, guess, job)
    data = data._replace(centre=data.parameters["f_c"].unconstrain(guess.value["f_c"]))
    data = data._replace(ridges=_ridges(data, guess.value))
    points["f_c"] = points["f_c"] - data.centre
    for name in data.parameters:
        amount = stretch(name, guess.value, data)
        points[name] = points[name] / amount
        scale[name] = scale[name] / amount
    if data.table is not None:
        unit = mixing_scale(guess.value["nu"])
        points["mixing"] = points["log_mixing"] / unit
        scale["mixing"] = scale["log_mixing"] / unit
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


def run_gibbs(data: Data, guess: start.Guess, job: Job) -> tuple[runner.Chains, runner.Plan]:
    plan = job.plan(*_GIBBS_LENGTH, chunk=50)
    return job.sample(
        "copula", gibbs.Gibbs(), gibbs.initial(data, *_scatter(data, guess, job)), data, plan
    ), plan
