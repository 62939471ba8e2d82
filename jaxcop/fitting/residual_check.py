"""A check for dependence that a fitted copula has left in its residuals."""

import jax
import numpy as np
from scipy import linalg

from jaxcop.copulas import bifactor
from jaxcop.copulas.fitted import CopulaFit
from jaxcop.core.causes import REJECTION
from jaxcop.core.errors import listed
from jaxcop.inference.job import stream
from jaxcop.risk.simulator import Simulator

_SERIES = 10, 400
_DRAWS = 50
_PATHS = 100
_BATCHES = 200
# How far a portfolio's variance must exceed the most that chance would give.
_STRONG = 1.5


def check(seed: int, fit: CopulaFit, scores: np.ndarray) -> list[str]:
    """A warning if some portfolio of the scores varies far more than the copula, in the long run,
    lets it.
    """
    residual_advice = fit.spec.residual_advice
    names = np.array(fit.names)
    chosen = np.flatnonzero((~np.isnan(scores)).sum(0) >= (~np.isnan(scores)).sum(0).max() * 0.9)[
        : _SERIES[1]
    ]
    if residual_advice is None or len(chosen) < _SERIES[0]:
        return []
    start = fit.rewind(_DRAWS)
    keys = np.asarray(
        jax.random.key_data(jax.random.split(stream(seed, "residual check"), _BATCHES))
    )
    batches = Simulator(None, start, ()).scores(keys, np.arange(_BATCHES) % start.draws, _PATHS, 1)
    simulated = np.concatenate([batch[0].take(chosen, 1) for batch in batches])
    moments = simulated.T @ simulated
    model = moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    days = (~np.isnan(scores[:, chosen])).sum(0).min()
    ratios, weights = linalg.eigh(
        bifactor.correlation(scores[:, chosen]), model + 1e-6 * np.eye(len(chosen))
    )
    chance = ((1 + np.sqrt(len(chosen) / days)) / (1 - np.sqrt(len(chosen) / len(simulated)))) ** 2
    if ratios[-1] < _STRONG * chance:
        return []
    most = names[chosen][np.argsort(-np.abs(weights[:, -1]))[:4]]
    return [
        (
            "This copula does not fit these series, so do not trust its correlations or its stress "
            f"tests. It {REJECTION}: a portfolio built mostly on {listed(most)} has "
            f"{np.sqrt(ratios[-1]):.1f} times the standard deviation that the copula gives it. "
            f"{residual_advice} Or name no copula, for one that holds any correlations."
        )
    ]
