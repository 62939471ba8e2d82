"""The variational approximation of a GAS copula's posterior."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcop.copulas.gas import coordinates, start
from jaxcop.copulas.gas.posterior import Data, Posterior, slices
from jaxcop.inference.executors import Executor
from jaxcop_samplers.chains import runner
from jaxcop_samplers.execution import light
from jaxcop_samplers.variational import ascent
from jaxcop_samplers.variational.transport import Carried, Frame, Transport

_FIRST_SHARE = 0.375  # of the steps, which find the centre that the rest work about
# No b is among them: its posterior can be far from normal, and a chain may have to jump across it.
_DRIVERS = ("a", "nu", "gamma", "f_c", "a_sector", "h_c")
# Past this many, the drivers' dense correlations would cost more than they save.
_MOST_DRIVERS = 500


def unfitted(first: coordinates.Start) -> Carried[Data]:
    """Independent normals about the start. Each driver is the sum of one kind of parameter in one
    group.
    """
    data = first.data
    where = slices(data)
    days, groups = data.panel.count_.shape
    kinds = [name for name in _DRIVERS if name in data.parameters]
    if len(kinds) * groups > _MOST_DRIVERS:
        kinds = [name for name in kinds if name in ("nu", "gamma")]
    drivers = jnp.zeros((len(kinds), groups, where["factor"].start))
    for kind, name in enumerate(kinds):
        member = coordinates.groups_of(data, name) == jnp.arange(groups)[:, None]
        drivers = drivers.at[kind, :, where[name]].set(member)
    frame = Frame(first.scale, drivers / jnp.sqrt(jnp.maximum(drivers.sum(-1, keepdims=True), 1)))
    return Carried(data, frame, Transport.at(first.position, frame, days))


@light
def _begun(
    data: Data, guess: start.Guess, grid: start.Grid | None
) -> tuple[start.Guess, Data, Frame, ascent.State]:
    guess = start.completed(data, guess, grid)
    centred = ["f_c"]
    if "a_sector" in data.parameters and (second := data.expand(guess.value).sectors):
        centred.append("h_c")
        data = data._replace(panel=data.panel._replace(pivot=second.f_c))
    data, frame, transport = unfitted(coordinates.flattened(data, guess, centred))
    return guess, data.own(), frame, ascent.initial(transport)


@light
def fitted(lanes: ascent.State) -> Transport:
    """The lanes' mean map, in the precision in force."""
    return jax.tree.map(lambda leaf: leaf.astype(float), ascent.fitted(lanes))


@light
def _recentred(data: Data, lanes: ascent.State) -> tuple[Data, ascent.State]:
    transport = fitted(lanes)
    data, centre = coordinates.recentred(data, transport.centre)
    return data.own(), ascent.initial(transport._replace(centre=centre))


def fit(
    run: Executor, data: Data, guess: start.Guess, grid: start.Grid | None, steps: int
) -> tuple[start.Guess, Data, Frame, runner.Sampled[ascent.State]]:
    """The whole guess, the data and the frame that the map is for, and the ascent's last steps."""
    guess, own, frame, lanes = run.call(_begun, data, guess, grid)

    def ascend(
        stage: str, own: Data, lanes: ascent.State, steps: int
    ) -> runner.Sampled[ascent.State]:
        last = min(ascent.STEPS_APART, steps)
        return run.sample(
            stage,
            ascent.Ascent(Posterior()),
            lanes,
            ascent.Objective(own.sharing(data), frame, np.array(float(steps))),
            runner.Plan(steps - last, last, chunk=ascent.STEPS_APART, brief=True),
            precision="float32",
            title=f"Fitting the {stage}",
        )

    if first := round(_FIRST_SHARE * steps):
        lanes = ascend("first approximation", own, lanes, first).state
        own, lanes = run.call(_recentred, own.sharing(data), lanes)
    return guess, own.sharing(data), frame, ascend("approximation", own, lanes, steps - first)
