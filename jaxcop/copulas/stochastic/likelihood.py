"""A stochastic copula's likelihood at one value of its parameters, by a nested particle filter."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas import families
from jaxcop.copulas.fitted import information_criteria
from jaxcop.copulas.stochastic import filters
from jaxcop.copulas.stochastic.structure import FactorModel, Values
from jaxcop.inference.executors import Executor
from jaxcop.inference.parameters import Parameter
from jaxcop.inference.pure import Panel
from jaxcop_kernels.copulas.stochastic import model as stochastic
from jaxcop_kernels.copulas.stochastic.loadings import Blocks
from jaxcop_kernels.distributions.tabulated import Table
from jaxcop_kernels.numerics import noise

CRITERIA = ("log_likelihood", "mc_error", "parameters", "log_score", "aic", "bic")
_RUNS = 4
_COPIES = 16
# A filter forgets its errors well within this many days, so such spans' errors are all but
# independent.
_SPAN = 100


def _log_densities(
    number: Array,
    key: Array,
    values: Values,
    parameters: dict[str, Parameter],
    table: Table | None,
    panel: Panel,
    model: FactorModel,
) -> Float[Array, " days"]:
    """One run, which has a copy of the filter for each particle."""
    for_start, for_days = jax.random.split(jax.random.fold_in(key, number))
    values = filters.with_fixed(values, parameters)
    tiled = {name: jnp.tile(value, (_COPIES, 1)) for name, value in values.items()}
    copies = filters.start(model, tiled, None, partial(noise.normal, for_start, 0, dtype=float))
    days = panel.values, panel.covariates
    return stochastic.log_densities(
        for_days, model.design, model.expand(table, values), copies, days, jnp.array(model.group)
    )


def runs(
    run: Executor,
    model: FactorModel,
    values: Values,
    parameters: dict[str, Parameter],
    panel: Panel,
) -> Float[Array, "runs days"]:
    """Each day's log density at `values`, from a few independent runs of the filter."""
    nodes = filters.BLOCK_CLOUD if isinstance(model.design, Blocks) else 8**model.components
    return run.map(
        _log_densities,
        (np.arange(_RUNS, dtype=np.uint32),),
        run.key("criteria"),
        values,
        parameters,
        families.table(model.family),
        panel,
        bytes_each=800 * _COPIES * min(nodes, 256) * model.components * len(model.group),
        model=model,
    )


def combined(runs: Float[np.ndarray, "runs days"]) -> tuple[float, float]:
    """One log-likelihood and its error from independent runs' log densities.

    A run's likelihood is unbiased, so its log is too low by half its variance. Here each span's
    likelihoods are averaged over the runs, and the jackknife removes what is left of that bias.
    With very noisy spans it cannot, so the error is never less than what it removed.
    """
    count = len(runs)
    spans = np.array_split(runs, max(runs.shape[1] // _SPAN, 1), 1)
    logs = np.stack([span.sum(1) for span in spans], 1)  # (runs, spans)
    whole = np.logaddexp.reduce(logs) - np.log(count)
    without = np.array([np.logaddexp.reduce(np.delete(logs, run, 0)) for run in range(count)])
    pseudo = count * whole - (count - 1) * (without - np.log(count - 1))
    value = pseudo.mean(0).sum()
    error = np.sqrt(pseudo.var(0, ddof=1).sum() / count)
    return float(value), float(max(error, value - whole.sum()))


def criteria(runs: Float[np.ndarray, "runs days"], free: int, days: int) -> np.ndarray:
    """The values of the `CRITERIA`, for a model with `free` parameters and `days` observed days."""
    value, error = combined(runs)
    penalised = information_criteria(value, free, days)
    return np.array([value, error, free, value / days, penalised["aic"], penalised["bic"]])
