"""The parameter vector of one GARCH-family model: its names, constraints, units and likelihood.

Vectors have parameters along the first axis, and series (if any) along the last.
"""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcop.margins.garch.settings import Garch
from jaxcop_kernels.distributions import innovations
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics.arrays import AnyArray, log

# The t needs nu > 2 for a variance, and the skew-t nu > 4. Past 500 both are as good as normal.
NU_RANGE = {"t": (2.05, 500.0), "skew-t": (4.05, 500.0)}
GAMMA_LIMIT = 5.0
_UNDER_ONE = 1 - 1e-8
_LEAST_OMEGA = 1e-10


def _numbered(name: str, count: int) -> list[str]:
    return [name if lag == 0 else f"{name}{lag + 1}" for lag in range(count)]


def _stationary(partial: list[Array]) -> list[Array]:
    """Autoregressive coefficients from partial autocorrelations (Durbin and Levinson)."""
    phi: list[Array] = []
    for newest in partial:
        phi = [a - newest * b for a, b in zip(phi, phi[::-1], strict=True)] + [newest]
    return phi


@dataclass(frozen=True)
class Form:
    """The shape of a model, as far as compiled code depends on it."""

    model: str
    ar: int
    p: int
    q: int
    dist: str

    @classmethod
    def of(cls, spec: Garch) -> "Form":
        """The form of a margin's settings. Empirical innovations are estimated as normal."""
        return cls(spec.model, spec.ar, spec.p, spec.q, spec.dist.replace("empirical", "normal"))

    @property
    def exponential(self) -> bool:
        """Whether the recursion is for the log variance."""
        return self.model == "egarch"

    @property
    def _sizes(self) -> list[int]:
        leverage = 0 if self.model == "garch" else self.p
        return [1, self.ar, 1, self.p, leverage, self.q, ["normal", "t", "skew-t"].index(self.dist)]

    @property
    def names(self) -> list[str]:
        """The parameters, in the vector's order."""
        return [
            "mu",
            *(f"phi{lag + 1}" for lag in range(self.ar)),
            "omega",
            *_numbered("alpha", self.p),
            *_numbered("leverage", self._sizes[4]),
            *_numbered("beta", self.q),
            *["nu", "gamma"][: self._sizes[6]],
        ]

    def _parts(self, vector: AnyArray) -> list[PyTree]:
        ends = np.cumsum([0, *self._sizes])
        return [vector[start:end] for start, end in itertools.pairwise(ends)]

    def split(self, vector: AnyArray) -> tuple[garch.Parameters, PyTree]:
        """The recursion's parameters, and the innovations' shapes."""
        mu, phi, omega, alpha, leverage, beta, shape = self._parts(vector)
        return garch.Parameters(mu[0], phi, omega[0], alpha, leverage, beta), shape

    def constrain(self, free: Array, closed: bool) -> Array:
        """Stationary parameters from unconstrained numbers.

        An optimum often lies on a boundary (alpha = 0, or persistence 1), so the `closed` map for
        optimisers reaches it at a finite point. The open one is the bijection that samplers need.
        """

        def unit(y: Array) -> Array:
            return jnp.sin(y) ** 2 if closed else jax.nn.sigmoid(y)

        mu, phi, omega, alpha, leverage, beta, shape = (list(part) for part in self._parts(free))
        phi = _stationary([_UNDER_ONE * (2 * unit(y) - 1) for y in phi])
        if self.exponential:
            beta = _stationary([_UNDER_ONE * (2 * unit(y) - 1) for y in beta])
        else:
            omega = [_LEAST_OMEGA + (omega[0] ** 2 if closed else jnp.exp(omega[0]))]
            # Persistence is a stick, broken in turn among the variances and the shocks.
            first, *cuts = (unit(y) for y in beta + alpha + leverage)
            rest = _UNDER_ONE * first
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
            nu = 1 / (1 / high + (1 / low - 1 / high) * unit(shape[0]))
            shape = [nu, *(GAMMA_LIMIT * (2 * unit(y) - 1) for y in shape[1:])]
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
        values = np.array([0.0, *[0.5] * self.ar, omega, *dynamics, *shape])
        share = self.constrained_entries()[0]
        values[share] = np.arcsin(np.sqrt(values[share]))
        return values

    def in_units(self, vector: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The parameters for `centre + scale x` from those for x. The map is affine."""
        mu, phi, omega, alpha, leverage, beta, shape = self._parts(vector)
        mu = scale * mu + centre * (1 - phi.sum(0))
        omega = (
            omega + (1 - beta.sum(0)) * 2 * np.log(scale) if self.exponential else omega * scale**2
        )
        return np.concatenate([mu, phi, omega, alpha, leverage, beta, shape])

    def log_density(self, standard: Array, shape: Array) -> Array:
        """The log density of (days, series) innovations."""
        laws: list[PyTree] = [innovations.normal, innovations.t, innovations.skewed_t]
        return laws[len(shape)](standard, *shape)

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
