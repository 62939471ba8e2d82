"""A volatility that explodes costs a backtest those days alone, and never in silence."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
# After gains this EGARCH's variance collapses, and the next loss is then thousands of sds.
FIXED = {"mu": 0, "omega": -0.92, "alpha": 0.05, "leverage": -0.2, "beta": 0.9}
MODEL = jc.Model(
    jc.margins.Egarch(ar=0, dist="normal", fixed=FIXED),
    jc.copulas.Dcc(family="gaussian", dynamics="constant"),
)


def backtest(last_gain, days=360):
    rng = np.random.default_rng(0)
    values = 0.009 * (rng.standard_normal((400, 2)) + 0.5 * rng.standard_normal((400, 1)))
    values[340:345, 0] = [0.08, 0.06, 0.04, last_gain, -0.03]
    returns = pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=400), ["A", "B"])
    settings = {"draws": 1000, "levels": 0.05, "inference": {"method": "mle"}, "progress": False}
    return MODEL.backtest(returns[:days], start=330, limits={"replay": 0}, **settings)


def test_the_days_before_an_infinite_volatility_keep_their_forecasts():
    result = backtest(0.3)
    assert any("explodes" in message for message in result.warnings)
    calm = backtest(0.3, days=340).forecasts
    assert len(result.forecasts) == 15
    pd.testing.assert_frame_equal(result.forecasts[: len(calm)], calm, rtol=1e-4)


def test_an_sd_beyond_float32_loses_no_day_and_is_warned_of():
    result = backtest(0.04)
    assert len(result.forecasts) == 30 and np.isfinite(result.forecasts["sd"]).all()
    assert any("were capped" in message for message in result.warnings)
