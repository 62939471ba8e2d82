"""A cheap estimate that starts the chains, with a guess at every posterior standard deviation.

It has three steps: a static Gaussian fit; the mode of the static model of the right family, with
zeta integrated out; and a grid over each group's (a, b). On real data gamma often has a minor mode
of the opposite sign, far too deep for a chain to leave, so both signs are tried for every group.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree
from scipy.special import logit

from jaxcop.copulas import bifactor
from jaxcop.copulas.gas import extra
from jaxcop.copulas.gas.posterior import Data
from jaxcop_kernels.copulas.gas import likelihood, predictive
from jaxcop_kernels.numerics.compilation import quick_jit
from jaxcop_samplers.execution import draws

_LARGEST_LOADING = 0.97
_STEPS = 60
_PLAIN_NU = 8.0
_PERSISTENCE_GRID = (0.3, 0.5, 0.68, 0.8, 0.88, 0.94, 0.97, 0.985, 0.993)
_VARIABILITY_GRID = (0.1, 0.16, 0.25, 0.4, 0.6)  # a / sqrt(1 - b^2 + 2 FEEDBACK a)
# A state that is too high draws low scores, so a recursion forgets faster than its b says. Over 16
# groups of US stocks, this share of a best follows the posterior's ridge in a and b.
FEEDBACK = 0.2
# A second mode of b is looked for if the grid shows one within this much log density of the best.
_RIVAL_DEPTH = 12.0
Values = dict[str, np.ndarray]


class Guess(NamedTuple):
    """Values and rough standard deviations of the parameters, `factor` and `log_mixing`."""

    value: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    rivals: np.ndarray
    """For each group, how far the log posterior at the other sign of gamma lies below."""
    persistences: np.ndarray | None = None
    """(2, groups): b at a fast and at a slow mode, or NaN where there seems to be only one."""


def static_gaussian(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Loadings that sum to more than 0, and the factor's mean and variance on each day, by EM."""
    seen = ~np.isnan(scores)
    x = np.nan_to_num(scores)
    loading = x.T @ x[:, np.argmax(seen.sum(0))]
    for _ in range(20):
        loading = x.T @ (x @ loading)
        loading /= np.abs(loading).max() * 1.5 + 1e-300
    for _ in range(15):
        variance = 1 / (1 + seen @ (loading**2 / (1 - loading**2)))
        mean = variance * (x @ (loading / (1 - loading**2)))
        size = np.sqrt((mean**2 + variance) @ seen * (x**2).sum(0)) + 1e-300
        loading = np.clip(mean @ x / size, -_LARGEST_LOADING, _LARGEST_LOADING)
    sign = 1 if loading.sum() >= 0 else -1
    return sign * loading, sign * mean, variance


def _log_likelihood(
    values: dict[str, Array], factor: Array, log_mixing: Array, shocks: Array | None, data: Data
) -> Array:
    found = likelihood.by_group(
        data.expand(values), factor, log_mixing, data.panel, data.table, shocks
    )
    return found + (0 if shocks is None else (shocks**2).sum(0) / 2)


def log_likelihoods(
    data: Data,
    values: Values,
    factor: np.ndarray,
    log_mixing: np.ndarray,
    shocks: np.ndarray | None,
) -> np.ndarray:
    """The (rows, groups) log densities, given rows of values, z and zeta.

    `shocks` give one draw's estimate of a factor's integral.
    """
    own = jax.tree.map(lambda rows: rows.astype(float), (values, factor, log_mixing, shocks))
    size = 16 * data.panel.scores.nbytes
    return np.stack(list(draws.each(_log_likelihood, own, data, bytes_each=size)))


def _static(point: dict[str, Array], data: Data) -> tuple[Array, tuple[Array, ...]]:
    """Minus the static log posterior; each group's part, the values, and log zeta's mode and sd."""
    values = {}
    priors = {}
    panel = data.panel
    for name in point.keys() - {"factor"}:
        values[name], priors[name] = data.parameters[name].constrain(point[name])
    parameters = data.expand(values)
    table: PyTree = data.table
    x, each = likelihood.sloped_transform(parameters, panel, table)
    total = predictive.sums(
        x,
        parameters.f_c,
        panel.seen,
        panel.member,
        None if parameters.sectors is None else parameters.sectors.f_c,
    )
    shape = panel.count_.shape
    density = predictive.mixing_posterior(
        total, point["factor"][:, None], parameters.nu, parameters.gamma
    ).flattened()
    each += density.log_integral().reshape(shape).sum(0) + priors["nu"] + priors.get("gamma", 0)
    each += total.log_scale.sum(0)
    loss = (point["factor"] ** 2).sum() / 2 - each.sum() - priors["f_c"].sum()
    mode, sd = jax.lax.stop_gradient(density).mode()
    return loss, (each, values, mode.reshape(shape), sd.reshape(shape))  # type: ignore[return-value]


@quick_jit
def _climb(
    point: dict[str, Array], rates: dict[str, Array], data: Data
) -> tuple[dict[str, Array], tuple[Array, ...]]:
    """Adam, with steps of about `rates` that shrink to nothing."""
    adam = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS), b1=0.7, b2=0.9)

    def step(
        carry: tuple[PyTree, PyTree, PyTree], _: None
    ) -> tuple[tuple[PyTree, PyTree, PyTree], None]:
        gradient, found = jax.grad(_static, has_aux=True)(carry[0], data)
        change, state = adam.update(jax.tree.map(jnp.nan_to_num, gradient), carry[1])
        return (
            jax.tree.map(lambda x, rate, dx: x + rate * dx, carry[0], rates, change),
            state,
            found,
        ), None

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(_static, point, data)[1])
    point, _, found = jax.lax.scan(step, (point, adam.init(point), empty), length=_STEPS)[0]
    return point, found


def _shapes(data: Data, loadings: Values) -> Guess:
    """The static model's mode, at the better sign of each group's gamma."""
    parameters = data.parameters
    on_device = jax.device_put(data)
    # With groups' factors z is too vague for its mode to stand in for it, so the loadings stay put.
    step = 0.04 * (data.sectors is None)
    sizes = {"f_c": step, "h_c": step, "nu": 9.0, "gamma": 0.15, "factor": step}

    def climb(values: Values, moving_factor: bool) -> tuple[np.ndarray, Values, np.ndarray]:
        point = {"factor": values["factor"]}
        rates = {"factor": np.array(sizes["factor"] * moving_factor)}
        for name in values.keys() & parameters.keys():
            inside = parameters[name].inside(values[name])
            point[name] = parameters[name].unconstrain(inside)
            rates[name] = np.minimum(sizes[name] / parameters[name].slope(inside), 0.15)
        point, (each, found, mode, sd) = jax.device_get(_climb(point, rates, on_device))
        return (
            np.nan_to_num(each, nan=-np.inf),
            found | {"factor": point["factor"], "log_mixing": mode},
            sd,
        )

    first = loadings | {"nu": np.array(15.0), "gamma": np.array(-0.3)}
    height, values, sd = climb(first, True)
    if "gamma" not in parameters or not parameters["gamma"].free:
        return Guess(values, {"log_mixing": sd}, np.full(len(height), np.inf))
    other_height, other, _ = climb(values | {"gamma": -values["gamma"]}, False)
    better = other_height > height
    apart = np.abs(values["gamma"] - other["gamma"]) > 0.1 * np.sqrt(values["nu"])
    rivals = np.where(
        apart & (values["gamma"] * other["gamma"] < 0), np.abs(height - other_height), np.inf
    )
    if better.any():
        switch = {"f_c": better[data.home], "nu": better, "gamma": better}
        _, values, sd = climb(
            values
            | {name: np.where(pick, other[name], values[name]) for name, pick in switch.items()},
            True,
        )
    return Guess(values, {"log_mixing": sd}, rivals)


def _plain_shapes(data: Data, static: Values) -> Guess:
    """With no gamma there is one mode, and a rough start will do: it needs nothing compiled."""
    panel = data.panel
    nu = data.parameters["nu"].inside(np.array(_PLAIN_NU))
    loading = np.tanh(static["f_c"][data.owner] / 2)
    residuals = panel.seen * (panel.scores - np.outer(static["factor"], loading))
    count = nu + panel.count_
    log_mixing = np.log((nu + (residuals**2 / (1 - loading**2)) @ panel.member) / count)
    values = static | {"nu": nu, "log_mixing": log_mixing}
    return Guess(values, {"log_mixing": np.sqrt(2 / count)}, np.full(len(nu), np.inf))


def reaction(variability: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    """The a that gives loadings this variability."""
    feedback = FEEDBACK * variability**2
    return feedback + np.sqrt(feedback**2 + variability**2 * (1 - b**2))


def _dynamics(data: Data, static: Guess, rng: np.random.Generator) -> tuple[Values, np.ndarray]:
    """The best (a, b) of each group on a grid, given one draw of the latent variables; and any two
    modes.
    """
    a = data.parameters["a"]
    b = data.parameters["b"]
    mean = static.value["log_mixing"]
    log_mixing = mean + static.sd.get("log_mixing", 0) * rng.standard_normal(mean.shape)
    others = {
        name: static.value[name]
        for name in data.parameters.keys() - {"a", "b", "a_sector", "b_sector", "w"}
    }
    points = np.array(list(itertools.product(_PERSISTENCE_GRID, _VARIABILITY_GRID)))
    tried = {"b": b.inside(points[:, :1])}
    tried["a"] = a.inside(reaction(points[:, 1:], tried["b"]))
    others, *latent = jax.tree.map(
        lambda same: np.broadcast_to(same, (len(points), *same.shape)),
        (others, static.value["factor"], log_mixing),
    )
    heights = log_likelihoods(data, others | tried, latent[0], latent[1], None)
    # The grid is about even in logit b and in variability, so a point stands for this much area.
    heights = np.nan_to_num(heights, nan=-np.inf) + 1.5 * np.log(1.001 - tried["b"])
    best = {name: np.choose(np.argmax(heights, 0), tried[name]) for name in ("a", "b")}
    grid = np.array(_PERSISTENCE_GRID)
    profile = np.reshape(heights, (len(grid), len(_VARIABILITY_GRID), -1)).max(1)
    profile = profile - profile.max(0)
    fast, slow = (np.where(side[:, None], profile, -np.inf) for side in (grid < 0.9, grid > 0.96))
    modes = grid[[fast.argmax(0), slow.argmax(0)]]
    # Where the best fast and slow points are neighbours, they are the two flanks of one mode.
    twin = (np.minimum(fast.max(0), slow.max(0)) > -_RIVAL_DEPTH) & (
        np.diff(logit(modes), axis=0)[0] > 2
    )
    twin &= b.is_free & (b.low < modes[0]) & (modes[1] < b.high)
    return best, np.where(twin, modes, np.nan)


def static_sectors(scores: np.ndarray, group: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Like `static_gaussian`; then the loadings lambda on the groups' factors, and `w` on `count`
    extra ones.
    """
    matrix = bifactor.correlation(scores)
    found = bifactor.fit(matrix, group)
    shared = np.r_[0, 2 + group.max() + np.arange(count)]
    if count:
        found = bifactor.with_extra(matrix, found, group, count)
    left = np.sqrt(1 - (found[:, shared] ** 2).sum(1))
    # Turn the shared factors so that the first is the market, and the rest's `w` meet
    # `extra.anchors`.
    signs = np.copysign(1, np.linalg.svd(found[:, shared], full_matrices=False)[0][:, 0])
    found[:, shared] @= np.linalg.qr((signs / left @ found[:, shared])[:, None], "complete")[0]
    found *= np.copysign(1, found.sum(0))
    own = found[:, 1 : 2 + group.max()].sum(1) / left
    w = found[:, shared[1:]].T / left
    return found[:, 0], *bifactor.market_factor(found, scores), own, extra.upright(w)


def state_of(loading: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Each entry's mean state, over the series that use it."""
    return np.bincount(owner[owner >= 0], 2 * np.arctanh(loading[owner >= 0])) / np.bincount(
        owner[owner >= 0]
    )


def guess(
    data: Data, static: Values, variance: np.ndarray, rng: np.random.Generator, climb: bool = False
) -> Guess:
    """The starting point, from the `static` states and factor.

    The skew-t always climbs to the static model's mode, and the t only if asked.
    """
    parameters = data.parameters
    owner = data.owner
    count = np.asarray(data.panel.count_)
    seen = np.asarray(data.panel.seen).sum(0)
    static = static | {
        name: parameters[name].inside(static[name]) for name in static.keys() - {"factor"}
    }
    # The searches below go group by group, so they leave the extra factors out.
    w = {"w": static.pop("w")} if "w" in static else {}
    found = Guess(static | {"log_mixing": 0 * count}, {}, np.full(count.shape[1], np.inf))
    sd = {"factor": np.sqrt(variance)}
    cells = count.sum(0)
    days = len(count)
    if data.table is not None:
        found = (_shapes if climb or "gamma" in parameters else _plain_shapes)(data, static)
        nu = found.value["nu"]
        sd |= {"nu": 3 * nu / np.sqrt(days), "gamma": np.sqrt(nu / days) / 4}
    value = found.value | w
    memory = np.zeros(len(static["f_c"]))
    modes = None
    if "a" in parameters:
        best, modes = _dynamics(data, found, rng)
        value = value | best
        sd |= {
            "a": 3 * np.sqrt((1.001 - value["b"] ** 2) / cells),
            "b": 25 * (1.001 - value["b"]) / np.sqrt(cells),
        }
        memory = (value["a"] / (1.001 - value["b"]))[data.home]
    sd["f_c"] = 1.8 * (1 + np.abs(memory) / 4) / np.sqrt(np.bincount(owner, seen))
    if data.sectors is not None:
        sd["h_c"] = 2.5 / np.sqrt(np.bincount(data.sectors.owner + 1, seen)[1:] + 1)
    if w:
        sd["w"] = np.resize(1.2 / np.sqrt(seen + 10), len(w["w"]))
    if "a_sector" in parameters:
        for name, (typical, spread) in {
            "a_sector": (0.02, 0.005),
            "b_sector": (0.96, 0.01),
        }.items():
            value[name] = parameters[name].inside(np.array(typical))
            sd[name] = spread + 0 * parameters[name].low
        value["shocks"] = 0 * count
        sd["shocks"] = 1 + 0 * count
    for name, parameter in parameters.items():
        value[name], sd[name] = parameter.heed_prior(value[name], sd[name])
    return Guess(value, sd | found.sd, found.rivals, modes)
