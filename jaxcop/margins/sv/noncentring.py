"""A partially non-centred move of the parameters, which the path and the mixing variables follow.

Returns say much about a path's slow swings and almost nothing about its daily steps. So given the
path, sigma and the leverage are nearly known; and given the standardised steps, they are nearly
known too. This move holds still the path's standardised distance from a normal approximation of
its posterior, and each mixing variable's place in its own. That leaves the parameters almost as
free as if both were integrated out. The approximations only set the acceptance rate: the move is
exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcop.margins.sv import priors
from jaxcop.margins.sv.path import Observations
from jaxcop.margins.sv.state import DYNAMICS, Data, State, Structure
from jaxcop_samplers.execution import by_device, lanes
from jaxcop_samplers.mcmc import metropolis

_MOVES = 6
_MOVES_ON_AN_ACCELERATOR = 2  # each is many launches
_TAILS = {"normal": (), "t": ("nu",), "skew-t": ("nu", "gamma", "mu")}
# gamma delta matters on a day when its variance is at least this share of exp h.
_TELLING_SHARE = 0.25
Point = Float[Array, "series parameters"]


def parameters(dist: str) -> tuple[str, ...]:
    """Those that a `Point` holds, in order."""
    return *DYNAMICS, *_TAILS[dist]


class _Held(NamedTuple):
    """A state, with what stays the same as its parameters move."""

    structure: Structure
    state: State
    data: Data
    days: Observations
    normals: Float[Array, "days series"]

    def point(self) -> Point:
        state = self.state
        every = jnp.column_stack([state.free, state.log_nu, state.gamma, state.coefficients[0]])
        return every[:, : len(parameters(self.structure.dist))]

    def _placed(self, point: Point) -> tuple[State, Observations]:
        state = self.state._replace(free=point[:, :4])
        if self.structure.dist != "normal":
            state = state._replace(log_nu=point[:, 4])
        if self.structure.dist != "skew-t":
            return state, self.days
        residual, places = self.days.observed
        residual -= (point[:, 6] - state.coefficients[0]) * self.data.regressors[0]
        coefficients = jnp.concatenate([point[None, :, 6], state.coefficients[1:]])
        state = state._replace(gamma=point[:, 5], coefficients=coefficients)
        return state, self.days._replace(observed=(residual, places))

    def _path(self, state: State, days: Observations) -> tuple[Array, Array]:
        """The path under the state's parameters, and the log Jacobian of the map to it."""
        near = days.approximation(self.structure.model(state))
        h = jnp.where(days.seen, days.typical + near.distance(self.normals), state.h)
        return h, days.seen.sum(0) * jnp.log(near.sd)

    def log_density(self, point: Point) -> Float[Array, " series"]:
        state, days = self._placed(point)
        h, log_jacobian = self._path(state, days)
        user = self.data.user
        prior = priors.of_dynamics(state.free, user)
        if self.structure.dist != "normal":
            prior += priors.of_nu(state.log_nu, self.structure.dist, user)
        if self.structure.dist == "skew-t":
            prior += priors.of_slopes(self.structure.slopes(state), user)
        height = prior + days.log_density(self.structure.model(state), h) + log_jacobian
        return jnp.where(prior > -jnp.inf, height, -jnp.inf)

    def state_at(self, point: Point) -> State:
        state, days = self._placed(point)
        return self.structure.with_path(state, self._path(state, days)[0], days.observed, self.data)

    def with_places(self, places: Array) -> "_Held":
        return self._replace(days=self.days._replace(observed=(self.days.observed[0], places)))


def _mirrored(key: Array, held: _Held, point: Point) -> tuple[_Held, Point]:
    """Try the other sign of gamma, with the same mean. The map is its own inverse.

    With a large nu, gamma delta is nearly symmetric, and acts as a floor under the variance. Both
    signs then fit, with a trough between. Where the floor matters, delta is turned over too.
    """
    nu = priors.LEAST_NU["skew-t"] + jnp.exp(point[:, 4])
    gamma = point[:, 5]
    other = jnp.column_stack([point[:, :5], -gamma, point[:, 6] + 2 * gamma * nu / (nu - 2)])
    places = held.days.observed[1]
    telling = 2 * gamma**2 / nu > _TELLING_SHARE * jnp.exp(held.days.typical)
    turned = jnp.where(telling, -places, places)
    before, after = lanes(
        lambda at, own: held.with_places(own).log_density(at),
        jnp.stack([point, other]),
        jnp.stack([places, turned]),
    )
    taken = metropolis.accept(key, after - before)
    if user := held.data.user:
        taken &= (user.sd[0] > 0) & (user.sd[-1] > 0)
    return held.with_places(jnp.where(taken, turned, places)), jnp.where(
        taken[:, None], other, point
    )


def move(key: Array, structure: Structure, state: State, data: Data, rate: Array) -> State:
    """Move each day's log variance, and then the parameters, by random-walk Metropolis.

    The proposals and the typical path adapt at `rate`.
    """
    for_days, for_walk, for_mirror = jax.random.split(key, 3)
    typical = state.typical
    days = Observations(structure.observed(state, data), data.seen, data.linked, typical)
    model = structure.model(state)
    normals = days.approximation(model).normals(
        days.after_random_walks(for_days, model, state.h) - typical
    )
    held = _Held(structure, state, data, days, normals)
    moves = by_device(_MOVES, _MOVES_ON_AN_ACCELERATOR)
    point, walk = metropolis.walk(
        for_walk, held.point(), state.walks["partial"], held.log_density, rate, moves
    )
    if structure.dist == "skew-t":
        held, point = _mirrored(for_mirror, held, point)
    state = held.state_at(point)
    return state._replace(
        typical=typical + rate * (state.h - typical), walks=state.walks | {"partial": walk}
    )
