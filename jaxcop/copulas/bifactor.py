"""The static Gaussian copula with a market factor and a factor for each group, by EM.

It starts the GAS copula's sampler, and finds groups for users who have none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.core.errors import InputError
from jaxcop_kernels.numerics.arrays import AnyArray, namespace
from jaxcop_kernels.numerics.factorisations import in_turn
from jaxcop_kernels.numerics.unrolled_cholesky import Gaussian
from jaxcop_samplers import execution

_STEPS = 60
_LAST_STEPS = 400
_LARGEST_COMMUNALITY = 0.95
# The last fifth of the days is held out, and groups average at least three series.
_HELD_OUT = 0.2
_LEAST_MEAN_SIZE = 3
_MOST_GROUPS = 40
_FEWEST_DAYS = 100
Matrix = Float[Array, "series series"]
Member = Float[Array, "series groups"]
"""One-hot rows. A group may be empty."""


class Loadings(NamedTuple):
    """On the factors that all series share, the market first; and on each series' own group's."""

    shared: Float[Array, "series factors"]
    own: Float[Array, " series"]

    def dense(self, member: Member) -> Float[Array, "series factors+groups"]:
        """On the shared factors, and then on every group's."""
        return jnp.hstack([self.shared, self.own[:, None] * member])

    def capped(self) -> "Loadings":
        """Scaled down where they would leave a series too little variance of its own."""
        excess = ((self.shared**2).sum(1) + self.own**2) / _LARGEST_COMMUNALITY
        scale = lax.rsqrt(jnp.maximum(excess, 1))
        return Loadings(self.shared * scale[:, None], self.own * scale)


def correlation(scores: Float[AnyArray, "days series"]) -> Float[AnyArray, "series series"]:
    """The correlations about 0, each over the days that its pair shares."""
    xp = namespace(scores)
    seen = (~xp.isnan(scores)).astype(scores.dtype)
    x = xp.nan_to_num(scores)
    squares = (x**2).T @ seen
    pairwise = x.T @ x / xp.sqrt(squares * squares.T + 1e-12)
    return xp.where(np.eye(x.shape[1], dtype=bool), 1, pairwise)


def _leading(matrix: Matrix, member: Member) -> Float[Array, " series"]:
    """In each group, one factor's loadings that sum to more than 0, by principal axes."""
    off = jnp.fill_diagonal(matrix * (member @ member.T), 0, inplace=False)

    def in_group(terms: Array) -> Array:
        return member @ (terms @ member)

    def step(_: int, loading: Array) -> Array:
        image = off @ loading + (1 + loading**2) * loading
        axis = image / (jnp.sqrt(in_group(image**2)) + 1e-300)
        size = in_group(axis * (off @ axis) + (loading * axis) ** 2)
        return (axis * jnp.sqrt(jnp.maximum(size, 1e-3))).clip(-0.95, 0.95)

    loading = lax.fori_loop(0, 30, step, jnp.full(len(matrix), 0.3, matrix.dtype))
    return loading * jnp.copysign(1, in_group(loading))


def _market(matrix: Matrix) -> Float[Array, " series"]:
    return _leading(matrix, jnp.ones_like(matrix[:, :1]))


def _regression(loadings: Float[Array, "series factors"]) -> tuple[Array, Array]:
    """The factors' mean, as a matrix on the scores, and their covariance."""
    weighted = loadings.T / (1 - (loadings**2).sum(1))
    covariance = in_turn(jnp.linalg.inv, jnp.eye(loadings.shape[1]) + weighted @ loadings)
    return covariance @ weighted, covariance


def _improve(matrix: Matrix, loadings: Loadings, member: Member, steps: int | Array) -> Loadings:
    """EM steps. A group of one has no factor."""
    count = loadings.shared.shape[1]
    rows = jnp.arange(len(matrix))
    used = jnp.stack([*(0 * rows + column for column in range(count)), count + member.argmax(1)])

    def step(_: int, loadings: Loadings) -> Loadings:
        slopes, covariance = _regression(loadings.dense(member))
        cross = matrix @ slopes.T
        moment = (covariance + slopes @ cross)[used[:, None], used]
        solved = Gaussian.of(moment, cross[rows, used]).sample(jnp.zeros_like(moment[0]))
        own = jnp.where(member @ member.sum(0) > 1, solved[-1], 0)
        return Loadings(solved[:-1].T, own).capped()

    return lax.fori_loop(0, steps, step, loadings.capped())


def fit(matrix: Matrix, member: Member) -> Loadings:
    """The loadings on the market and on the groups' factors."""
    market = _market(matrix)
    own = _leading(matrix - 0.9 * jnp.outer(market, market), member)
    first = Loadings(0.95 * market[:, None], jnp.where(member @ member.sum(0) > 1, own, 0))
    return _improve(matrix, first, member, _STEPS)


def with_extra(matrix: Matrix, loadings: Loadings, member: Member, count: int) -> Loadings:
    """`fit`'s loadings, refitted with `count` more shared factors.

    They start from the largest eigenvectors of what is left, one at a time. Until then a factor has
    loadings of 0, which EM leaves as they are.
    """

    def add(column: int, loadings: Loadings) -> Loadings:
        dense = loadings.dense(member)
        left = jnp.fill_diagonal(matrix - dense @ dense.T, 0, inplace=False)
        values, vectors = in_turn(jnp.linalg.eigh, left)
        new = vectors[:, -1] * jnp.sqrt(jnp.maximum(values[-1], 1e-3))
        wider = loadings._replace(shared=loadings.shared.at[:, column].set(new))
        steps = jnp.where(column < count, _STEPS, _STEPS + _LAST_STEPS)
        return _improve(matrix, wider, member, steps)

    padded = loadings._replace(shared=jnp.pad(loadings.shared, ((0, 0), (0, count))))
    return lax.fori_loop(1, 1 + count, add, padded)


def market_factor(
    loadings: Loadings, member: Member, scores: Float[Array, "days series"]
) -> tuple[Float[Array, " days"], Float[Array, " days"]]:
    """The market factor's mean and variance on each day, roughly so where cells are missing."""
    slopes, covariance = _regression(loadings.dense(member))
    share = (~jnp.isnan(scores)).mean(1, dtype=scores.dtype)
    mean = jnp.nan_to_num(scores) @ slopes[0] / jnp.maximum(share, 0.1)
    return mean, jnp.where(share > 0, covariance[0, 0], 1)


def _log_score(member: Member, training: Matrix, held_out: Matrix) -> Float[Array, ""]:
    """A day's expected log copula density, under the held-out correlations."""
    loadings = fit(training, member).dense(member)
    own, slopes, covariance = 1 - (loadings**2).sum(1), *_regression(loadings)
    trace = (1 / own).sum() - ((loadings.T / own) * (slopes @ held_out)).sum()
    log_volume = in_turn(jnp.linalg.slogdet, covariance)[1]
    return -(jnp.log(own).sum() - log_volume + trace - len(own)) / 2


def _clusters(matrix: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    """Ward's clustering of the correlations that one factor leaves, cut into each number of
    groups.
    """
    from scipy.cluster import hierarchy

    (market,) = execution.mapped(_market, (matrix[None],))
    rest = (matrix - np.outer(market, market)) / np.sqrt(np.outer(1 - market**2, 1 - market**2))
    tree = hierarchy.linkage(np.sqrt((1 - rest[np.triu_indices(len(rest), 1)]).clip(0)), "ward")
    return [
        np.unique(hierarchy.fcluster(tree, count, "maxclust"), return_inverse=True)[1]
        for count in counts
    ]


def learn_groups(scores: np.ndarray, names: Sequence[str]) -> tuple[dict[str, str], str]:
    """Each series' group, and a sentence on how many there are.

    That number scores best on held-out days.
    """
    scores = scores[~np.isnan(scores).all(1)]
    counts = range(2, min(len(names) // _LEAST_MEAN_SIZE, _MOST_GROUPS) + 1)
    cut = round(len(scores) * (1 - _HELD_OUT))
    if not counts or len(scores) < _FEWEST_DAYS:
        raise InputError(
            f"Learning groups needs {2 * _LEAST_MEAN_SIZE} series and {_FEWEST_DAYS} days. Give "
            "the groups instead."
        )
    training = correlation(scores[:cut])
    held_out = correlation(scores[cut:])
    members = np.eye(counts[-1])[_clusters(training, counts)]
    # With no member in any group, the market is the only factor.
    members = np.concatenate([members, np.zeros_like(members[:1])])
    *gains, plain = execution.mapped(
        _log_score, (members,), training, held_out, bytes_each=4 * training.nbytes
    )
    gain = max(gains) - plain
    group = _clusters(correlation(scores), [counts[int(np.argmax(gains))]])[0]
    note = (
        f"Learnt {1 + group.max()} groups. On the last {len(scores) - cut} days, held out, their "
        f"factors add {gain:.2f} a day to a static Gaussian log score."
    )
    return {name: f"G{1 + g:02d}" for name, g in zip(names, group, strict=True)}, note
