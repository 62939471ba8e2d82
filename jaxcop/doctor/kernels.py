"""Small problems for the kernels, and their answers in float64 on a CPU.

`references.npz` holds those answers and the noise that the problems are made from.
`python -m jaxcop.doctor.kernels` writes it again.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcop import copulas, margins
from jaxcop.copulas.registry import COPULAS
from jaxcop.copulas.settings import Copula
from jaxcop.data.checks import default_names
from jaxcop.inference import tables
from jaxcop.margins.registry import MARGINS
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas.recursion import Recursion
from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.distributions.gig import Gig
from jaxcop_kernels.margins import sv
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_kernels.smc import particles

_FILE = Path(__file__).with_name("references.npz")
_DAYS = 150
_SERIES = 24
_GROUPS = 3
_FEW = default_names(4)


def _scores(noise: np.ndarray) -> np.ndarray:
    """(days, series) scores with one factor, which is the noise's last column, and a few gaps."""
    scores = 0.6 * noise[:, -1:] + 0.8 * noise[:, :_SERIES]
    scores[:20, 1] = np.nan
    return scores


Answer = AnyArray | tuple[AnyArray, ...]


def _constants(series: int, *values: float) -> AnyArray:
    return np.outer(values, np.ones(series))


def _products(noise: np.ndarray) -> Array:
    return jit(lambda noise: noise @ noise[:_SERIES].T)(noise)


@jit
def _gas_slopes(
    parameters: gas.Parameters,
    factor: Array,
    log_mixing: Array,
    scores: Array,
    table: tabulated.Table,
) -> Answer:
    panel = likelihood.prepare(scores, jnp.arange(_SERIES) % _GROUPS, _GROUPS, table)
    both = jax.value_and_grad(likelihood.total, (0, 1, 2))
    value, (slopes, in_factor, in_mixing) = both(parameters, factor, log_mixing, panel, table)
    # In float32 the slopes in nu and gamma are rough by design.
    return value / len(scores), slopes.f_c, slopes.w, in_factor, in_mixing


def _gas(noise: np.ndarray) -> Answer:
    f_c: AnyArray = np.linspace(0.8, 2, _SERIES)
    by_group: AnyArray = np.array(
        [[0.03, 0.065, 0.1], [0.98, 0.94, 0.9], [6, 9, 20], [-0.4, 0.1, -0.2]]
    )
    w: AnyArray = 0.2 * noise[:2, :_SERIES]
    sectors = Recursion(*_constants(_SERIES, 0.5, 0, 0))
    parameters = gas.Parameters(f_c, *by_group)._replace(sectors=sectors, w=w)
    log_mixing = 0.3 * noise[:, -1 - _GROUPS : -1]
    return _gas_slopes(parameters, noise[:, -1], log_mixing, _scores(noise), tables.table("skew-t"))


def _unstable(noise: np.ndarray) -> Answer:
    """Newton's method does not settle here.

    The path is chaotic, so each step's miss is returned.
    """

    def misses(recursion: Recursion, *days: Array) -> Array:
        path = recursion.run(recursion.f_c, *days)[1]
        return path[1:] - jax.vmap(recursion.step)(path, *days)[:-1]

    recursion = Recursion(*_constants(_SERIES, 2.5, 0.49, 0.99))
    y = noise[:, :_SERIES]
    return jit(misses)(recursion, y, noise[:, -1], np.ones_like(y)) / 100


def _smoother(noise: np.ndarray) -> Answer:
    model = sv.Volatility(*_constants(4, 0.0, 0.95, 0.2, -0.4))
    seen = np.ones((_DAYS, 4), bool)
    sweep = jit(particles.conditional_smc, static_argnums=(4, 5))
    return sweep(
        jax.random.key(0), model, 0.1 * noise[:, None, 4:8], (noise[:, :4], seen, seen), 8, 4
    )[0]


def _hyperbolic(_: np.ndarray) -> Answer:
    """A batch this large comes out wrong where XLA's library fusions are on."""

    def log_slope(order: Array, concentration: Array, gamma: Array) -> Array:
        return tabulated.solved_curve(Gig.general(order, concentration), gamma).log_slope[:8]

    return jit(log_slope)(*np.linspace([-8, 0.5, -2], [3, 50, 2], 48).T)


def _garch(noise: np.ndarray) -> Answer:
    fit = MARGINS.estimator(margins.Garch()).example(_FEW, {})[0]
    returns = 0.01 * _scores(noise)[:, : len(_FEW)]
    filtered = fit.advance(jax.random.key(0), returns, 0, np.zeros((_DAYS, 0, len(_FEW))))[1]
    return np.nan_to_num(filtered.scores), np.nan_to_num(filtered.log_density)


def _copula(spec: Copula, noise: np.ndarray) -> Answer:
    """An example has no training sample.

    Only a `dcc` copula needs anything of one, for gaps that these scores lack.
    """
    fit = COPULAS.estimator(spec).example(_FEW, {})[0]
    return fit.advance(jax.random.key(0), _scores(noise)[:, -len(_FEW) :], 0, None)[1]


class Check(NamedTuple):
    """`solve` takes the noise.

    Kernels of samplers are checked in float32, where a fault shows most.
    """

    solve: Callable[[np.ndarray], Answer]
    precisions: tuple[str, ...] = ("float64",)
    random: bool = False
    """Each form then has an answer of its own, and rounding may turn a few choices of particle."""


_BOTH = "float64", "float32"
PROBLEMS = {
    "matrix products": Check(_products, _BOTH),
    "GAS density and gradient": Check(_gas, _BOTH),
    "unstable GAS recursion": Check(_unstable, ("float32",)),
    "conditional SMC": Check(_smoother, ("float32",), random=True),
    "hyperbolic quantiles": Check(_hyperbolic),
    "GARCH filter": Check(_garch),
    "DCC density": Check(partial(_copula, copulas.Dcc())),
    "graphical density": Check(
        partial(_copula, copulas.Graphical(factors=_FEW[:2], graph=[" -> ".join(_FEW[:2])]))
    ),
    "max-copula density": Check(partial(_copula, copulas.Max())),
}
LIMITS = {"float64": 1e-7, "float32": 1e-4}
"""The largest error allowed, relative to 1 plus the answer's size."""


def _in(precision: str) -> AbstractContextManager[None]:
    return backend.in_float64() if precision == "float64" else backend.sampling(False)


def _answer(name: str, noise: np.ndarray) -> tuple[str, np.ndarray]:
    problem = PROBLEMS[name]
    answer = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(problem.solve(noise))])
    return f"{name}, {backend.form()}" if problem.random else name, answer


def error(name: str, precision: str) -> float:
    """How far the device's answer to a problem is from the stored one."""
    with np.load(_FILE) as stored, _in(precision):
        key, answer = _answer(name, stored["noise"])
        errors = np.abs(answer - stored[key]) / (1 + np.abs(stored[key]))
    return float(np.quantile(errors, 0.7 if PROBLEMS[name].random else 1))


def _rebuild() -> None:
    stored: dict[str, PyTree] = {
        "noise": np.random.default_rng(0).normal(size=(_DAYS, _SERIES + 4))
    }
    for name, problem in PROBLEMS.items():
        for form in backend.FORMS if problem.random else ["cpu"]:
            with jax.default_device(backend.host()), jax.enable_x64(True), backend.using(form):
                stored.update([_answer(name, stored["noise"])])
    np.savez_compressed(_FILE, **stored)


if __name__ == "__main__":
    _rebuild()
