"""The quick parts of the shrunk dynamic correlation, on top of the slow matrix of `shrinkage`.

With `loadings` the series' slow correlations with their own sum, and F their outer product, the
day's correlation matrix is

    exp(level) F + G (slow - F) G,    G = diag(exp(bursts / 2)),

scaled to a unit diagonal. `level` rises when the series move together, and when they fall. A
series' burst rises when its shocks are larger than the others', and so loosens it from them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxcop_kernels.copulas.dcc.shrinkage import unit_diagonal
from jaxcop_kernels.distributions import mixing, student_scores
from jaxcop_kernels.numerics import linear, noise, nonlinear
from jaxcop_kernels.numerics.arrays import materialised

LEVEL_LIMIT = 2.5
"""The level is its recursion's state, bent by tanh to stay within this."""
# The degrees of freedom of the t whose quantiles are the news, and of that which scores the level.
_NEWS_NU = 6.0
_LEVEL_NU = 10.0
_BURST_PERSISTENCE = 0.97
_BURST_REACTION = 0.03
# The series that the usual spread counts for in a day's own, which a few series measure badly.
_SPREAD_PRIOR = 8.0
_FIRST_DAYS = 5.0
_TYPICAL_RHO = 0.3
Reaction = tuple[Array, ...]
"""The level's a, b and g."""


class Dynamics(NamedTuple):
    """The level's reaction, persistence and leverage; a burst's weight; the slow weights' decay."""

    a: Float[Array, ""]
    b: Float[Array, ""]
    g: Float[Array, ""]
    decoupling: Float[Array, ""]
    decay: Float[Array, ""]


class State(NamedTuple):
    """The level before it is bent, the bursts, and the weighted `sums` over past days of 1, of the
    squared mean of the news, and of its variance across series.
    """

    level: Float[Array, "*rows"]
    bursts: Float[Array, "*rows series"]
    sums: Float[Array, "*rows 3"]


class _Day(NamedTuple):
    """What one or more days' scores say, whatever the state."""

    news: Array  # (*rows, series)
    mean: Array  # (*rows,)
    variance: Array  # (*rows,)
    present: Array  # (*rows,)
    moments: Array  # (*rows, 3)
    surprises: Array  # (*rows, series)


def first_sums(series: int, rho: float = _TYPICAL_RHO, days: float = _FIRST_DAYS) -> list[float]:
    """The sums that `days` with equal correlations would leave."""
    return [days, days * (rho + (1 - rho) / series), days * (1 - rho)]


def _spread(ratio: Array, count: Array) -> Array:
    """A day's variance across `count` series over the usual one, shrunk towards 1."""
    freedom = jnp.maximum(count - 1, 0)
    return (_SPREAD_PRIOR + freedom * ratio) / (_SPREAD_PRIOR + freedom)


def _read(scores: Array) -> _Day:
    seen = ~jnp.isnan(scores)
    count = seen.sum(-1)
    nu = jnp.asarray(_NEWS_NU, scores.dtype)
    x = student_scores.quantile(nu, jnp.where(seen, scores, 0))[0] * jnp.sqrt(1 - 2 / nu)

    def across(values: Array) -> Array:
        return (seen * values).sum(-1) / jnp.maximum(count, 1)

    mean = across(x)
    variance = across((x - mean[..., None]) ** 2) * count / jnp.maximum(count - 1, 1)
    # A wild day must not drown the others. Judging it by its mean too would lower the correlations.
    weight = 2 / (1 + _spread(variance / (1 - _TYPICAL_RHO), count))
    moments = jnp.stack([jnp.ones_like(mean), weight * mean**2, weight * variance], -1)
    size = (_NEWS_NU + 1) * x**2 / (_NEWS_NU - 2 + x**2)
    return _Day(
        jnp.where(seen, x * jnp.sqrt(weight)[..., None], jnp.nan),
        mean,
        variance,
        count,
        moments * (count > 1)[..., None],
        seen * (size - across(size)[..., None]),
    )


def _shock(day: _Day, sums: Array) -> Array:
    """The day's mean over its spread across series, each in units of its usual size."""
    usual = sums[..., 1:] / sums[..., :1]
    spread = _spread(day.variance / usual[..., 1], day.present)
    return jnp.where(day.present > 1, day.mean * lax.rsqrt(usual[..., 0] * spread), jnp.nan)


def _next_level(at: Reaction, level: Array, shock: Array) -> Array:
    a, b, g = at
    z = jnp.nan_to_num(shock) * jnp.exp(-level / 2)
    score = z * (_LEVEL_NU + 1) / (_LEVEL_NU - 2 + z**2)
    return jnp.where(jnp.isnan(shock), level, b * level + a * (score * z - 1) - g * score)


def levels(
    at: Reaction, start: Float[Array, ""], shocks: Float[Array, " days"]
) -> tuple[Float[Array, ""], Float[Array, " days"]]:
    """The unbent level after the last day, and before each."""
    return nonlinear.recur(_next_level, at, start, shocks)


def run_filter(
    at: Dynamics, state: State, scores: Float[Array, "days series"]
) -> tuple[State, Float[Array, "days series"], Float[Array, " days"]]:
    """The state after each day, the days' news for the slow matrix, and their shocks to the level.

    A day with no score changes nothing.
    """
    day = _read(scores)
    decay = jnp.where(day.present > 1, at.decay, 1)[:, None]
    persistence = jnp.where(day.present > 0, _BURST_PERSISTENCE, 1)[:, None]
    sums = linear.recur(decay, day.moments, state.sums)
    bursts = linear.recur(persistence, _BURST_REACTION * day.surprises, state.bursts)
    shocks = _shock(day, sums[1])
    paths = levels(at[:3], state.level, shocks), bursts, sums
    after = (jnp.concatenate([before[1:], last[None]]) for last, before in paths)
    return State(*after), day.news, shocks


def bent(level: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """The level that enters the matrix."""
    return LEVEL_LIMIT * jnp.tanh(level / LEVEL_LIMIT)


def _loadings(slow: Array) -> Array:
    return slow.sum(1) * lax.rsqrt(slow.sum())


def _loosened(slow: Array, bursts: Array) -> Array:
    """The matrix at the level 0, before it is scaled."""
    common = jnp.outer(_loadings(slow), _loadings(slow))
    return common + (slow - common) * jnp.outer(jnp.exp(bursts / 2), jnp.exp(bursts / 2))


def matrix(
    slow: Float[Array, "series series"], level: Float[Array, ""], bursts: Float[Array, " series"]
) -> Float[Array, "series series"]:
    """The day's correlations, from the bent level and the weighted bursts."""
    loadings = _loadings(slow)
    return unit_diagonal(_loosened(slow, bursts) + jnp.expm1(level) * jnp.outer(loadings, loadings))


def mean_correlation(
    slow: Float[Array, "series series"],
    level: Float[Array, " days"],
    bursts: Float[Array, "days series"],
    pairs: Float[Array, "series series"],
) -> Float[Array, " days"]:
    """Each day's sum of the entries of `matrix` times the weights `pairs`."""
    loadings = _loadings(slow)
    common = jnp.outer(loadings, loadings)
    sizes = jnp.exp(level[:, None] / 2), jnp.exp(bursts / 2)
    scale = lax.rsqrt((sizes[0] * loadings) ** 2 + sizes[1] ** 2 * (1 - loadings**2))
    shares = [size * scale for size in sizes]
    parts = zip(shares, (common, slow - common), strict=True)
    return jnp.stack([(share @ (pairs * part) * share).sum(1) for share, part in parts]).sum(0)


def log_density(
    slow: Float[Array, "series series"],
    bursts: Float[Array, " series"],
    scores: Float[Array, " series"],
    level: Float[Array, " levels"],
    nu: Float[Array, " shapes"] | None,
) -> Float[Array, "levels _"]:
    """The copula's log density of the scores that are not NaN, at each bent level and each `nu`.

    The level changes the matrix by one outer product, so one factorisation serves them all.
    """
    seen: Bool[Array, " series"] = ~jnp.isnan(scores)
    count = seen.sum()
    scores = jnp.where(seen, scores, 0)
    x = scores[None]  # (shapes, series)
    if nu is not None:
        x, depth = student_scores.quantile(nu[:, None], x)
    base = jnp.where(jnp.outer(seen, seen), _loosened(slow, bursts), jnp.eye(len(slow)))
    root = jnp.linalg.cholesky(base)
    loadings = seen * _loadings(slow)
    gain = jnp.expm1(level)[:, None]  # (levels, 1)
    variances = jnp.diag(base) + gain * loadings**2
    scaled = (jnp.sqrt(variances)[:, None] * x).reshape(-1, len(slow))
    solved = solve_triangular(root, jnp.concatenate([loadings[None], scaled]).T, lower=True).T
    along = solved[0]
    white = solved[1:].reshape(len(level), len(x), -1)
    stretch = 1 + gain * (along @ along)
    distance = (white**2).sum(-1) - gain * (white @ along) ** 2 / stretch
    log_determinant = 2 * jnp.log(jnp.diag(root)).sum() + jnp.log(stretch)
    log_determinant -= jnp.log(variances).sum(1, keepdims=True)
    if nu is None:
        return (scores @ scores - distance - log_determinant) / 2
    constant = gammaln((nu + count) / 2) - gammaln(nu / 2) - count / 2 * jnp.log(nu * jnp.pi)
    joint = constant - (nu + count) / 2 * jnp.log1p(distance / nu) - log_determinant / 2
    return joint - (seen * student_scores.log_density(nu[:, None], depth)).sum(1)


def _to_scores(key: Array, normal: Array, nu: Array | None) -> Array:
    """The scores of (paths, series) correlated normals, once each path has its mixing variable."""
    if nu is None:
        return normal
    return student_scores.to_score(nu, normal * jnp.sqrt(mixing.sample(key, nu, (len(normal), 1))))


def _mirrored(half: Array, paths: int) -> Array:
    both = materialised(half)[:, None] * jnp.array([[1], [-1]], half.dtype)
    return both.reshape(-1, half.shape[-1])[:paths]


def next_day(
    key: PRNGKeyArray, correlation: Float[Array, "series series"], nu: Array | None, paths: int
) -> Float[Array, "paths series"]:
    """One day's scores. Neighbouring paths mirror each other, which halves the work."""
    for_normal, for_mixing = jax.random.split(key)
    white = noise.normal(for_normal, 0, (-(-paths // 2), len(correlation)), correlation.dtype)
    return _mirrored(_to_scores(for_mixing, white @ jnp.linalg.cholesky(correlation).T, nu), paths)


def simulate(
    key: PRNGKeyArray,
    at: Dynamics,
    slow: Float[Array, "series series"],
    state: State,
    nu: Array | None,
    paths: int,
    days: int,
) -> Float[Array, "days paths series"]:
    """Scores over several days. The level and the bursts move, and the slow matrix is held."""
    root = jnp.linalg.cholesky(slow)
    loadings = _loadings(slow)

    def step(state: State, key: Array) -> tuple[State, Array]:
        for_normal, for_mixing = jax.random.split(key)
        normal = noise.normal(for_normal, 0, (paths, len(slow)), slow.dtype) @ root.T
        common = normal.sum(1, keepdims=True) * lax.rsqrt(slow.sum()) * loadings
        together = jnp.exp(bent(state.level)[:, None] / 2)
        apart = jnp.exp(at.decoupling * state.bursts / 2)
        scale = lax.rsqrt((together * loadings) ** 2 + apart**2 * (1 - loadings**2))
        scores = _to_scores(for_mixing, scale * (together * common + apart * (normal - common)), nu)
        day = _read(scores)
        following = State(
            _next_level(at[:3], state.level, _shock(day, state.sums)),
            _BURST_PERSISTENCE * state.bursts + _BURST_REACTION * day.surprises,
            at.decay * state.sums + day.moments,
        )
        return following, scores

    start = State(*(jnp.broadcast_to(part, (paths, *jnp.shape(part))) for part in state))
    return lax.scan(step, start, jax.random.split(key, days))[1]
