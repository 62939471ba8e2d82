"""The pairwise composite likelihood. A block of pairs is one step round the circle of the series,
so memory is that of the panel whatever the number of pairs.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxcop.copulas.maximum.structure import Ends, Members, Shape, Structure
from jaxcop_kernels import circle, max_pairs
from jaxcop_kernels.compilation import tuned_jit
from jaxcop_kernels.max_pairs import Form
from jaxcop_samplers import lbfgs
from jaxcop_samplers.threads import thread_map

# Offsets are dealt into parts of about this many cells, which run side by side.
_CELLS_A_PART, _MOST_A_PART = 100_000, 64
_FLATTEST = 0.1
_CELLS_AT_ONCE = {"cpu": 50_000}


def depths(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(..., series, days) depths of the losses' uniforms, and their mask, from (..., days, series) scores of returns."""
    scores = np.ascontiguousarray(scores.swapaxes(-1, -2))
    return -special.log_ndtr(-np.nan_to_num(scores)), 1.0 * ~np.isnan(scores)


def _cells(form: Form, c: Array, nu: Array, strengths: Any, one: Any, other: Any) -> Array:
    """Each side is its views, depths and mask."""
    found = max_pairs.terms(form, c, nu, tuple(s[:, None] for s in strengths), one[0], other[0])
    return one[2] * other[2] * max_pairs.log_density(found, one[1] + other[1])


def _gradient(
    shape: Shape,
    ends: dict[str, Ends],
    members: Members,
    offsets: Array,
    position: Array,
    depth: Array,
    seen: Array,
) -> tuple[Array, Array]:
    """Each block is differentiated as it is met, so nothing of it is kept."""
    series, own = len(depth), jnp.arange(len(depth))
    partners = (own + offsets[:, None]) % series

    def prepare(position: Array) -> Any:
        c, nu, strengths = shape.of_pairs(
            jnp, shape.values(jnp, ends, jnp.sin(position) ** 2), members, own, partners
        )
        # As a whole panel, c gathers its slopes cell by cell, with no sum inside the loop.
        return jnp.full_like(depth, c), nu, strengths, max_pairs.sides(shape.form, c, nu, depth)

    (c, nu, strengths, views), pull = jax.vjp(prepare, position)

    def add(block: Array, carry: Any) -> Any:
        total, (in_c, in_nu, in_strengths, in_views) = carry
        other = jax.tree.map(lambda rows: rows[partners[block]], (views, depth, seen))

        def cells(c: Array, nu: Array, strengths: Any, one: Any, two: Any) -> Array:
            return _cells(shape.form, c, nu, strengths, (one, depth, seen), (two, *other[1:]))

        terms, back = jax.vjp(cells, c, nu, tuple(s[block] for s in strengths), views, other[0])
        share = circle.shares(offsets[block], series).astype(depth.dtype)
        slopes, behind = back(jnp.full_like(terms, share)), (own - offsets[block]) % series
        return total + share * terms, (
            in_c + slopes[0],
            in_nu + slopes[1],
            jax.tree.map(lambda whole, row: whole.at[block].set(row), in_strengths, slopes[2]),
            jax.tree.map(lambda whole, one, two: whole + one + two[behind], in_views, *slopes[3:]),
        )

    nothing = jax.tree.map(jnp.zeros_like, (depth, (c, nu, strengths, views)))
    total, slopes = lax.fori_loop(0, (offsets > 0).sum(), add, nothing)
    return total.sum(), pull(slopes)[0]


@partial(tuned_jit, static_argnums=0)
def _gradients(
    shape: Shape, ends: Any, members: Members, offsets: Array, *panels: Array
) -> tuple[Array, Array]:
    return jax.vmap(partial(_gradient, shape, ends, members, offsets))(*panels)


_views = tuned_jit(max_pairs.sides, static_argnums=0)


@partial(tuned_jit, static_argnums=0)
def _block(
    form: Form, c: Array, nu: Array, strengths: Any, one: Any, other: Any, partners: Array
) -> Array:
    return _cells(form, c, nu, strengths, one, jax.tree.map(lambda rows: rows[partners], other))


def side(form: Form, c: Any, nu: Any, depth: np.ndarray, seen: np.ndarray) -> Any:
    """What `block` takes for a panel."""
    return jax.device_put((_views(form, np.float64(c), np.float64(nu), depth), depth, seen))


def block(
    form: Form, c: Any, nu: Any, strengths: Any, one: Any, other: Any, partners: np.ndarray
) -> np.ndarray:
    """The (series, days) log densities of each series in `one` with its partner in `other`."""
    return np.asarray(
        _block(form, np.float64(c), np.float64(nu), tuple(strengths), one, other, partners)
    )


class Likelihood:
    """The composite likelihoods, a pair, of (panels, days, series) scores. Problem i has panel i, counted round."""

    def __init__(self, structure: Structure, scores: np.ndarray) -> None:
        self._structure, self._panels, cells = (
            structure,
            depths(scores[..., structure.order]),
            scores[0].size,
        )
        self.offsets = circle.offsets(scores.shape[-1], structure.spec.pairs)
        self.parts = circle.dealt(
            self.offsets, int(np.clip(_CELLS_A_PART // cells, 5, _MOST_A_PART))
        )
        self._batch = int(
            np.clip(_CELLS_AT_ONCE.get(jax.default_backend(), 20_000_000) // cells, 1, len(scores))
        )

    def __call__(
        self, positions: np.ndarray, which: np.ndarray, parts: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Minus the likelihood and its gradient, over all the pairs or the first `parts`."""
        model, used = self._structure, self.parts[:parts]

        def one(task: tuple[int, np.ndarray]) -> np.ndarray:
            rows = np.arange(task[0], task[0] + self._batch) % len(which)
            panels = (part[which[rows] % len(part)] for part in self._panels)
            found = _gradients(
                model.shape, model.ends, model.around, task[1], positions[rows], *panels
            )
            return np.column_stack(jax.device_get(found))

        found = thread_map(
            one, [(first, part) for first in range(0, len(which), self._batch) for part in used]
        )
        total = (
            np.reshape(found, (-1, len(used), *found[0].shape))
            .sum(1)
            .reshape(-1, 1 + model.size)[: len(which)]
        )
        total /= -circle.pairs(np.concatenate(used), len(model.names))
        return total[:, 0], total[:, 1:]

    def compile(self) -> None:
        """Compile once, and not once a thread."""
        self(np.ones((1, self._structure.size)), np.zeros(1, int), 1)

    def climb(
        self, start: np.ndarray, curvature: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Maximise each panel's from `start`, in coordinates where a guess at the shares' `curvature` is the identity."""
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
