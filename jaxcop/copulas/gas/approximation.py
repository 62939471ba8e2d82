"""The variational approximation of a GAS copula's posterior."""

import jax
import numpy as np

from jaxcop.copulas.gas.coordinates import Start, groups_of, recentred
from jaxcop.copulas.gas.posterior import Posterior, slices
from jaxcop.inference.job import Job
from jaxcop_samplers.chains import runner
from jaxcop_samplers.variational import ascent
from jaxcop_samplers.variational.transport import Carried, Frame, Transport

_FIRST_SHARE = 0.375  # of the steps, which find the centre that the rest work about
# No b is among them: its posterior can be far from normal, and a chain may have to jump across it.
_DRIVERS = ("a", "nu", "gamma", "f_c", "a_sector", "h_c")
# Past this many, the drivers' dense correlations would cost more than they save.
_MOST_DRIVERS = 500


def unfitted(first: Start) -> Carried:
    """Independent normals about the start. Each driver is the sum of one kind of parameter in one
    group.
    """
    data = first.data
    where = slices(data)
    days, groups = data.panel.count_.shape
    kinds = [name for name in _DRIVERS if name in data.parameters]
    if len(kinds) * groups > _MOST_DRIVERS:
        kinds = [name for name in kinds if name in ("nu", "gamma")]
    drivers = np.zeros((len(kinds), groups, where["factor"].start))
    for rows, name in zip(drivers, kinds, strict=True):
        rows[:, where[name]] = groups_of(data, name) == np.arange(groups)[:, None]
    frame = Frame(first.scale, drivers / np.sqrt(np.maximum(drivers.sum(-1, keepdims=True), 1)))
    return Carried(data, frame, Transport.at(first.position, frame, days))


def _ascend(carried: Carried, steps: int, stage: str, job: Job) -> tuple[Carried, float]:
    last = min(ascent.STEPS_APART, steps)
    lanes = job.sample(
        stage,
        ascent.Ascent(Posterior()),
        ascent.initial(carried.transport),
        ascent.Problem(carried.data, carried.frame, np.array(float(steps))),
        runner.Plan(steps - last, last, chunk=ascent.STEPS_APART, brief=True),
        precision="float32",
        title=f"Fitting the {stage}",
    )
    return carried._replace(
        transport=jax.tree.map(np.float64, ascent.fitted(lanes.state))
    ), lanes.stats["invalid"].mean()


def fit(rough: Carried, steps: int, job: Job) -> tuple[Carried, float]:
    """The fitted map, and the share of the last steps that had no finite gradient."""
    first = round(_FIRST_SHARE * steps)
    if first:
        rough = _ascend(rough, first, "first approximation", job)[0]
        data, centre = recentred(rough.data, rough.transport.centre)
        rough = Carried(data, rough.frame, rough.transport._replace(centre=centre))
    return _ascend(rough, steps - first, "approximation", job)
