"""A GAS gradient and a particle sweep in each form, to show whether the quickest is chosen.

Each is checked against the CPU, and timed at each width as a loop of `speed.REPEATS` inside one
program.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

import jaxcop as jc
from bench.device.running import Figures
from jaxcop.core.errors import describe
from jaxcop.core.schema import Inference
from jaxcop.doctor import speed
from jaxcop.inference.component import rows
from jaxcop_kernels.numerics import backend, compilation, forms, trials
from jaxcop_kernels.smc import particles, stretches
from jaxcop_samplers import execution
from jaxcop_samplers.execution import placement

_WIDTHS = 4, 128, 1024
_QUICK_WIDTHS = (2,)
_FORMS: dict[str, forms.Form] = {
    "newton": "parallel",
    "stretches": "parallel",
    "scan": "scan",
    "kernel": "kernel",
}
_SIZE = {"series": 100, "days": 1000}
_QUICK_SIZE = {"series": 12, "days": 20}


class Problem(NamedTuple):
    """`repeated(chain, shared)` is one chain's loop, and gives a vector that shows its result.

    `chains` has the arguments of a few, which wider batches repeat. `load` is the model's
    `chain_load`, and `reference` the candidate whose answer on the CPU is taken as right.
    """

    repeated: Callable[[PyTree, PyTree], Array]
    chains: PyTree
    shared: PyTree
    error: Callable[[np.ndarray, np.ndarray], float]
    limit: float
    load: float = 1
    reference: str = "scan"


@contextmanager
def in_force(candidate: str) -> Iterator[None]:
    """Whatever is traced in here takes the candidate's form."""
    with ExitStack() as stack:

        def replace(module: object, name: str, by: object) -> None:
            stack.enter_context(mock.patch.object(module, name, by))

        stack.enter_context(compilation.exact_products())
        stack.enter_context(backend.using("cpu" if candidate == "cpu" else "accelerator"))
        if candidate not in ("cpu", "chosen"):
            form = _FORMS[candidate.removesuffix("-graph")]

            def chosen(states: int, most: int, kernel: bool = False) -> forms.Form:
                return form if kernel or form != "kernel" else "parallel"

            replace(forms, "chosen", chosen)
        if candidate.startswith("scan"):
            replace(stretches, "conditional_smc", particles.whole_path)
        yield


def options(candidate: str, platform: str) -> dict[str, Any]:
    """The compiler's. The kernel's candidate leaves only the outer loop, and puts it in a graph."""
    guards = {one.name: one.value for one in compilation.GUARDS if one.platform == platform}
    wanted = (
        trials.graphs_win() if candidate == "chosen" else candidate.endswith(("graph", "kernel"))
    )
    return guards | trials.ONE_GRAPH if wanted and platform == "gpu" else guards


def gradient_problem(**size: int) -> Problem:
    """The skew-t copula's, in float32 as the default sampler takes it."""

    def error(found: np.ndarray, right: np.ndarray) -> float:
        return float(np.linalg.norm(found - right, axis=1).max() / np.linalg.norm(right[0]))

    point, *shared = speed.gradient_start(**size)
    return Problem(lambda one, rest: speed.gradients(one, *rest), point, shared, error, 1e-3)


def sweep_problem(**size: int) -> Problem:
    """The Gaussian copula's with stochastic loadings, in float64 as its sampler runs."""
    sampler, states, data = speed.sweep_start(**size)
    seeds = np.arange(len(states.path), dtype=np.uint32)

    def repeated(chain: PyTree, data: PyTree) -> Array:
        def step(sweep: Array, carry: PyTree) -> PyTree:
            key = jax.random.fold_in(jax.random.key(chain[0]), sweep)
            state = sampler.step(key, carry[0], data, jnp.array(False))[0]
            return state, jnp.where(sweep == 0, state.values["sigma2"], carry[1])

        first = chain[1], chain[1].values["sigma2"]
        last, after_one = lax.fori_loop(0, speed.REPEATS, step, first)
        # Later sweeps drift apart between devices, so they show only that they are finite.
        return after_one + 0 * last.path.sum()

    def error(found: np.ndarray, right: np.ndarray) -> float:
        """Rounding may turn a few series' choices of particle."""
        return float(np.quantile(np.abs(found / right - 1), 0.7, axis=1).max())

    load = jc.copulas.StochasticFactor().chain_load(Inference())
    return Problem(repeated, (seeds, states), data, error, 1e-4, load, "stretches")


def _widened(chains: PyTree, width: int) -> PyTree:
    return rows(chains, np.arange(width) % len(jax.tree.leaves(chains)[0]))


def _on_the_cpu(problem: Problem, widths: tuple[int, ...]) -> Iterator[Figures]:
    """A chain a thread, as a fit runs them. More chains than cores only queue, so are not timed."""
    width = widths[0]
    chains = _widened(problem.chains, width)

    def run() -> object:
        return execution.mapped(problem.repeated, (chains,), problem.shared)

    yield {f"{width} chains": {"milliseconds": speed.milliseconds(run)}}


def _on_the_card(candidate: str, problem: Problem, widths: tuple[int, ...]) -> Iterator[Figures]:
    """The widths' programs and the CPU's compile side by side, before any is timed."""
    platform = backend.platform()
    batch = jax.vmap(problem.repeated, (0, None))
    few = len(jax.tree.leaves(problem.chains)[0])
    lowered = {}
    for width in widths:
        with in_force(candidate), backend.widened(width):
            lowered[width] = jax.jit(batch).lower(_widened(problem.chains, width), problem.shared)
    # Each form of the sweep makes its own draws. The gradient's forms all give one answer.
    plain = "scan" if candidate.startswith("scan") else problem.reference
    with in_force(plain), jax.default_device(backend.host()):
        reference = jax.jit(lambda *given: problem.repeated(*given)).lower(
            rows(problem.chains, 0), problem.shared
        )
    with ThreadPoolExecutor(len(widths) + 1) as pool:
        programs = {
            width: pool.submit(one.compile, options(candidate, platform))
            for width, one in lowered.items()
        }
        on_host = reference.compile(options(plain, "cpu"))
    with jax.default_device(backend.host()):
        right = np.stack([on_host(rows(problem.chains, row), problem.shared) for row in range(few)])
    wrong = []
    for width, program in programs.items():
        try:
            given = jax.device_put((_widened(problem.chains, width), problem.shared))
            run = partial(program.result(), *given)
            figures = {"milliseconds": speed.milliseconds(lambda run=run: np.asarray(run()))}
            # A graph's first runs may only record it, so a later one is checked.
            figures["error"] = problem.error(np.asarray(run()), _widened(right, width))
            if not figures["error"] <= problem.limit:
                wrong.append(f"{figures['error']:.2g} from the CPU's answer at {width} chains")
        except jax.errors.JaxRuntimeError as error:  # the other widths are still worth having
            figures = {}
            wrong.append(f"at {width} chains, {describe(error)[:500]}")
        yield {f"{width} chains": figures, "wrong": wrong}


def _timed(candidate: str, problem: Callable[..., Problem], quick: bool) -> Iterator[Figures]:
    widths = _QUICK_WIDTHS if quick else _WIDTHS
    made = problem(**_QUICK_SIZE if quick else _SIZE)
    if candidate == "chosen":  # jaxcop's own forms, up to and beyond the chains that it would run
        free = max(placement.free_chains(made.load * _SIZE["series"] * _SIZE["days"]), 4)
        widths = tuple(sorted({*widths, free} if quick else {*widths, free, 4 * free}))
        yield {"fewest": widths[0], "free": free}
    yield from (
        _on_the_cpu(made, widths) if candidate == "cpu" else _on_the_card(candidate, made, widths)
    )


def gradient(candidate: str, quick: bool) -> Iterator[Figures]:
    """By width, the milliseconds for one gradient of all the chains, and its error."""
    if candidate == "kernel" and jax.__version_info__ < (0, 11):
        yield {"skipped": "it needs JAX 0.11"}
        return
    with backend.sampling(False):
        yield from _timed(candidate, gradient_problem, quick)


def sweep(candidate: str, quick: bool) -> Iterator[Figures]:
    """The same for one sweep."""
    with backend.sampling(backend.has_float64()):
        yield from _timed(candidate, sweep_problem, quick)
