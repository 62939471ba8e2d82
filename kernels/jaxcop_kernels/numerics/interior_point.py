"""Convex quadratic and linear programs with many rows and few variables, for `vmap`.

This is Mehrotra's (1992) predictor-corrector method. The rows' slacks and multipliers are
eliminated, so a step is one Cholesky factorisation of the size of the variables. It needs float64.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float

from jaxcop_kernels.numerics.arrays import either

_MOST_STEPS = 80
# It steps on until the error is this small, which leaves what should be 0 far below any weight
# that counts. If rounding stops it first, the second error is still an optimum's.
_AIM = 1e-11
_CERTIFIED = 1e-9
# The gap is judged beside the objective, or beside this if that is smaller.
_SMALL_OBJECTIVE = 1e-2
# Proximal terms, which change the steps but not their limit. The first caps a row's weight in the
# normal equations, and the second is the share of their diagonal that keeps them definite.
_DUAL_DAMPING = 1e-7
_PRIMAL_DAMPING = 3e-14
_TO_THE_BOUNDARY = 0.995


class Program(NamedTuple):
    """Minimise x'Qx / 2 + c'x, plus each row's price times any shortfall of `rows @ x` from `ends`.

    A row whose price is infinite must be met, and the first must be met exactly. Variables that are
    not `free` stay where they start. All should be scaled to about 1.
    """

    quadratic: Float[Array, "size size"] | None
    linear: Float[Array, " size"]
    rows: Float[Array, "rows size"]
    ends: Float[Array, " rows"]
    prices: Float[Array, " rows"]
    free: Bool[Array, " size"]


class Solution(NamedTuple):
    """The best point met. It is `optimal` if its residuals and its duality gap are all tiny."""

    x: Float[Array, " size"]
    optimal: Bool[Array, ""]
    steps: Array


class _Point(NamedTuple):
    """`slacks` are each row's surplus and shortfall. `duals` are its multiplier, and its price less
    that. At an optimum their products are 0.
    """

    x: Float[Array, " size"]
    slacks: Float[Array, "2 rows"]
    duals: Float[Array, "2 rows"]


class _Residuals(NamedTuple):
    primal: Float[Array, " rows"]
    dual: Float[Array, " size"]
    error: Float[Array, ""]


def _paired(program: Program) -> Bool[Array, "2 rows"]:
    """Which slacks exist. The others stay 0."""
    return jnp.stack([jnp.arange(len(program.ends)) > 0, jnp.isfinite(program.prices)])


def _start(program: Program, x: Array) -> _Point:
    """Slacks and duals whose products are all equal."""
    paired, least = _paired(program), 1 / len(x)
    product = least / 10
    margin = program.rows @ x - program.ends
    width = product / program.prices
    both = width + jnp.hypot(width, margin / 2) + jnp.stack([margin, -margin]) / 2
    slacks = jnp.where(paired[1], both, jnp.maximum(margin, least))
    return _Point(x, jnp.where(paired, slacks, 0), jnp.where(paired, product / slacks, 0))


def _residuals(program: Program, point: _Point) -> _Residuals:
    x, (surplus, shortfall), duals = point
    curved = 0 if program.quadratic is None else program.quadratic @ x
    primal = program.rows @ x + shortfall - surplus - program.ends
    dual = jnp.where(program.free, curved + program.linear - duals[0] @ program.rows, 0)
    objective = (curved / 2 + program.linear) @ x + duals.sum(0) @ shortfall
    gap = (point.slacks * duals).sum() / jnp.maximum(jnp.abs(objective), _SMALL_OBJECTIVE)
    return _Residuals(primal, dual, jnp.abs(jnp.concatenate([primal, dual, gap[None]])).max())


def _step(program: Program, point: _Point, residuals: _Residuals) -> _Point:
    rows, free, paired = program.rows, program.free, _paired(program)
    _, slacks, duals = point
    divisors = jnp.where(paired, duals, 1)
    weights = 1 / ((slacks / divisors).sum(0) + _DUAL_DAMPING)
    normal = rows.T * weights @ rows + (0 if program.quadratic is None else program.quadratic)
    normal += jnp.diag(_PRIMAL_DAMPING * jnp.diag(normal))
    normal = jnp.where(free & free[:, None], normal, jnp.eye(len(free)))
    root = lax.linalg.cholesky(normal, symmetrize_input=False)

    def direction(products: Array) -> _Point:
        """Newton's, towards these products of the slacks and the duals."""
        wanted = jnp.where(paired, products / divisors - slacks, 0)
        missing = wanted[0] - wanted[1] - residuals.primal
        pull = jnp.where(free, (weights * missing) @ rows - residuals.dual, 0)
        dx = cho_solve((root, True), pull)
        dy = weights * (missing - rows @ dx)
        moves = jnp.stack([dy, jnp.where(paired[1], -dy, 0)])
        return _Point(dx, wanted - slacks * moves / divisors, moves)

    def moved(along: _Point, share: float) -> _Point:
        """Only a linear program's two sides can take steps of different lengths."""
        primal, dual = (
            share / jnp.where(paired, -change / values, 0).max(initial=share)
            for values, change in zip(point[1:], along[1:], strict=True)
        )
        if program.quadratic is not None:
            primal = dual = jnp.minimum(primal, dual)
        return _Point(
            point.x + primal * along.x, slacks + primal * along.slacks, duals + dual * along.duals
        )

    predictor = direction(jnp.zeros_like(slacks))
    trial = moved(predictor, 1.0)
    gap = (slacks * duals).sum()
    target = ((trial.slacks * trial.duals).sum() / gap) ** 3 * gap / paired.sum()
    return moved(direction(target - predictor.slacks * predictor.duals), _TO_THE_BOUNDARY)


class _Search(NamedTuple):
    point: _Point
    residuals: _Residuals
    best: Float[Array, " size"]
    least_error: Float[Array, ""]
    steps: Array


def solve(program: Program, start: Float[Array, " size"]) -> Solution:
    """The optimum, from a `start` that need not meet the rows. If there is none, it says so."""

    def unfinished(search: _Search) -> Array:
        return (search.residuals.error > _AIM) & (search.steps < _MOST_STEPS)  # NaN ends it too

    def advance(search: _Search) -> _Search:
        point = _step(program, search.point, search.residuals)
        residuals = _residuals(program, point)
        new, old = (point.x, residuals.error), (search.best, search.least_error)
        return _Search(point, residuals, *either(new[1] < old[1], new, old), search.steps + 1)

    first = _start(program, start)
    search = _Search(first, _residuals(program, first), start, jnp.array(jnp.inf), jnp.array(0))
    search = lax.while_loop(unfinished, advance, search)
    return Solution(search.best, search.least_error < _CERTIFIED, search.steps)
