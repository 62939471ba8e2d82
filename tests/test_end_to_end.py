"""Every model from a workbook of prices to a report. `make test-newest` runs these."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop import copulas, margins
from jaxcop_kernels.numerics import backend

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")]
SHORT = {"chains": 2, "warmup": 30, "draws": 30, "kept": 4, "progress": False}
MODELS = {
    "gas": jc.Model(margins.Garch(), copulas.GasFactor(family="skew-t")),
    "stochastic": jc.Model(
        margins.StochasticVolatility(filter_particles=128),
        copulas.StochasticFactor(family="gaussian"),
    ),
    "dcc": jc.Model(margins.Gjr(), copulas.Dcc()),
    "graphical": jc.Model(margins.Garch(), copulas.Graphical(factors=["A"])),
    "max": jc.Model(margins.Garch(), copulas.Max(starts=1)),
    "preset": jc.Model.preset("portfolio"),
}
SD, RHO = 0.01, 0.5


@pytest.fixture
def returns(tmp_path):
    rng = np.random.default_rng(0)
    normals = np.sqrt(RHO) * rng.normal(size=(401, 1)) + np.sqrt(1 - RHO) * rng.normal(
        size=(401, 4)
    )
    dates = pd.bdate_range("2020-01-01", periods=401, name="date")
    prices = pd.DataFrame(100 * np.exp(SD * normals.cumsum(0)), dates, list("ABCD"))
    prices.to_excel(tmp_path / "prices.xlsx")
    return jc.read_panel(tmp_path / "prices.xlsx")


@pytest.mark.parametrize(
    ("name", "form"), [*((name, "cpu") for name in MODELS), ("preset", "accelerator")]
)
def test_a_model_forecasts_the_risk_that_the_prices_have(name, form, returns, tmp_path):
    with backend.using(form):
        MODELS[name].fit(returns[:395], out=tmp_path / "run", **SHORT)
        fit = jc.load(tmp_path / "run").update(returns[395:])
        risk = fit.forecast(draws=4000).risk(levels=0.05, replay=20).iloc[0]
        page = fit.report() if name == "preset" else "</html>"
    assert risk["sd"] == pytest.approx(SD * np.sqrt(RHO + (1 - RHO) / 4), rel=0.25)
    assert risk["var"] / risk["sd"] == pytest.approx(1.645, rel=0.15)
    assert "</html>" in page


def test_a_backtest_and_a_study(returns):
    backtest = MODELS["preset"].backtest(returns, start=390, limits={"replay": 20}, progress=False)
    assert backtest.forecasts["target"].nunique() == 10 and backtest.failures.empty
    study = MODELS["preset"].study(2, days=300, series=4, progress=False)
    assert study.estimates["replication"].nunique() == 2


def test_priors_leave_numpyro_whole_after_arviz_has_loaded_it_lazily():
    for first in "jaxcop.functional", "jaxcop.inference.priors.parse('Normal(0, 1)')":
        script = (
            f"import arviz_stats.base, jaxcop.inference.priors; {first}\n"
            "import numpyro; numpyro.factor('one', 0.0)"
        )
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
