"""The pairwise composite likelihood. A block of pairs is one step round the circle of the series.

On a CPU blocks take turns, so memory is that of the panel whatever the number of pairs. An
accelerator takes as many at once as it holds.
"""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree
from scipy import special

from jaxcop.copulas.maximum.structure import Ends, Members, Shape, Structure
from jaxcop_kernels.copulas import pair_offsets
from jaxcop_kernels.copulas.maximum import pairs as max_pairs
from jaxcop_kernels.copulas.maximum.pairs import Form
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.arrays import AnyArray, materialised
from jaxcop_kernels.numerics.compilation import quick_jit, tuned_jit
from jaxcop_samplers.execution import capacity, lanes
from jaxcop_samplers.execution.threads import alongside, thread_map
from jaxcop_samplers.optimise import lbfgs

# Offsets are dealt into parts of about this many cells, which run side by side.
_CELLS_A_PART = 100_000
_MOST_A_PART = 64
_FLATTEST = 0.1
_CPU_CELLS_AT_ONCE = 50_000
# Roughly what an accelerator takes for one day of one pair.
_BYTES_A_CELL = 320


def lots(offsets: np.ndarray, cells: int) -> list[PyTree]:
    """What each call takes of a panel with so many cells: one offset on a CPU, and an array of them
    on an accelerator.
    """
    if not backend.accelerated():
        return list(offsets)
    return pair_offsets.dealt(offsets, capacity.width(cells * _BYTES_A_CELL))


def partners_at(offsets: AnyArray, series: int) -> np.ndarray:
    """The (..., series) partners of one of the `lots`.

    Padding, which counts for nothing, gets the neighbours.
    """
    return (np.arange(series) + np.maximum(offsets, 1)[..., None]) % series


def calls(function: Callable[[PyTree], PyTree], tasks: Iterable[PyTree]) -> Iterable[PyTree]:
    """`function` of each task: side by side on a CPU, and in turn on an accelerator, which one of
    them may fill.
    """
    return map(function, tasks) if backend.accelerated() else thread_map(function, tasks)


def depths(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(..., series, days) depths of the losses' uniforms, and their mask, from (..., days, series)
    scores of returns.
    """
    scores = np.ascontiguousarray(scores.swapaxes(-1, -2))
    return -special.log_ndtr(-np.nan_to_num(scores)), 1.0 * ~np.isnan(scores)


def _cells(form: Form, c: Array, nu: Array, strengths: PyTree, one: PyTree, other: PyTree) -> Array:
    """Each side is its views, depths and mask."""
    found = max_pairs.terms(form, c, nu, tuple(s[..., None] for s in strengths), one[0], other[0])
    return one[2] * other[2] * max_pairs.log_density(found, one[1] + other[1])


def _slope(function: PyTree, arguments: PyTree, index: int) -> PyTree:
    """The derivative in one argument, all of whose entries move together."""
    at = arguments[index]
    return jax.jvp(
        lambda one: function(*arguments[:index], one, *arguments[index + 1 :]),
        (at,),
        (jnp.ones_like(at),),
    )[1]


def _gradient(
    shape: Shape,
    ends: dict[str, Ends],
    members: Members,
    offsets: Array,
    position: Array,
    depth: Array,
    seen: Array,
) -> tuple[Array, Array]:
    """A pair depends on few numbers, so each gets a forward pass, and nothing of a block is kept
    but its sums.
    """
    series = len(depth)
    own = jnp.arange(len(depth))
    partners = (own + jnp.maximum(offsets, 1)[:, None]) % series
    numbers, pull = jax.vjp(
        lambda at: shape.of_pairs(
            jnp, shape.values(jnp, ends, jnp.sin(at) ** 2), members, own, partners
        ),
        position,
    )
    shared = [i for i, name in enumerate(("c", "nu")) if name in ends]
    days = jnp.ones_like(depth[0])

    def views_at(c: Array, nu: Array) -> PyTree:
        return c, nu, max_pairs.sides(shape.form, c, nu, depth)

    views = views_at(*numbers[:2])
    turns = [_slope(views_at, numbers[:2], i) for i in shared]

    def sums_of(block: Array) -> Array:
        def cells(views: PyTree, *strengths: Array) -> Array:
            one = views[2], depth, seen
            other = jax.tree.map(lambda rows: materialised(rows[partners[block]]), one)
            return _cells(shape.form, views[0], views[1], strengths, one, other)

        strengths = [strength[block] for strength in numbers[2]]
        found = [
            cells(views, *strengths),
            *(
                jax.jvp(lambda views: cells(views, *strengths), (views,), (turn,))[1]
                for turn in turns
            ),
            *(_slope(partial(cells, views), strengths, i) for i in range(len(strengths))),
        ]
        share = pair_offsets.shares(offsets[block], series).astype(depth.dtype)
        return share * jnp.stack([part @ days for part in lax.optimization_barrier(found)])

    def add(block: Array, sums: Array) -> Array:
        return sums.at[:, block].set(sums_of(block))

    if backend.accelerated():
        value, *slopes = jax.vmap(sums_of, out_axes=1)(jnp.arange(len(offsets)))
    else:
        nothing = jnp.zeros((1 + len(shared) + len(numbers[2]), *partners.shape), depth.dtype)
        value, *slopes = lax.fori_loop(0, (offsets > 0).sum(), add, nothing)
    in_shared = [slopes[shared.index(i)].sum() if i in shared else 0 * numbers[i] for i in range(2)]
    return value.sum(), pull((*in_shared, tuple(slopes[len(shared) :])))[0]


@partial(tuned_jit, static_argnums=0)
def _gradients(
    shape: Shape, ends: PyTree, members: Members, offsets: Array, *panels: Array
) -> tuple[Array, Array]:
    """On a CPU the panels take turns within the one program: a batch axis keeps its loops from
    vectorising.
    """
    return lanes(partial(_gradient, shape, ends, members, offsets), *panels)


_views = quick_jit(max_pairs.sides, static_argnums=0)


@partial(tuned_jit, static_argnums=0)
def _block(
    form: Form, c: Array, nu: Array, strengths: PyTree, one: PyTree, other: PyTree, partners: Array
) -> Array:
    return _cells(form, c, nu, strengths, one, jax.tree.map(lambda rows: rows[partners], other))


def side(form: Form, c: AnyArray, nu: AnyArray, depth: np.ndarray, seen: np.ndarray) -> PyTree:
    """What `block` takes for a panel."""
    return jax.device_put((_views(form, np.float64(c), np.float64(nu), depth), depth, seen))


def block(
    form: Form,
    c: AnyArray,
    nu: AnyArray,
    strengths: PyTree,
    one: PyTree,
    other: PyTree,
    partners: np.ndarray,
) -> np.ndarray:
    """The (..., series, days) log densities of each series in `one` with its `partners` in
    `other`.
    """
    return np.asarray(
        _block(form, np.float64(c), np.float64(nu), tuple(strengths), one, other, partners)
    )


class Likelihood:
    """The composite likelihoods, a pair, of (panels, days, series) scores.

    Problem i has panel i, counted round.
    """

    def __init__(self, structure: Structure, scores: np.ndarray) -> None:
        self._structure = structure
        self._panels = depths(scores[..., structure.order])
        cells = scores[0].size
        self.offsets = pair_offsets.offsets(scores.shape[-1], structure.spec.pairs)
        self.parts = pair_offsets.dealt(
            self.offsets, int(np.clip(_CELLS_A_PART // cells, 5, _MOST_A_PART))
        )
        self._cells = cells
        most = _CPU_CELLS_AT_ONCE // cells
        if backend.accelerated():
            most = capacity.width(cells * len(self.offsets) * _BYTES_A_CELL)
        self._batch = int(np.clip(most, 1, len(scores)))

    def __call__(
        self, positions: np.ndarray, which: np.ndarray, parts: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Minus the likelihood and its gradient, over all the pairs or the first `parts`."""
        model = self._structure
        used = self.parts[:parts]
        if backend.accelerated():
            offsets = np.concatenate(used)
            used = lots(offsets[offsets > 0], self._cells)

        def one(task: tuple[int, np.ndarray]) -> np.ndarray:
            rows = np.arange(task[0], task[0] + self._batch) % len(which)
            panels = (part[which[rows] % len(part)] for part in self._panels)
            found = _gradients(
                model.shape, model.ends, model.around, task[1], positions[rows], *panels
            )
            return np.column_stack(jax.device_get(found))

        tasks = [(first, part) for first in range(0, len(which), self._batch) for part in used]
        found = list(calls(one, tasks))
        total = (
            np.reshape(found, (-1, len(used), *found[0].shape))
            .sum(1)
            .reshape(-1, 1 + model.size)[: len(which)]
        )
        total /= -pair_offsets.pairs(np.concatenate(used), len(model.names))
        return total[:, 0], total[:, 1:]

    def compile(self) -> None:
        """Compile once, and not once a thread.

        What the optimiser and the sandwich need compiles meanwhile.
        """
        if backend.accelerated():  # its calls take turns, and their shapes depend on the offsets
            return
        form = self._structure.shape.form
        depth, seen = (part[0] for part in self._panels)

        def the_rest() -> None:
            lbfgs.compile_for(self._structure.size)
            one = side(form, 0.5, 8, depth, seen)
            strengths = np.ones((len(form.families), len(depth)))
            block(form, 0.5, 8, strengths, one, one, np.arange(len(depth)))

        with alongside(the_rest):
            self(np.ones((1, self._structure.size)), np.zeros(1, int), 1)

    def climb(
        self, start: np.ndarray, curvature: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Maximise each panel's from `start`, in coordinates where a guess at the shares'
        `curvature` is the identity.
        """
        start = self._structure.position(
            self._structure.values(start), 2e-3
        )  # off any boundary, where an angle has no slope
        sizes, axes = np.linalg.eigh(curvature * np.outer(*[np.sin(2 * start)] * 2))
        whiten = axes / np.sqrt(np.maximum(np.abs(sizes), _FLATTEST))

        def whitened(white: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, gradient = self(start + white @ whiten.T, which)
            return value, gradient @ whiten

        white, values, settled = lbfgs.minimise(
            whitened, np.zeros((len(self._panels[0]), len(start))), tolerance, longest=1.0
        )
        return start + white @ whiten.T, values, settled
