"""The parameter vector of one GARCH-family model: its names, constraints, units and likelihood.

Vectors have parameters along the first axis, and series (if any) along the last.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.margins.garch.settings import Garch, parameter_names
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics.arrays import AnyArray, log, materialised, namespace

# The t needs nu > 2 for a variance, and the skew-t nu > 4. Past 500 both are as good as normal.
NU_RANGE = {"t": (2.05, 500.0), "skew-t": (4.05, 500.0)}
GAMMA_LIMIT = 5.0
UNDER_ONE = 1 - 1e-8
LEAST_OMEGA = 1e-10


def stationary(partial: list[Array]) -> list[Array]:
    """Autoregressive coefficients from partial autocorrelations (Durbin and Levinson)."""
    phi: list[Array] = []
    for newest in partial:
        phi = [a - newest * b for a, b in zip(phi, phi[::-1], strict=True)] + [newest]
    return phi


@dataclass(frozen=True)
class Structure:
    """The shape of a model, as far as compiled code depends on it."""

    model: str
    ar: int
    p: int
    q: int
    dist: str
    ma: int = 0

    @classmethod
    def of(cls, spec: Garch) -> "Structure":
        """The structure of a margin's settings. Empirical innovations are estimated as normal."""
        dist = "normal" if spec.ranked else spec.dist
        return cls(spec.model, spec.ar, spec.p, spec.q, dist, spec.ma)

    @property
    def exponential(self) -> bool:
        """Whether the recursion is for the log variance."""
        return self.model == "egarch"

    @property
    def _sizes(self) -> list[int]:
        leverage = 0 if self.model == "garch" else self.p
        shapes = ["normal", "t", "skew-t"].index(self.dist)
        return [1, self.ar + self.ma, 1, self.p, leverage, self.q, shapes]

    @cached_property
    def names(self) -> list[str]:
        """The parameters, in the vector's order."""
        return parameter_names(self.model, self.ar, self.ma, self.p, self.q, self.dist)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The limits of those parameters that have their own, whatever the others are."""
        ranges = {"nu": NU_RANGE.get(self.dist, (0.0, 0.0)), "gamma": (-GAMMA_LIMIT, GAMMA_LIMIT)}
        for name in () if self.exponential else self.names:
            if name.startswith(("omega", "alpha", "beta")):
                ranges[name] = 0.0, np.inf
        return {name: ranges[name] for name in self.names if name in ranges}

    def persistence(self, vector: np.ndarray) -> np.ndarray:
        """The share of today's variance, or log variance, that tomorrow's keeps on average."""
        _, _, _, alpha, leverage, beta, _ = (part.sum(0) for part in self._parts(vector))
        return beta if self.exponential else alpha + leverage / 2 + beta

    def with_inverse_nu(self, vectors: AnyArray) -> AnyArray:
        """(..., parameters) values with 1 / nu for nu, or back again."""
        xp = namespace(vectors)
        is_nu = np.array(self.names) == "nu"
        return xp.where(is_nu, 1 / xp.where(is_nu, vectors, 1), vectors)

    def _parts(self, vector: AnyArray) -> list[AnyArray]:
        ends = itertools.accumulate(self._sizes, initial=0)
        return [vector[start:end] for start, end in itertools.pairwise(ends)]

    def split(self, vector: AnyArray) -> tuple[garch.Parameters, AnyArray]:
        """The recursion's parameters, and the innovations' shapes."""
        mu, phi, omega, alpha, leverage, beta, shape = self._parts(vector)
        theta = phi[self.ar :] if self.ma else None
        recursion = garch.Parameters(mu[0], phi[: self.ar], omega[0], alpha, leverage, beta, theta)
        return recursion, shape

    def constrain(self, free: Array, closed: bool) -> Array:
        """Stationary parameters from unconstrained numbers.

        An optimum often lies on a boundary (alpha = 0, or persistence 1), so the `closed` map for
        optimisers reaches it at a finite point. The open one is the bijection that samplers need.
        """

        units = materialised(jnp.sin(free) ** 2 if closed else jax.nn.sigmoid(free))
        mu, _, omega, alpha, leverage, _, _ = map(list, self._parts(free))
        _, phi, _, rises, falls, beta, shape = map(list, self._parts(units))
        partial = [UNDER_ONE * (2 * unit - 1) for unit in phi]
        phi = stationary(partial[: self.ar]) + [-one for one in stationary(partial[self.ar :])]
        if self.exponential:
            beta = stationary([UNDER_ONE * (2 * unit - 1) for unit in beta])
        else:
            omega = [LEAST_OMEGA + (omega[0] ** 2 if closed else jnp.exp(omega[0]))]
            # Persistence is a stick, broken in turn among the variances and the shocks.
            first, *cuts = beta + rises + falls
            rest = UNDER_ONE * first
            shares = list[Array]()
            for cut in cuts:
                shares = [*shares, rest * cut]
                rest = rest * (1 - cut)
            shares.append(rest)
            beta = shares[: self.q]
            alpha = shares[self.q :][: self.p]
            falls = shares[self.q + self.p :]
            if leverage:
                leverage = [2 * (fall - rise) for fall, rise in zip(falls, alpha, strict=True)]
                alpha = [2 * rise for rise in alpha]
        if shape:
            low, high = NU_RANGE[self.dist]
            nu = 1 / (1 / high + (1 / low - 1 / high) * shape[0])
            shape = [nu, *(GAMMA_LIMIT * (2 * unit - 1) for unit in shape[1:])]
        return jnp.stack(mu + phi + omega + alpha + leverage + beta + shape)

    def constrained_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Which unconstrained numbers stand for a share of an interval, and which for a
        positive.
        """
        plain = not self.exponential
        share = np.repeat([False, True, False, plain, plain, True, True], self._sizes)
        return share, np.repeat([False, False, plain, False, False, False, False], self._sizes)

    def start(self, persistence: float, reaction: float) -> np.ndarray:
        """A starting point for the closed map, for returns with mean 0 and variance 1."""
        if self.exponential:
            omega = 0.0
            beta = [(1 + persistence) / 2, *[0.5] * self.q][: self.q]
            dynamics = [2 * reaction / self.p] * self.p + [0.0] * self.p + beta
        else:
            shocks = sum(self._sizes[3:5])
            carried = [(persistence - reaction) * 0.9 * 0.1**lag for lag in range(self.q)]
            carried[:1] = [persistence - reaction - sum(carried[1:])][: self.q]
            shares = np.array(carried + [reaction / shocks] * shocks)
            rests = np.cumsum(shares[::-1])[::-1]
            omega = np.sqrt(1 - rests[0])
            dynamics = [rests[0], *(shares / rests)[:-1]]
        shape = {"normal": [], "t": [0.33], "skew-t": [0.67, 0.5]}[self.dist]
        values = np.array([0.0, *[0.5] * (self.ar + self.ma), omega, *dynamics, *shape])
        share = self.constrained_entries()[0]
        values[share] = np.arcsin(np.sqrt(values[share]))
        return values

    def in_units(self, vector: AnyArray, centre: AnyArray, scale: AnyArray) -> AnyArray:
        """The parameters for `centre + scale x` from those for x. The map is affine."""
        mu, phi, omega, alpha, leverage, beta, shape = self._parts(vector)
        xp = namespace(vector)
        mu = scale * mu + centre * (1 - phi[: self.ar].sum(0))
        omega = (
            omega + (1 - beta.sum(0)) * 2 * xp.log(scale) if self.exponential else omega * scale**2
        )
        return xp.concatenate([mu, phi, omega, alpha, leverage, beta, shape])

    def log_density(self, standard: Array, shape: Array) -> Array:
        """The log density of (days, series) innovations."""
        if self.dist == "skew-t":
            return innovations.skewed_t(standard, *shape)
        return innovations.t(standard, *shape) if self.dist == "t" else innovations.normal(standard)

    def standardised(self, vector: Array, packed: Array, seen: Array) -> tuple[Array, Array]:
        """The standardised shocks of a packed sample (see `garch.start`), and their terms of the
        log-likelihood.
        """
        parameters, shape = self.split(vector)
        shocks, variance = garch.fitted(parameters, packed, seen, self.exponential)
        variance = jnp.where(seen, variance, 1)
        standard = shocks * jnp.sqrt(1 / variance)
        return standard, jnp.where(seen, self.log_density(standard, shape) - log(variance) / 2, 0)

    def log_likelihood(self, vector: Array, packed: Array, seen: Array) -> Array:
        """Each day's and series' term."""
        return self.standardised(vector, packed, seen)[1]
