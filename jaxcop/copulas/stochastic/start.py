"""The chains' first states, scattered about a static principal-axis estimate."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.stochastic import gibbs, posterior
from jaxcop.copulas.stochastic.posterior import Data, State
from jaxcop.copulas.stochastic.settings import SHAPES
from jaxcop.copulas.stochastic.structure import FactorModel, Values
from jaxcop.inference.parameters import Parameter
from jaxcop.inference.pure import Panel
from jaxcop_kernels.copulas.stochastic.loadings import Blocks, Separate
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics import linear, noise
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.factorisations import in_turn, spectral
from jaxcop_samplers.execution import light
from jaxcop_samplers.mcmc.metropolis import Walk, new_walk

# Each parameter's usual value, and the sd of the chains about it. The data guess `mu` and `beta`.
_TYPICAL = {
    "mu": (0.0, 0.05),
    "beta": (0.0, 0.05),
    "phi": (0.96, 0.01),
    "sigma2": (0.012, 0.002),
    "nu": (14.0, 3.0),
    "gamma": (0.0, 0.05),
    "order": (-6.0, 1.0),
    "concentration": (3.0, 0.7),
}
# The sd of a shape's unconstrained value given one day.
_SHAPE_WIDTHS = {"nu": 3, "gamma": 0.1, "order": 0.5, "concentration": 5}
_LARGEST_COMMUNALITY = 0.9
_ITERATIONS = 40


def principal_axes(scores: Float[Array, "days series"], count: int) -> Array:
    """(count, series) scaled loadings, by subspace iteration, which never forms the correlation
    matrix. Missing scores are 0.
    """
    x = scores / jnp.sqrt((scores**2).sum(0))

    def iterate(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        axes, own = carry[:2]
        image = x.T @ (x @ axes) - own[:, None] * axes
        sizes, turn = in_turn(jnp.linalg.eigh, axes.T @ image)
        rho = (axes @ turn * jnp.sqrt(jnp.maximum(sizes, 1e-3)))[:, ::-1]
        own = 1 - jnp.minimum((rho**2).sum(1), _LARGEST_COMMUNALITY)
        return in_turn(jnp.linalg.qr, image + axes)[0], own, rho

    first = np.linalg.qr(np.random.default_rng(0).standard_normal((x.shape[1], count)))[0]
    axes = jnp.asarray(first, x.dtype)
    _, own, rho = lax.fori_loop(0, _ITERATIONS, iterate, (axes, jnp.full_like(x[0], 0.5), axes))
    return (rho * jnp.sqrt((1 - own) / (rho**2).sum(1))[:, None]).T


def _separate(design: Separate, data: Data) -> Values:
    """Principal axes, turned so that the anchors' loadings are triangular."""
    factors = design.factors
    count = factors + len(data.covariates)
    rho = principal_axes(data.scores, min(count, design.series))
    loadings = jnp.resize(rho / jnp.sqrt(1 - (rho**2).sum(0)), (count, design.series))
    turn, corner = in_turn(jnp.linalg.qr, loadings[:factors, np.array(design.anchors)])
    moving = jnp.copysign(1, jnp.diag(corner))[:, None] * (turn.T @ loadings[:factors])
    logged, used = design.masks()
    steady = loadings[factors:] * jnp.copysign(1, loadings[factors:, design.anchors[0], None])
    return {
        "mu": jnp.where(logged, jnp.log(jnp.maximum(moving, 0.05)), moving * used).ravel(),
        "beta": (steady / (jnp.sqrt((data.covariates**2).mean(1)) + 1e-3)).ravel(),
    }


def _blocks(design: Blocks, data: Data) -> Values:
    """The Cholesky factor of the mean correlations within and between blocks."""
    member = np.eye(design.factors)[list(design.block)]
    total, count, squares = (part @ member for part in (data.scores, data.seen, data.scores**2))
    pairs = count.T @ count - jnp.diag(count.sum(0))
    mean = (total.T @ total - jnp.diag(squares.sum(0))) / jnp.maximum(pairs, 1)
    rho = in_turn(jnp.linalg.cholesky, spectral(mean, lambda sizes: jnp.maximum(sizes, 0.02)))
    loadings = rho / jnp.sqrt(1 - jnp.minimum((rho**2).sum(1), _LARGEST_COMMUNALITY))[:, None]
    block, factor = np.transpose(design.entries())
    entries = loadings[block, factor]
    return {"mu": jnp.where(block == factor, jnp.log(jnp.abs(entries)), entries)}


def _walks(model: FactorModel, data: Data, states: int) -> dict[str, Walk]:
    """Proposals at a guess of each conditional's width."""
    days, series = data.scores.shape
    groups = max(model.group) + 1
    shape = states // model.components, model.components
    widths: dict[str, AnyArray] = (
        {"sigma2": np.full(shape, 0.15)} if model.dynamic else {"mu": np.full(shape, days**-0.5)}
    )
    if len(data.covariates):
        widths["beta"] = lax.rsqrt((data.covariates**2).sum(1) + 1).T
    if model.family != "gaussian":
        sizes = [_SHAPE_WIDTHS[name] / days**0.5 for name in SHAPES[model.family]]
        widths["shape"] = np.tile(sizes, (groups, 1))
    if len(model.home) > groups:
        widths["gamma"] = np.full((series, 1), 0.2 / days**0.5)
    return {name: new_walk(sd) for name, sd in widths.items()}


def _state(values: Values, shocks: Array, data: Data, sampler: gibbs.Sweep) -> State:
    """A chain at these values, whose path has the (days, states) `shocks`."""
    model = sampler.model
    path = values["mu"][None]
    if model.dynamic:  # a flat path would pin sigma2 at 0
        steps = jnp.sqrt(values["sigma2"]) * shocks
        path += linear.solve(jnp.minimum(values["phi"], 0.95), steps, steps[-1])[1]
    zero = jnp.zeros(())
    state = State(
        values,
        path.reshape(len(path), model.components, -1),
        jnp.zeros((len(data.scores), max(model.group) + 1)),
        posterior.margins(model, data, values),
        _walks(model, data, len(values["mu"])),
        sweeps=zero,
        mean=zero,
        recorded=zero,
    )
    return state._replace(mean=sampler.stored_loadings(state, data))


@light
def begin(
    key: Array,
    panel: Panel,
    table: Table | None,
    parameters: dict[str, Parameter],
    sampler: gibbs.Sweep,
    chains: int,
) -> tuple[State, Data]:
    """The chains' states, stacked; and their data, without the table and the parameters, which all
    the fits of a batch share.
    """
    design = sampler.model.design
    data = posterior.prepare(sampler.model, panel.values, panel.covariates, table, parameters)
    static = _separate(design, data) if isinstance(design, Separate) else _blocks(design, data)
    # One array of normals has a row for each parameter, and then one for each day.
    widest = max(len(one.low) for one in parameters.values())
    shocks = noise.normal(key, 0, (chains, len(parameters) + len(data.scores), widest), float)
    values = {}
    for row, (name, parameter) in enumerate(parameters.items()):
        typical, usual_sd = _TYPICAL[name]
        centre, sd = parameter.heed_prior(static.get(name, typical), usual_sd)
        values[name] = parameter.inside(centre + sd * shocks[:, row, : len(sd)].clip(-2, 2))
    steps = shocks[:, len(parameters) :, : len(static["mu"])]
    states = jax.vmap(partial(_state, data=data, sampler=sampler))(values, steps)
    return states, data._replace(table=None, parameters={})
