"""The error of the implied pair copulas, on the two graphs of Chan, Chu and So that need them.

python -m bench.agreement.implied_pairs

On simulated days, each approximated conditional probability is set beside the integral of the
paper's equation 20, by importance sampling. The factors' margins should be uniform, too.
"""

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

from bench.papers import graphical
from bench.papers.workshop import published
from jaxcop.copulas.graphical.construction import Layout
from jaxcop.copulas.registry import COPULAS
from jaxcop_kernels.copulas.graphical import pair_network, pairs
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.graphs import dags

DAYS = 60
APART = 25
PARTICLES = 4000
PATHS = 2000


@jit
def _forward(own: pairs.Pairs, left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    return pairs.run(own, pairs.start(own, 2), left, right)[:2]


@jit
def _backward(own: pairs.Pairs, given: jax.Array, right: jax.Array) -> jax.Array:
    state = pair_network.for_paths(pairs.start(own, 2), len(given))
    return pairs.invert(own, state, given, right)[0]


def slots_given(
    layout: Layout, frozen: list[pairs.Pairs], known: dict[int, np.ndarray], nodes: list[int]
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """The (particles, days) slots with the other `nodes` drawn; each known one's log density."""
    built = layout.construction
    first = len(layout.graph)
    rng = np.random.default_rng(0)
    slots = {}
    densities = {}
    for node in (node for node in layout.order if node in nodes):
        own = [step for step, edge in enumerate(built.edges) if edge.child == node]
        for step, pair in enumerate(built.implied, len(built.edges)):
            if first + step not in slots and {pair.left, pair.right} <= slots.keys():
                slots[first + step] = _forward(frozen[step], slots[pair.left], slots[pair.right])[1]
        if node in known:
            slots[node] = np.tile(known[node], (PARTICLES, 1))
            densities[node] = 0
            for step in own:
                sides = (slots[side] for side in built.edges[step][3:])
                term, slots[first + step] = _forward(frozen[step], *sides)
                densities[node] += term
            continue
        slots[first + own[-1] if own else node] = rng.standard_normal((PARTICLES, DAYS))
        for step in reversed(own):
            edge = built.edges[step]
            slots[edge.left] = _backward(frozen[step], slots[first + step], slots[edge.right])
    return slots, densities


def errors(values: pd.Series, factors: list[str]) -> pd.DataFrame:
    """A row for each edge whose parent's conditional is approximated."""
    model, truth = graphical.design(values, factors)
    fit = COPULAS.estimator(model.copula).example(factors, truth)[0]
    layout = fit._layouts[0]
    paths = fit.simulate(jax.random.key(0), 0, PATHS, DAYS * APART // 10)[50:]
    worst = max(stats.kstest(one.ravel(), "norm").statistic for one in paths.T)
    print(f"The margins of {paths[..., 0].size:,} draws are within {worst:.4f} of uniform.")
    scores = fit.simulate(jax.random.key(1), 0, 1, DAYS * APART)[:, 0]
    every = pairs.Pairs(*np.moveaxis(fit.edges[0], -1, 0))
    start = pairs.start(every, 2)
    rho = jit(pair_network.filter_factors)(layout.wiring, every, start, scores).rho[:, ::APART, 0]
    zero = np.zeros(DAYS)
    frozen = [
        pairs.Pairs(zero, zero, path, nu + zero) for path, nu in zip(rho, every.nu, strict=True)
    ]
    seen = dict(enumerate(scores[::APART].T))
    with_implied = slots_given(layout, frozen, seen, list(seen))[0]
    rows = {}
    for label, edge in zip(layout.labels, layout.edges, strict=False):
        if edge.right < len(factors) + len(layout.edges):
            continue
        named = [edge.parent, *edge.given]
        nodes = dags.members(dags.ancestry(layout.graph, dags.mask(named)))
        slots, densities = slots_given(layout, frozen, {node: seen[node] for node in named}, nodes)
        weights = special.softmax(
            sum(densities[node] for node in edge.given) + 0 * slots[edge.parent], 0
        )
        below = special.ndtr(slots[layout.wiring.residual[layout.order.index(edge.parent)]])
        exact = (weights * below).sum(0)
        gap = special.ndtr(with_implied[edge.right][0]) - exact
        noise = np.sqrt((weights**2 * (below - exact) ** 2).sum(0).mean())
        rows[label] = {"rms": np.sqrt((gap**2).mean()), "most": np.abs(gap).max(), "noise": noise}
    return pd.DataFrame(rows).T


def main() -> None:
    """Print the errors in probability."""
    paper = published("graphical")
    designs = {
        "S2": (paper["S2"]["truth"], [str(number + 1) for number in range(10)]),
        "Table 5": (paper["5"].stack().swaplevel(), graphical.HONG_KONG.split()),
    }
    with jax.enable_x64(True):
        for name, design in designs.items():
            print(name)
            print(errors(*design).round(4).to_string())


if __name__ == "__main__":
    main()
