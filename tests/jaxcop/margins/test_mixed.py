"""Margins that differ by series give each series what its own margin would."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.margins import Garch, Gjr, Mixed, StochasticVolatility
from jaxcop.runs import config

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
PLAIN = Garch(ar=0, dist="normal")
COPULA = jc.copulas.Dcc(family="gaussian", dynamics="dcc", targeting=True, groups=list("yxy"))
QUICK = {"method": "mle", "kept": 2, "progress": False}
NAMES = ["A_CDS", "B", "C"]


def test_a_series_own_name_comes_before_groups_and_patterns():
    spec = Mixed(by={"*_CDS": PLAIN, "x": PLAIN, "B_CDS": PLAIN}).grouped({"A_CDS": "x", "C": "x"})
    assert spec.assigned(["A_CDS", "B_CDS", "C", "D"]).tolist() == [1, 3, 2, 0]
    assert list(spec.restricted(["A_CDS", "B_CDS", "C"], ["A_CDS"]).by) == ["*_CDS", "x"]
    with pytest.raises(jc.InputError, match="'B_CDS', which fits no series or group"):
        spec.assigned(["A_CDS", "C"])


def test_the_settings_come_from_the_command_line_too():
    given = [("margins.model", "mixed"), ("margins.by.x.model", "sv"), ("margins.default.ar", 2)]
    assert config.gather(overrides=given).margins == Mixed(
        default=Garch(ar=2), by={"x": StochasticVolatility()}
    )
    with pytest.raises(jc.InputError, match="Unknown setting margins.arr"):
        Mixed(by={"x": {"arr": 1}})


@pytest.mark.long
def test_each_series_gets_its_own_margin_through_saving_updates_and_forecasts(tmp_path):
    own = Gjr(ar=0, dist="normal", fixed={"mu": 0})
    model = jc.Model(Mixed(default=PLAIN, by={"x": own, "*_CDS": PLAIN}), COPULA)
    returns, truth = model.simulate(310, NAMES, {"margins.omega": [2e-6, 4e-6, 6e-6]})
    assert truth.query("parameter == 'margins.omega'")["truth"].tolist() == [2e-6, 4e-6, 6e-6]
    model.fit(returns[:300], out=tmp_path / "run", **QUICK)
    fit = jc.load(tmp_path / "run").update(returns[300:])
    assert fit.model == model
    risk = fit.forecast(draws=20_000).returns("log").std()
    for spec, names in ((own, ["B"]), (PLAIN, ["A_CDS", "C"])):
        alone = jc.Model(spec, COPULA).fit(returns[:300], **QUICK).update(returns[300:])
        wanted = alone.volatility(next_day=True)[names]
        pd.testing.assert_frame_equal(fit.volatility(next_day=True)[names], wanted, rtol=1e-4)
        np.testing.assert_allclose(risk[names], wanted.iloc[-1], rtol=0.03)
        np.testing.assert_allclose(fit.news_impact(names), alone.news_impact(names), rtol=1e-4)
    rows = fit.summary().set_index(["parameter", "label"])
    assert rows.loc["margins.leverage"].index.tolist() == ["B"]
    assert rows.loc["margins.mu", "fixed"].tolist() == [False, True, False]
    assert fit.forecast(draws=2000).risk(replay=20)["replayed"].iloc[0] == 20


@pytest.mark.long
def test_sampled_parts_have_their_own_checkpoints_and_one_posterior(tmp_path):
    parts = {"B": StochasticVolatility(ar=0), "C": StochasticVolatility(ar=1, dist="normal")}
    model = jc.Model(Mixed(default=PLAIN, by=parts), COPULA)
    returns = model.simulate(200, NAMES).returns
    fit = model.fit(returns, out=tmp_path / "run", chains=2, warmup=30, draws=40, **QUICK)
    assert fit.posterior["margins.level"].series_with_level.values.tolist() == ["B", "C"]
    assert fit.posterior["margins.nu"].shape == (2, 40, 1)
    band = jc.load(tmp_path / "run").volatility_band("C", smoothed=True, next_day=True)
    assert len(band) == 201 and (band["lower"] < band["upper"]).all()
    assert "<img" in fit.report()
