"""Moves of the parameters that have the path and the mixing variables in tow.

The path follows by `carrying`, and the mixing variables by keeping their places.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxcop.margins.sv import priors
from jaxcop.margins.sv.carrying import Days
from jaxcop.margins.sv.state import DYNAMICS, Data, Form, State
from jaxcop_kernels.numerics import backend
from jaxcop_samplers.execution import lanes
from jaxcop_samplers.mcmc import metropolis

_MOVES = {"cpu": 6, "accelerator": 2}  # each is many launches
_TAILS = {"normal": (), "t": ("nu",), "skew-t": ("nu", "gamma", "mu")}
# gamma delta matters on a day when its variance is at least this share of exp h.
_TELLING_SHARE = 0.25
Point = Float[Array, "series parameters"]


def parameters(dist: str) -> tuple[str, ...]:
    """Those that a `Point` holds, in order."""
    return *DYNAMICS, *_TAILS[dist]


class _Tow(NamedTuple):
    """A state, with what stays the same as its parameters move."""

    form: Form
    state: State
    data: Data
    days: Days
    normals: Float[Array, "days series"]

    def point(self) -> Point:
        state = self.state
        every = jnp.column_stack([state.free, state.log_nu, state.gamma, state.coefficients[0]])
        return every[:, : len(parameters(self.form.dist))]

    def _placed(self, point: Point) -> tuple[State, Days]:
        state = self.state._replace(free=point[:, :4])
        if self.form.dist != "normal":
            state = state._replace(log_nu=point[:, 4])
        if self.form.dist != "skew-t":
            return state, self.days
        residual, places = self.days.observed
        residual -= (point[:, 6] - state.coefficients[0]) * self.data.regressors[0]
        coefficients = jnp.concatenate([point[None, :, 6], state.coefficients[1:]])
        state = state._replace(gamma=point[:, 5], coefficients=coefficients)
        return state, self.days._replace(observed=(residual, places))

    def _path(self, state: State, days: Days) -> tuple[Array, Array]:
        """The path under the state's parameters, and the log Jacobian of the map to it."""
        near = days.approximation(self.form.model(state))
        h = jnp.where(days.seen, days.typical + near.distance(self.normals), state.h)
        return h, days.seen.sum(0) * jnp.log(near.sd)

    def log_density(self, point: Point) -> Float[Array, " series"]:
        state, days = self._placed(point)
        h, log_jacobian = self._path(state, days)
        told = self.data.told
        prior = priors.of_dynamics(state.free, told)
        if self.form.dist != "normal":
            prior += priors.of_nu(state.log_nu, self.form.dist, told)
        if self.form.dist == "skew-t":
            prior += priors.of_slopes(self.form.slopes(state), told)
        height = prior + days.log_density(self.form.model(state), h) + log_jacobian
        return jnp.where(prior > -jnp.inf, height, -jnp.inf)

    def landed(self, point: Point) -> State:
        state, days = self._placed(point)
        return self.form.with_path(state, self._path(state, days)[0], days.observed, self.data)

    def with_places(self, places: Array) -> "_Tow":
        return self._replace(days=self.days._replace(observed=(self.days.observed[0], places)))


def _mirrored(key: Array, tow: _Tow, point: Point) -> tuple[_Tow, Point]:
    """Try the other sign of gamma, with the same mean. The map is its own inverse.

    With a large nu, gamma delta is nearly symmetric, and acts as a floor under the variance. Both
    signs then fit, with a trough between. Where the floor matters, delta is turned over too.
    """
    nu = priors.LEAST_NU["skew-t"] + jnp.exp(point[:, 4])
    gamma = point[:, 5]
    other = jnp.column_stack([point[:, :5], -gamma, point[:, 6] + 2 * gamma * nu / (nu - 2)])
    places = tow.days.observed[1]
    telling = 2 * gamma**2 / nu > _TELLING_SHARE * jnp.exp(tow.days.typical)
    turned = jnp.where(telling, -places, places)
    before, after = lanes(
        lambda at, own: tow.with_places(own).log_density(at),
        jnp.stack([point, other]),
        jnp.stack([places, turned]),
    )
    taken = metropolis.accept(key, after - before)
    if told := tow.data.told:
        taken &= (told.sd[0] > 0) & (told.sd[-1] > 0)
    return tow.with_places(jnp.where(taken, turned, places)), jnp.where(
        taken[:, None], other, point
    )


def move(key: Array, form: Form, state: State, data: Data, rate: Array) -> State:
    """Jostle the path, and walk. The proposals and the typical path adapt at `rate`."""
    for_days, for_walk, for_mirror = jax.random.split(key, 3)
    typical: PyTree = state.typical
    days = Days(form.observed(state, data), data.seen, data.linked, typical)
    model = form.model(state)
    normals = days.approximation(model).normals(days.jostled(for_days, model, state.h) - typical)
    tow = _Tow(form, state, data, days, normals)
    point, walk = metropolis.walk(
        for_walk, tow.point(), state.walks["carried"], tow.log_density, rate, _MOVES[backend.form()]
    )
    if form.dist == "skew-t":
        tow, point = _mirrored(for_mirror, tow, point)
    state = tow.landed(point)
    return state._replace(
        typical=typical + rate * (state.h - typical), walks=state.walks | {"carried": walk}
    )
