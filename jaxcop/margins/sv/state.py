"""The stochastic-volatility sampler's data and state, and the model that a state stands for."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxcop.margins.sv.priors import LEAST_NU, UserPriors
from jaxcop_kernels.margins.sv import HeavyTailed, Observed, Volatility
from jaxcop_samplers.mcmc.metropolis import Walk

DYNAMICS = "level", "persistence", "sigma2", "leverage"


class Data(NamedTuple):
    """Each series' observations from the first row on, and their regressors."""

    y: Float[Array, "days series"]
    regressors: Float[Array, "regressors days series"]
    seen: Bool[Array, "days series"]
    user: UserPriors | None = None

    @property
    def linked(self) -> Array:
        """The days that have a next day."""
        return jnp.concatenate([self.seen[1:], jnp.zeros_like(self.seen[:1])])

    def residual(self, coefficients: Array) -> Array:
        """y less its mean; 0 where there is no day."""
        return jnp.where(self.seen, self.y - (coefficients[:, None] * self.regressors).sum(0), 0)


class State(NamedTuple):
    """One chain."""

    coefficients: Float[Array, "regressors series"]
    gamma: Float[Array, " series"]
    free: Float[Array, "series 4"]
    """The level, atanh persistence, log sigma and atanh leverage."""
    log_nu: Float[Array, " series"]
    """The log of nu less its least value."""
    h: Float[Array, "days series"]
    log_mixing: Float[Array, "days series"]
    walks: dict[str, Walk]
    sweeps: Float[Array, ""]
    typical: Float[Array, "days series"]
    """The warm-up's mean path, about which `noncentring` approximates the posterior."""


@dataclass(frozen=True)
class Structure:
    """The settings that choose the model."""

    dist: str
    leverage: bool

    def volatility(self, free: Array) -> Volatility:
        """The parameters that `free` stands for."""
        return Volatility(
            free[:, 0],
            jnp.tanh(free[:, 1]),
            jnp.exp(free[:, 2]),
            jnp.tanh(free[:, 3]) if self.leverage else jnp.zeros_like(free[:, 3]),
        )

    def slopes(self, state: State) -> Array:
        """The mean's coefficients, and then any gamma."""
        return jnp.stack([*state.coefficients, *[state.gamma] * (self.dist == "skew-t")])

    def model(self, state: State) -> Volatility:
        """That of the log variance."""
        model = self.volatility(state.free)
        if self.dist == "normal":
            return model
        nu = LEAST_NU[self.dist] + jnp.exp(state.log_nu)
        gamma = state.gamma if self.dist == "skew-t" else None
        return HeavyTailed(**model.by_name(), nu=nu, gamma=gamma)

    def observed(self, state: State, data: Data) -> Observed:
        """What `model` holds still as h moves."""
        model = self.model(state)
        residual = data.residual(state.coefficients)
        if not isinstance(model, HeavyTailed):
            return residual
        return residual, jnp.where(data.seen, model.place(state.h, residual, state.log_mixing), 0)

    def with_path(self, state: State, h: Array, observed: Observed, data: Data) -> State:
        """The state with a new path, and the mixing variables that follow it."""
        model = self.model(state)
        if not isinstance(model, HeavyTailed):
            return state._replace(h=h)
        return state._replace(
            h=h, log_mixing=jnp.where(data.seen, model.log_mixing(h, observed), 0)
        )
