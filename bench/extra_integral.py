"""The error of the log score with extra factors, beside the same integral with 16 times the points.

python -m bench.extra_integral PRICES.csv RUN
"""

import sys
from functools import partial
from unittest import mock

import jax
import numpy as np

import jaxcop as jc
from jaxcop_kernels import gas_extra_predictive


def main(prices: str, run: str) -> None:
    """Each of the 252 days after the fit is scored from the same state both ways, with 20 posterior draws."""
    fit, returns = jc.load(run), jc.read_panel(prices, quiet=True)
    days = len(fit.returns)
    scores, copula = fit.update(returns)._history.filtered.scores[days : days + 252], fit._copula
    thin = {
        name: value[:: copula.draws // 20]
        for name, value in copula.arrays.items()
        if len(value) == copula.draws
    }
    states = [copula.with_arrays(**thin)]
    found: list[list[float]] = [[], []]
    with jax.enable_x64(True):
        for day, today in enumerate(scores):
            after, score = states[day].advance(jax.random.key(0), today[None], day, None)
            states.append(after)
            found[0].append(score[0])
        jax.clear_caches()
        finer = partial(gas_extra_predictive.integrate, pairs=16)
        with mock.patch.object(gas_extra_predictive, "integrate", finer):
            for day, today in enumerate(scores):
                found[1].append(
                    states[day].advance(jax.random.key(1), today[None], day, None)[1][0]
                )
    errors = np.subtract(*found)
    print(f"mean {errors.mean():.4f}, sd {errors.std():.4f}, largest {np.abs(errors).max():.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
