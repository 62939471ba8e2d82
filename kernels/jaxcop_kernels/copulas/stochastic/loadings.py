"""Factor models with AR(1) states behind their loadings (Creal and Tsay 2015).

With unscaled loadings L on standard normal factors z, a series is y = (L'z + noise) / s, where s =
sqrt(1 + |L|^2) gives it unit variance. Arrays have factors or state components first, and series or
systems last. A `Design` says how states give loadings.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_static
from jaxtyping import Float, Shaped

from jaxcop_kernels.numerics.arrays import log
from jaxcop_kernels.numerics.frozen import Frozen
from jaxcop_kernels.numerics.unrolled_cholesky import Gaussian

FIRST_VARIANCE = 100.0
"""The first day's state has this many times the variance of a step, as in the paper."""
Observed = tuple[Array, ...]
"""What a design's `log_weight` needs of one day, or of many along a first axis."""


def scale(loadings: Float[Array, "factors *cells"]) -> Float[Array, "*cells"]:
    """s = sqrt(1 + |L|^2)."""
    return jnp.sqrt(1 + sum(row**2 for row in loadings))


def factor_posterior(
    loadings: Float[Array, "factors ... series"],
    scaled: Float[Array, "... series"],
    seen: Shaped[Array, "... series"],
) -> Gaussian:
    """z given the series, where `scaled` is y s.

    Its precision is the small matrix of the Woodbury identity.
    """
    precision = [
        [(i == j) + (seen * a * b).sum(-1) for j, b in enumerate(loadings[: i + 1])]
        for i, a in enumerate(loadings)
    ]
    return Gaussian.of(precision, [(seen * row * scaled).sum(-1) for row in loadings])


@register_static
@dataclass(frozen=True)
class Separate:
    """Every series has its own states, one a factor.

    The k-th of the `anchors` has no loading on later factors, and its state for factor k is the log
    of that loading. This fixes the factors' rotation and signs.
    """

    anchors: tuple[int, ...]
    series: int
    integrates_factor = False

    @property
    def factors(self) -> int:
        """One for each anchor."""
        return len(self.anchors)

    def masks(self) -> tuple[np.ndarray, np.ndarray]:
        """(factors, series): which states are logs, and which are in use."""
        logged = np.array(self.anchors)[:, None] == np.arange(self.series)
        return logged, np.cumsum(logged, 0) == logged

    def loadings(self, state: Float[Array, "components ... systems"]) -> Array:
        """The unscaled loadings."""
        rows = zip(state, self.anchors, *self.masks(), strict=True)
        return jnp.stack(
            [
                jnp.where(used, jnp.where(logged, jnp.exp(row[..., anchor, None]), row), 0)
                for row, anchor, logged, used in rows
            ]
        )

    def days(self, y: Array, factor: Array, seen: Array, steady: Array) -> Observed:
        """y, the mask, the moving factors, and the covariates' parts of L'z and of s^2."""
        day = y, seen, *(z[..., None] for z in factor[: self.factors])
        if not len(steady):
            return day
        mean = sum(
            row * z[..., None] for row, z in zip(steady, factor[self.factors :], strict=True)
        )
        return *day, jnp.asarray(mean), jnp.asarray(sum(row**2 for row in steady))

    def log_weight(self, state: Float[Array, "components ... systems"], day: Observed) -> Array:
        """Each series' log density of y given z."""
        y, seen, *rest = day
        factor = rest[: self.factors]
        mean, steady = rest[self.factors :] or (0, 0)
        loadings = self.loadings(state)
        square = 1 + steady + sum(row**2 for row in loadings)
        moving = sum(row * z for row, z in zip(loadings, factor, strict=True))
        residual = y * jnp.sqrt(square) - mean - moving
        return seen * (log(square) - residual**2) / 2


@register_static
@dataclass(frozen=True)
class Blocks:
    """Equicorrelation: the series of a block share their loadings, and all states form one system.

    With B blocks the loadings are a lower triangular B x B matrix with logs on its diagonal, so the
    B (B + 1) / 2 states give every correlation within and between blocks, always positive definite.
    """

    block: tuple[int, ...]
    integrates_factor = True

    @property
    def factors(self) -> int:
        """One for each block."""
        return max(self.block) + 1

    def entries(self) -> list[tuple[int, int]]:
        """The (block, factor) of each state."""
        return [(b, k) for b in range(self.factors) for k in range(b + 1)]

    def by_block(self, state: Float[Array, "components ... systems"]) -> Array:
        """The (factors, ..., blocks) loadings."""
        cell = {
            (b, k): jnp.exp(row) if b == k else row
            for (b, k), row in zip(self.entries(), state, strict=True)
        }
        blocks = range(self.factors)
        return jnp.stack(
            [jnp.concatenate([cell.get((b, k), 0 * state[0]) for b in blocks], -1) for k in blocks]
        )

    def loadings(self, state: Float[Array, "components ... systems"]) -> Array:
        """The unscaled loadings."""
        return self.by_block(state)[..., np.array(self.block)]

    def days(self, y: Array, factor: Array, seen: Array, steady: Array) -> Observed:
        """Each block's count, sum and sum of squares."""
        member = np.eye(self.factors, dtype=y.dtype)[np.array(self.block)]
        return seen @ member, (seen * y) @ member, (seen * y**2) @ member

    def log_weight(self, state: Float[Array, "components ... systems"], day: Observed) -> Array:
        """The log density of all the series, by the Woodbury identity on the blocks' sums."""
        count, total, squares = day
        loadings = self.by_block(state)
        s = scale(loadings)
        posterior = factor_posterior(loadings, s * total / jnp.maximum(count, 1), count)
        return ((count * log(s) - s**2 * squares / 2).sum(-1) + posterior.log_integral())[..., None]


Design = Separate | Blocks
"""A map from (components, ..., systems) states to (factors, ..., series) loadings.

Its `log_weight` is each system's log density of y, less log(2 pi) / 2 a series, from what `days`
gives. There `steady` holds the loadings on the covariates' factors, which come last in z. A design
that `integrates_factor` has z integrated out, and so ignores it.
"""


class Dynamics(Frozen):
    """Each state's mean, persistence and step variance, as (components, systems)."""

    mu: Float[Array, "... systems"]
    phi: Float[Array, "... systems"]
    sigma2: Float[Array, "... systems"]

    def mean_after(self, state: Float[Array, "components ... systems"]) -> Array:
        """The expected next (components, particles, systems) states."""
        return self.mu[:, None] + self.phi[:, None] * (state - self.mu[:, None])


class StateSpace:
    """The loadings as a model for `jaxcop_kernels.smc.particles`."""

    def __init__(self, design: Design, dynamics: Dynamics) -> None:
        self.log_weight = design.log_weight
        self.dynamics = dynamics
        self._sd = jnp.sqrt(dynamics.sigma2)[:, None]

    def initial(self, shocks: Float[Array, "components particles systems"]) -> Array:
        """The first day's states."""
        return self.dynamics.mu[:, None] + FIRST_VARIANCE**0.5 * self._sd * shocks

    def advance(
        self,
        shocks: Float[Array, "components particles systems"],
        state: Float[Array, "components ... systems"],
        day: Observed | None,
    ) -> Array:
        """The next day's states."""
        return self.dynamics.mean_after(state) + self._sd * shocks

    def log_transition(
        self,
        state: Float[Array, "components ... systems"],
        following: Float[Array, "components ... systems"],
        day: Observed | None,
    ) -> Array:
        """The log density of the next day's states, up to a constant."""
        return -(((following - self.dynamics.mean_after(state)) / self._sd) ** 2).sum(0) / 2
