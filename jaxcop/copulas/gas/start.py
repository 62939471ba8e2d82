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
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.gas import static
from jaxcop.copulas.gas.posterior import Data, Point, Values, log_likelihood
from jaxcop.inference.executors import Executor
from jaxcop.inference.pure import Panel
from jaxcop_kernels.copulas.gas import likelihood, predictive
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics.arrays import AnyArray, either, segment_sum
from jaxcop_samplers.chains.runner import RawKey
from jaxcop_samplers.execution import light

# A pass over the days holds about this many bytes for each cell.
BYTES_A_CELL = 128
_STEPS = 60
_PLAIN_NU = 8.0
_PERSISTENCES = np.array([0.3, 0.5, 0.68, 0.8, 0.88, 0.94, 0.97, 0.985, 0.993])
_VARIABILITIES = (0.1, 0.16, 0.25, 0.4, 0.6)  # a / sqrt(1 - b^2 + 2 FEEDBACK a)
# A state that is too high draws low scores, so a recursion forgets faster than its b says. Over 16
# groups of US stocks, this share of a best follows the posterior's ridge in a and b.
FEEDBACK = 0.2
# A second mode of b is looked for if the grid shows one within this much log density of the best.
_RIVAL_DEPTH = 12.0
_SECTOR_DYNAMICS = {"a_sector": (0.02, 0.005), "b_sector": (0.96, 0.01)}  # values and sds


class Guess(NamedTuple):
    """Values and rough standard deviations of the parameters, `factor` and `log_mixing`."""

    value: Values
    sd: Values
    opposite: Float[Array, " groups"]
    """How far the log posterior at the other sign of gamma lies below."""
    persistences: Float[Array, "2 groups"] | None = None
    """b at a fast and at a slow mode, or NaN where there seems to be only one."""


class _Summit(NamedTuple):
    """A point of the static model: each group's log posterior, the values, and log zeta's sd."""

    height: Float[Array, " groups"]
    values: Values
    mixing_sd: Float[Array, "days groups"]


def _static_loss(point: Values, data: Data, table: Table) -> tuple[Array, _Summit]:
    """Minus the static log posterior of unconstrained parameters and the factor."""
    values = {}
    priors = {}
    panel = data.panel
    for name in sorted(point.keys() - {"factor"}):
        values[name], priors[name] = data.parameters[name].constrain(point[name])
    parameters = data.expand(values)
    x, height = likelihood.sloped_transform(parameters, panel, table)
    second = None if parameters.sectors is None else parameters.sectors.f_c
    total = predictive.sums(x, parameters.f_c, panel.seen, panel.member, second)
    shape = panel.count_.shape
    density = predictive.mixing_posterior(
        total, point["factor"][:, None], parameters.nu, parameters.gamma
    ).flattened()
    height += density.log_integral().reshape(shape).sum(0) + priors["nu"] + priors.get("gamma", 0)
    height += total.log_scale.sum(0)
    loss = (point["factor"] ** 2).sum() / 2 - height.sum() - priors["f_c"].sum()
    mode, sd = lax.stop_gradient(density).mode()
    values |= {"factor": point["factor"], "log_mixing": mode.reshape(shape)}
    return loss, _Summit(jnp.where(jnp.isnan(height), -jnp.inf, height), values, sd.reshape(shape))


def _climb(last: _Summit, first: Values, moving_factor: Array, data: Data, table: Table) -> _Summit:
    """Adam from the `first` values, with steps that shrink to nothing. `last` gives the shapes."""
    # With groups' factors z is too vague for its mode to stand in for it, so the loadings stay put.
    stride = 0.04 if data.sectors is None else 0.0
    sizes = {"f_c": stride, "h_c": stride, "nu": 9.0, "gamma": 0.15}
    point = {"factor": first["factor"]}
    rates = {"factor": jnp.where(moving_factor, stride, 0)}
    for name in sorted(first.keys() & data.parameters.keys()):
        parameter = data.parameters[name]
        inside = parameter.inside(first[name])
        point[name] = parameter.unconstrain(inside)
        rates[name] = jnp.minimum(sizes[name] / parameter.slope(inside), 0.15)
    adam = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS), b1=0.7, b2=0.9)
    Carry = tuple[Values, optax.OptState, _Summit]

    def step(_: int, carry: Carry) -> Carry:
        gradient, summit = jax.grad(_static_loss, has_aux=True)(carry[0], data, table)
        change, state = adam.update(jax.tree.map(jnp.nan_to_num, gradient), carry[1])
        return (
            jax.tree.map(lambda x, rate, dx: x + rate * dx, carry[0], rates, change),
            state,
            summit,
        )

    return lax.fori_loop(0, _STEPS, step, (point, adam.init(point), last))[2]


def _best_of(one: _Summit, other: _Summit, data: Data) -> Values:
    """`one`'s values, with each group's own taken from `other` where that is higher."""
    better = other.height > one.height
    picks = {"f_c": better[data.home], "nu": better, "gamma": better}
    return one.values | {
        name: jnp.where(pick, other.values[name], one.values[name]) for name, pick in picks.items()
    }


def _tails_at_mode(data: Data, table: Table, guess: Guess) -> Guess:
    """The static model's mode, at the better sign of each group's gamma.

    Up to three climbs share one loop, and so one compilation: from a usual start, from the other
    sign of gamma, and from the better of the two in each group.
    """
    cells = jnp.zeros_like(data.panel.count_)
    usual = {"nu": cells[0] + 15, "gamma": cells[0] - 0.3, "log_mixing": cells}
    usual = {
        name: value for name, value in usual.items() if name != "gamma" or name in data.parameters
    }
    # The climbs go group by group, so they leave the extra factors out.
    loadings = {name: value for name, value in guess.value.items() if name != "w"}
    first = _Summit(cells[0], loadings | usual, cells)

    def at(summit: _Summit, opposite: Array) -> Guess:
        return Guess(
            guess.value | summit.values, guess.sd | {"log_mixing": summit.mixing_sd}, opposite
        )

    if "gamma" not in usual or not data.parameters["gamma"].free:
        return at(_climb(first, first.values, jnp.array(True), data, table), guess.opposite)
    Carry = tuple[Array, _Summit, _Summit, _Summit]

    def climb(carry: Carry) -> Carry:
        number, one, other, best = carry
        turned = one.values | {"gamma": -one.values["gamma"]}
        values = either(number == 1, turned, _best_of(one, other, data))
        new = _climb(best, values, number != 1, data, table)
        return (
            number + 1,
            either(number == 0, new, one),
            either(number == 1, new, other),
            either(number == 1, best, new),
        )

    def unfinished(carry: Carry) -> Array:
        number, one, other, _ = carry
        return (number < 2) | ((number == 2) & (other.height > one.height).any())

    _, one, other, best = lax.while_loop(unfinished, climb, (jnp.array(0), first, first, first))
    gammas = one.values["gamma"], other.values["gamma"]
    apart = jnp.abs(gammas[0] - gammas[1]) > 0.1 * jnp.sqrt(one.values["nu"])
    gap = jnp.where(
        apart & (gammas[0] * gammas[1] < 0), jnp.abs(one.height - other.height), jnp.inf
    )
    return at(best, gap)


def _usual_tails(data: Data, loadings: Values) -> tuple[Array, Array, Array]:
    """A usual nu, and log zeta's mode and sd under it."""
    panel = data.panel
    nu = data.parameters["nu"].inside(jnp.array(_PLAIN_NU))
    loading = jnp.tanh(loadings["f_c"][data.owner] / 2)
    residuals = panel.seen * (panel.scores - jnp.outer(loadings["factor"], loading))
    count = nu + panel.count_
    log_mixing = jnp.log((nu + (residuals**2 / (1 - loading**2)) @ panel.member) / count)
    return nu, log_mixing, jnp.sqrt(2 / count)


def reaction(variability: AnyArray, b: AnyArray) -> Array:
    """The a that gives loadings this variability."""
    feedback = FEEDBACK * variability**2
    return feedback + jnp.sqrt(feedback**2 + variability**2 * (1 - b**2))


@light
def _grid(key: RawKey, data: Data, guess: Guess) -> Point:
    """A point for each (b, variability), all with one draw of the latent variables."""
    mean = guess.value["log_mixing"]
    log_mixing = mean
    if "log_mixing" in guess.sd:
        log_mixing += guess.sd["log_mixing"] * jax.random.normal(key, mean.shape, mean.dtype)
    pairs = np.array(list(itertools.product(_PERSISTENCES, _VARIABILITIES)))
    others = {
        name: guess.value[name] for name in data.parameters.keys() & guess.value.keys() - {"w"}
    }
    points = jax.tree.map(
        lambda same: jnp.broadcast_to(same, (len(pairs), *same.shape)),
        Point(others, guess.value["factor"], log_mixing),
    )
    b = data.parameters["b"].inside(jnp.asarray(pairs[:, :1]))
    a = data.parameters["a"].inside(reaction(pairs[:, 1:], b))
    return points._replace(values=points.values | {"a": a, "b": b})


@light
def _static_guess(scores: Panel, shared: Data, extra_factors: int) -> tuple[Data, Guess]:
    """The fit's own data, and a guess without the dynamics and with usual tails."""
    group, member = shared.panel.group, shared.panel.member
    gaps = scores.gaps or not extra_factors
    panel = likelihood.prepare(scores.values, group, member.shape[1], shared.table, gaps)
    real = (jnp.arange(len(scores.values)) < scores.days)[:, None].astype(member.dtype)
    fit = (
        static.one_factor(scores.values)
        if shared.sectors is None
        else static.with_sectors(scores.values, member, extra_factors)
    )
    data, values = static.settled(shared._replace(panel=panel, real=real), fit)
    values |= {
        name: data.parameters[name].inside(values[name]) for name in values.keys() - {"factor"}
    }
    sd = {"factor": jnp.sqrt(fit.variance)}
    values["log_mixing"] = jnp.zeros_like(panel.count_)
    if data.table is not None:
        values["nu"], values["log_mixing"], sd["log_mixing"] = _usual_tails(data, values)
    return data.own(), Guess(values, sd, jnp.full_like(panel.squares, jnp.inf))


class Grid(NamedTuple):
    """The values that were tried, and each group's log-likelihood at them."""

    tried: Values
    heights: Float[Array, "points groups"]


def heights(run: Executor, points: Point, data: Data) -> Float[Array, "points groups"]:
    """The log-likelihoods at some points."""
    return run.map(log_likelihood, (points,), data, bytes_each=BYTES_A_CELL * data.panel.seen.size)


def search(
    run: Executor, scores: Panel, shared: Data, extra_factors: int, climb: bool
) -> tuple[Data, Guess, Grid | None]:
    """The fit's data, a guess without the dynamics, and the grid that shows those.

    The skew-t always climbs to the static model's mode, and the t only if asked. With no gamma
    there is one mode, and a usual nu will do.
    """
    size = 2 * BYTES_A_CELL * scores.values.size
    own, guess = run.call(
        _static_guess, scores, shared, bytes_each=size, extra_factors=extra_factors
    )
    data = own.sharing(shared)
    if data.table is not None and (climb or "gamma" in data.parameters):
        guess = run.call(_tails_at_mode, data, data.table, guess, bytes_each=size)
    if "a" not in data.parameters:
        return data, guess, None
    points = run.call(_grid, run.key("start"), data, guess)
    return data, guess, Grid(points.values, heights(run, points, data))


def _dynamics(
    data: Data, tried: Values, heights: Float[Array, "points groups"]
) -> tuple[Values, Float[Array, "2 groups"]]:
    """The best (a, b) of each group on the grid, and any two modes of b."""
    b = data.parameters["b"]
    # The grid is about even in logit b and in variability, so a point stands for this much area.
    heights = jnp.nan_to_num(heights, nan=-np.inf) + 1.5 * jnp.log(1.001 - tried["b"])
    highest = jnp.argmax(heights, 0, keepdims=True)
    best = {name: jnp.take_along_axis(tried[name], highest, 0)[0] for name in ("a", "b")}
    profile = heights.reshape(len(_PERSISTENCES), len(_VARIABILITIES), -1).max(1)
    sides = np.array([_PERSISTENCES < 0.9, _PERSISTENCES > 0.96])
    by_side = jnp.where(sides[..., None], profile - profile.max(0), -jnp.inf)
    fast, slow = modes = jnp.asarray(_PERSISTENCES)[by_side.argmax(1)]
    # Where the best fast and slow points are neighbours, they are the two flanks of one mode.
    apart = jnp.log(slow * (1 - fast) / (fast * (1 - slow))) > 2
    twin = (by_side.max(1).min(0) > -_RIVAL_DEPTH) & apart
    return best, jnp.where(twin & b.is_free & (b.low < fast) & (slow < b.high), modes, jnp.nan)


def completed(data: Data, guess: Guess, grid: Grid | None) -> Guess:
    """The static guess with the dynamics, every sd, and what the priors add."""
    parameters = data.parameters
    count = data.panel.count_
    seen = data.panel.seen.sum(0)
    value = dict(guess.value)
    sd = dict(guess.sd)
    if data.table is not None:
        nu = value["nu"]
        sd |= {"nu": 3 * nu / np.sqrt(len(count)), "gamma": jnp.sqrt(nu / len(count)) / 4}
    memory = jnp.zeros(len(data.home))
    modes = None
    if grid:
        best, modes = _dynamics(data, *grid)
        value |= best
        sd["a"] = 3 * jnp.sqrt((1.001 - value["b"] ** 2) / count.sum(0))
        sd["b"] = 25 * (1.001 - value["b"]) / jnp.sqrt(count.sum(0))
        memory = (value["a"] / (1.001 - value["b"]))[data.home]
    sd["f_c"] = (
        1.8 * (1 + jnp.abs(memory) / 4) / jnp.sqrt(segment_sum(seen, data.owner, len(memory)))
    )
    if data.sectors is not None:
        sd["h_c"] = 2.5 / jnp.sqrt(segment_sum(seen, data.sectors.owner, len(value["h_c"])) + 1)
    if "w" in value:
        sd["w"] = jnp.resize(1.2 / jnp.sqrt(seen + 10), value["w"].shape)
    if "a_sector" in parameters:
        for name, (typical, spread) in _SECTOR_DYNAMICS.items():
            value[name] = parameters[name].inside(jnp.array(typical))
            sd[name] = jnp.full_like(value[name], spread)
        value["shocks"] = jnp.zeros_like(count)
        sd["shocks"] = jnp.ones_like(count)
    for name, parameter in parameters.items():
        value[name], sd[name] = parameter.heed_prior(value[name], sd[name])
    return Guess(value, sd, guess.opposite, modes)
