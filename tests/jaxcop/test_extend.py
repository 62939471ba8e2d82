"""The manual's own copula, from outside the package, goes through everything."""

import re
import runpy

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.copulas.registry import COPULAS
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def outside(tmp_path, monkeypatch):
    monkeypatch.setattr(COPULAS, "models", dict(COPULAS.models))
    COPULAS.models.pop("constant", None)
    COPULAS.models.pop("batched", None)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.S)
    (tmp_path / "constant.py").write_text("\n".join(blocks))
    return runpy.run_path(tmp_path / "constant.py")


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_it_is_fitted_saved_loaded_forecast_and_backtested(outside, tmp_path):
    model = jc.Model(copula=outside["Constant"]())
    returns = model.simulate(600, 4, {"copula.rho": 0.6}).returns
    fit = model.fit(returns[:590], progress=False, out=tmp_path / "run")
    row = fit.summary().iloc[-1]
    assert abs(row["estimate"] - 0.6) < 3 * row["sd"] < 0.2

    loaded = jc.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded.forecast().risk(), fit.forecast().risk())
    later = loaded.update(returns[590:])
    assert len(later.correlation()) == 600 and later.log_score()["copula"].mean() > 0.4
    tau = later.forecast().returns().corr("kendall").iloc[0, 1]
    assert tau == pytest.approx(later.kendall_tau()["estimate"].iloc[-1], abs=0.02)

    assert abs(later.rosenblatt().corr().iloc[0, 1]) < 0.12
    assert later.goodness_of_fit(39, progress=False).loc["overall", "p_value"] > 0.05

    backtest = model.backtest(returns, start=590, refit_every=5, draws=2000, progress=False)
    assert backtest.failures.empty and len(backtest.forecasts) == 20
    scores = backtest.forecasts["copula_log_score"][:10:2]
    np.testing.assert_allclose(scores, later.log_score()["copula"][590:595], atol=0.01)

    del COPULAS.models["constant"]
    with pytest.raises(jc.InputError, match="must first be registered"):
        jc.load(tmp_path / "run")


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_its_pure_form_gives_the_same_study_and_an_estimator(outside, form, x64):
    plain, pure = (jc.Model(None, outside[name]()) for name in ("Constant", "Batched"))
    studies = [model.study(3, 200, 4, progress=False).estimates for model in (plain, pure)]
    pd.testing.assert_frame_equal(*studies)
    u = plain.simulate(200, 4).returns
    rho = jc.functional.estimator(pure.copula, 4)(jax.random.key(0), u.to_numpy())["rho"]
    assert rho.item() == pytest.approx(plain.fit(u, progress=False).summary()["estimate"].item())
    with pytest.raises(jc.InputError, match="not a pure function"):
        jc.functional.estimator(plain.copula, 4)


def test_a_taken_name_and_a_wrong_class_are_refused(outside):
    parts = outside["ConstantEstimator"], outside["ConstantFit"]
    with pytest.raises(jc.InputError, match="is already Dcc"):
        jc.extend.register(type("Mine", (jc.copulas.Dcc,), {"__module__": __name__}), *parts)
    with pytest.raises(jc.InputError, match="subclass of extend.CopulaEstimator"):
        jc.extend.register(outside["Constant"], *parts[::-1])
