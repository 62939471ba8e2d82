"""The chains' first states, scattered about a static principal-axis estimate."""

from functools import partial

import jax
import numpy as np
import scipy
from jaxtyping import PyTree

from jaxcop.copulas.stochastic import gibbs, posterior
from jaxcop.copulas.stochastic.settings import SHAPES
from jaxcop.copulas.stochastic.structure import Form
from jaxcop_kernels.copulas.stochastic.loadings import Blocks, Separate
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.execution.draws import stacked
from jaxcop_samplers.mcmc.metropolis import new_walk

_TYPICAL: dict[str, tuple[PyTree, PyTree]] = {
    "phi": (0.96, 0.01),
    "sigma2": (0.012, 0.002),
    "nu": (14, 3),
    "gamma": (0, 0.05),
    "order": (-6, 1),
    "concentration": (3, 0.7),
}
_LARGEST_COMMUNALITY = 0.9


def principal_axes(scores: np.ndarray, count: int) -> np.ndarray:
    """(factors, series) scaled loadings, by subspace iteration, which never forms the correlation
    matrix.
    """
    x = np.nan_to_num(scores)
    x = x / np.sqrt((x**2).sum(0))
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((x.shape[1], count)))[0]
    own = np.full(x.shape[1], 0.5)
    for _ in range(40):
        image = x.T @ (x @ axes) - own[:, None] * axes
        sizes, turn = np.linalg.eigh(axes.T @ image)
        rho = (axes @ turn * np.sqrt(np.maximum(sizes, 1e-3)))[:, ::-1]
        axes = np.linalg.qr(image + axes)[0]
        own = 1 - np.minimum((rho**2).sum(1), _LARGEST_COMMUNALITY)
    return (rho * np.sqrt((1 - own) / (rho**2).sum(1))[:, None]).T


def _separate(
    design: Separate, scores: np.ndarray, covariates: np.ndarray
) -> dict[str, np.ndarray]:
    factors = len(design.anchors)
    rho = principal_axes(scores, min(factors + len(covariates), design.series))
    loadings = np.resize(
        rho / np.sqrt(1 - (rho**2).sum(0)), (factors + len(covariates), design.series)
    )
    turn, corner = np.linalg.qr(loadings[:factors, list(design.anchors)])
    moving = np.copysign(1, np.diag(corner))[:, None] * (turn.T @ loadings[:factors])
    logged, used = design.masks()
    steady = (
        loadings[factors:]
        * np.copysign(1, loadings[factors:, design.anchors[:1]])
        / (np.sqrt((covariates**2).mean(1)) + 1e-3)
    )
    return {
        "mu": np.where(logged, np.log(np.maximum(moving, 0.05)), moving * used).ravel(),
        "beta": steady.ravel(),
    }


def _blocks(design: Blocks, scores: np.ndarray) -> dict[str, np.ndarray]:
    member = np.eye(max(design.block) + 1)[list(design.block)]
    total, count, squares = (
        part @ member
        for part in (np.nan_to_num(scores), ~np.isnan(scores), np.nan_to_num(scores) ** 2)
    )
    pairs = count.T @ count - np.diag(count.sum(0))
    sizes, axes = np.linalg.eigh((total.T @ total - np.diag(squares.sum(0))) / np.maximum(pairs, 1))
    rho = np.linalg.cholesky(axes * np.maximum(sizes, 0.02) @ axes.T)
    loadings = rho / np.sqrt(1 - np.minimum((rho**2).sum(1), _LARGEST_COMMUNALITY))[:, None]
    return {
        "mu": np.array(
            [np.log(loadings[b, k]) if b == k else loadings[b, k] for b, k in design.entries()]
        )
    }


@partial(jit, static_argnums=0)
def _complete(
    sampler: gibbs.Sweep, state: posterior.State, data: posterior.Data
) -> posterior.State:
    return state._replace(
        margins=posterior.margins(sampler.form, data, state.values),
        mean=sampler.stored_loadings(state, data),
    )


def _walks(form: Form, data: posterior.Data, values: dict[str, np.ndarray]) -> dict[str, PyTree]:
    """Proposals at a guess of each conditional's width."""
    days, series = data.scores.shape
    groups = max(form.group) + 1
    states = values["mu"].reshape(form.components, -1).T.shape
    widths = (
        {"sigma2": np.full(states, 0.15)} if form.dynamic else {"mu": np.full(states, days**-0.5)}
    )
    if "beta" in values:
        widths["beta"] = (1 / np.sqrt((np.asarray(data.covariates) ** 2).sum(1) + 1)).T
    if form.family != "gaussian":
        sizes = {
            "nu": 3,
            "gamma": 0.1,
            "order": 0.5,
            "concentration": 5,
        }  # in the unconstrained values
        widths["shape"] = np.tile(
            [sizes[name] / days**0.5 for name in SHAPES[form.family]], (groups, 1)
        )
    if len(form.home) > groups:
        widths["gamma"] = np.full((series, 1), 0.2 / days**0.5)
    return {name: new_walk(sd) for name, sd in widths.items()}


def first_states(
    sampler: gibbs.Sweep,
    data: posterior.Data,
    scores: np.ndarray,
    chains: int,
    rng: np.random.Generator,
) -> posterior.State:
    """The states of all the chains, stacked."""
    form = sampler.form
    design = sampler.form.design
    days = len(scores)
    static = (
        _separate(design, scores, np.asarray(data.covariates))
        if isinstance(design, Separate)
        else _blocks(design, scores)
    )
    guesses = _TYPICAL | {name: (value, 0.05) for name, value in static.items()}

    def one() -> posterior.State:
        values: dict[str, PyTree] = {}
        for name, parameter in data.parameters.items():
            centre, sd = parameter.heed_prior(*(part + 0 * parameter.low for part in guesses[name]))
            values[name] = parameter.inside(
                centre + sd * np.clip(rng.standard_normal(len(sd)), -2, 2)
            )
        path: AnyArray = values["mu"][None]
        if form.dynamic:  # a flat path would pin sigma2 at 0
            steps = np.sqrt(values["sigma2"]) * rng.standard_normal((days, len(values["mu"])))
            path = path + np.stack(
                [
                    scipy.signal.lfilter([1], [1, -min(phi, 0.95)], step)
                    for phi, step in zip(values["phi"], steps.T, strict=True)
                ],
                1,
            )
        rest: PyTree = (
            np.zeros((days, max(form.group) + 1)),
            None,
            _walks(form, data, values),
            np.zeros(()),
            None,
            np.zeros(()),
        )
        return jax.device_get(
            _complete(
                sampler,
                posterior.State(values, path.reshape(len(path), form.components, -1), *rest),
                data,
            )
        )

    return stacked(one() for _ in range(chains))
