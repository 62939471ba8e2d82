import numpy as np
import pytest

import jaxcop as jc
from jaxcop.core.errors import by_series, collected
from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from jaxcop.margins import bounds
from jaxcop.margins.sv.estimate import _bounds_reached
from tests.models import estimator_of


@pytest.mark.usefixtures("x64")
def test_one_warning_names_each_series_on_a_bound(simulated):
    returns = simulated[0].to_numpy()[:500].copy()
    rng = np.random.default_rng(0)
    returns[:, 0] = 0.01 * rng.standard_normal(500) * np.exp(-np.arange(500) / 60)
    returns[:, 1] = 0.001 * rng.standard_normal(500) * np.exp(np.arange(500) / 100)
    returns[:, 2] = 0.001 * rng.standard_cauchy(500)
    job = Job(Inference())
    with collected() as said:
        stage = estimator_of(jc.margins.Garch()).fit(
            returns, list("ABCDEF"), job, returns[:, None][:, :0]
        )
    (doubt,) = said
    assert list(by_series(job.warnings)) == ["A", "B", "C"]
    assert "A (omega near 0" in doubt and "B (alpha + beta = 1" in doubt and "nu at 2.05" in doubt
    beyond_var = (np.abs(stage.filtered.scores[:, :3]) > 1.645).mean(0) / 2
    assert (np.abs(beyond_var - 0.05) < 0.03).all(), beyond_var


@pytest.mark.usefixtures("x64")
def test_ordinary_markets_are_not_told_that_their_prices_look_wrong(shared_data):
    names = ["JPM", "GS", "AXP", "KO", "EUR_USD", "CAD_USD"]
    returns = jc.read_panel(shared_data / "world_2005_2012.csv", columns=names, quiet=True)
    returns = returns[:"2008"].to_numpy()[-500:]
    job = Job(Inference())
    estimator_of(jc.margins.Garch()).fit(returns, list("ABCDEF"), job, returns[:, None][:, :0])
    assert not job.warnings and any("A (alpha + beta = 1" in note for note in job.notes)


def test_a_stochastic_volatility_posterior_against_a_bound():
    means = {
        "persistence": np.array([0.97, 0.9999, 0.97]),
        "leverage": np.array([-0.5, -0.5, -0.5]),
        "nu": np.array([8, 8, 2.52]),
    }
    draws = {
        name: mean[None, None] for name, mean in (means | {"sigma2": np.full(3, 0.04)}).items()
    }
    reached = _bounds_reached(jc.margins.StochasticVolatility(), draws)
    found = bounds.described("ABC", reached)
    assert found == {"B": "B (persistence near 1)", "C": "C (nu near 2.5)"}
