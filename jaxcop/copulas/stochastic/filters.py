"""Which filter a stochastic copula has, where it starts, and the likelihood that it gives."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy.special import logsumexp

from jaxcop.copulas.stochastic.structure import Form
from jaxcop.inference.component import Arrays
from jaxcop_kernels.copulas.stochastic import model as stochastic
from jaxcop_kernels.copulas.stochastic.filtered import Cloud, Filtered, Moments
from jaxcop_kernels.copulas.stochastic.loadings import FIRST_VARIANCE, Blocks
from jaxcop_samplers.execution.draws import each

# A block's state is sharply observed, so it has particles and not moments.
_BLOCK_CLOUD = 256
_RUNS = 4
_COPIES = 16
# A filter forgets its errors well within this many days, so such spans' errors are all but
# independent.
_SPAN = 100


def _has_moments(form: Form) -> bool:
    return form.dynamic and not isinstance(form.design, Blocks)


def start(
    form: Form, values: Arrays, last: np.ndarray | None, rng: np.random.Generator
) -> Filtered:
    """Each draw's filter, on the day after `last` or on the first day."""
    draws = len(values["mu"])
    mu, phi, sigma2 = (
        values.get(name, 0 * values["mu"]).reshape(draws, form.components, -1)
        for name in ("mu", "phi", "sigma2")
    )
    mean: PyTree = mu if last is None else mu + phi * (last - mu)
    sd = np.sqrt(FIRST_VARIANCE * sigma2 if last is None else sigma2)
    if _has_moments(form):
        root: PyTree = np.eye(form.components)[:, :, None] * sd[:, None]
        return Moments(mean, root, 0 * mean)
    shape = draws, form.components, _BLOCK_CLOUD if form.dynamic else 1, mu.shape[-1]
    return Cloud(mean[:, :, None] + sd[:, :, None] * rng.standard_normal(shape))


def _run(
    number: Array, copies: PyTree, key: Array, parameters: PyTree, days: PyTree, form: Form
) -> Array:
    key = jax.random.fold_in(key, number)
    group = jnp.array(form.group)
    return stochastic.log_densities(key, form.design, parameters, copies, days, group)


def log_likelihood(
    key: Array, form: Form, values: Arrays, parameters: PyTree, days: tuple[np.ndarray, np.ndarray]
) -> tuple[float, float]:
    """The log-likelihood at one value of the parameters, and its Monte Carlo error."""
    tiled = {name: np.tile(value, (_RUNS * _COPIES, 1)) for name, value in values.items()}
    first = start(form, tiled, None, np.random.default_rng(0))
    copies = jax.tree.map(lambda part: part.reshape(_RUNS, _COPIES, *part.shape[1:]), first)
    nodes = _BLOCK_CLOUD if isinstance(form.design, Blocks) else 8**form.components
    size = 800 * _COPIES * min(nodes, 256) * form.components * len(form.group)
    own = np.arange(_RUNS, dtype=np.uint32), copies
    runs = each(_run, own, key, parameters, days, bytes_each=size, form=form)
    return combined(np.array(list(runs), float))


def combined(runs: np.ndarray) -> tuple[float, float]:
    """One log-likelihood and its error from independent runs' (runs, days) log densities.

    A run's likelihood is unbiased, so its log is too low by half its variance. Here each span's
    likelihoods are averaged over the runs, and the jackknife removes what is left of that bias.
    With very noisy spans it cannot, so the error is never less than what it removed.
    """
    count = len(runs)
    spans = np.array_split(runs, max(runs.shape[1] // _SPAN, 1), 1)
    logs = np.stack([span.sum(1) for span in spans], 1)  # (runs, spans)
    whole = logsumexp(logs, 0) - np.log(count)
    without = [logsumexp(np.delete(logs, run, 0), 0) - np.log(count - 1) for run in range(count)]
    pseudo = count * whole - (count - 1) * np.array(without)
    value = pseudo.mean(0).sum()
    error = np.sqrt(pseudo.var(0, ddof=1).sum() / count)
    return float(value), float(max(error, value - whole.sum()))
