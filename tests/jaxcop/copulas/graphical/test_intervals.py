"""The intervals of sequential estimates allow for the stages before them."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxcop as jc
from jaxcop.copulas.graphical import intervals


def test_an_h_function_passes_on_the_noise_of_its_arguments():
    rng = np.random.default_rng(0)
    r = rng.uniform(0.5, 0.9, 200_000)
    x, y = np.sqrt([[0.004], [0.01]]) * rng.standard_normal((2, len(r)))
    found = intervals.passed_on(np.array(0.004), np.array(0.01), np.mean(1 / (1 - r**2)))
    assert found == pytest.approx(np.var((x - r * y) / np.sqrt(1 - r**2)), rel=0.02)


def test_a_static_correlation_has_the_error_of_estimated_margins():
    """That is (1 - rho^2) / sqrt(n). Known margins would make it smaller by sqrt(1 + rho^2)."""
    scores = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 4000)
    copula = jc.copulas.Graphical(factors=["A"], family="gaussian", fixed={"a": 0, "b": 0})
    uniforms = pd.DataFrame(scores, columns=["A", "B"]).rank() / 4001
    rows = jc.Model(None, copula).fit(uniforms, method="mle", progress=False, kept=2).summary()
    assert rows["sd"].iloc[-1] == pytest.approx(0.36 / 4000**0.5, rel=0.1)
    assert (rows.loc[rows["fixed"], ["sd", "lower", "upper"]] == 0).all(axis=None)


@pytest.mark.long
def test_the_last_of_many_strong_levels_is_covered():
    factors = list("ABCDE")
    model = jc.Model(jc.margins.Garch(ar=0), jc.copulas.Graphical(factors=factors, graph=[]))
    truth = {"copula.a": 0.05, "copula.b": 0.9, "copula.rho": 0.75, "copula.nu": 8}
    returns = model.simulate(1000, 45, truth, seed=0).returns
    rows = model.fit(returns, method="mle", progress=False, kept=2).summary()
    last = rows[
        (rows["parameter"] == "copula.rho") & rows["label"].str.contains(",E|", regex=False)
    ]
    assert len(last) == 40
    assert (last["estimate"] + special.ndtri(0.975) * last["sd"] > 0.75).mean() < 0.8
    assert ((last["lower"] < 0.75) & (last["upper"] > 0.75)).mean() >= 0.9
