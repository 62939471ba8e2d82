"""The error of the log score with extra factors, beside the same integral with 16 times the points.

python -m bench.agreement.extra_integral PRICES.csv RUN
"""

import sys
from functools import partial
from unittest import mock

import jax
import numpy as np

import jaxcop as jc
from jaxcop_kernels.copulas.gas import extra_predictive


def main(prices: str, run: str) -> None:
    """Each of the 252 days after the fit is scored from the same state both ways, with 20 posterior
    draws.
    """
    fit = jc.load(run)
    returns = jc.read_panel(prices, quiet=True)
    days = len(fit.returns)
    scores = fit.update(returns).history.filtered.scores[days : days + 252]
    copula = fit.copula
    thin = {
        name: value[:: copula.draws // 20]
        for name, value in copula.to_arrays().items()
        if len(value) == copula.draws
    }
    states = [copula.replace(**thin)]
    found: list[list[float]] = [[], []]
    with jax.enable_x64(True):
        for day, today in enumerate(scores):
            after, score = states[day].advance(jax.random.key(0), today[None], day, None)
            states.append(after)
            found[0].append(score[0])
        jax.clear_caches()
        finer = partial(extra_predictive.integrate, pairs=16)
        with mock.patch.object(extra_predictive, "integrate", finer):
            for day, today in enumerate(scores):
                found[1].append(
                    states[day].advance(jax.random.key(1), today[None], day, None)[1][0]
                )
    errors = np.subtract(*found)
    print(f"mean {errors.mean():.4f}, sd {errors.std():.4f}, largest {np.abs(errors).max():.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
