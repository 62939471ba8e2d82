"""The backtests' statistics and wealth, beside worked values and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from jaxcop.portfolio import wealth
from jaxcop.risk import forecast_tests


def forecasts(losses, var, cvar, level=0.05):
    return pd.DataFrame(
        {
            "realized": -np.asarray(losses, float),
            "var": var,
            "cvar": cvar,
            "sd": 1.0,
            "level": level,
        }
    )


def test_no_violation_in_250_days():
    tests = forecast_tests.table(forecasts(np.zeros(250), 1.0, 2.0, 0.01)).set_index("test")
    assert tests.loc["kupiec", "statistic"] == pytest.approx(5.025167927)
    assert tests.loc["kupiec", "p_value"] == pytest.approx(0.0249815, abs=1e-7)
    assert tests.loc["independence", "note"].startswith("uninformative")


@pytest.mark.parametrize(
    "hits", [np.arange(10_000) % 20 == 0, np.arange(10_000) == 9999, np.ones(10_000, bool)]
)
def test_extreme_patterns_give_a_number_or_a_reason(hits):
    tests = forecast_tests.table(forecasts(3.0 * hits, 1.0, 2.0)).set_index("test")
    assert (np.isfinite(tests["statistic"]) | (tests["note"] != "")).all()
    assert (tests.loc["kupiec", "statistic"] == pytest.approx(0, abs=1e-9)) == (hits.sum() == 500)


def test_the_tests_agree_with_scipy_and_statsmodels():
    rng = np.random.default_rng(0)
    hits = np.repeat(rng.random(400) < 0.07, rng.integers(1, 3, 400))[:500]
    var = rng.uniform(1, 2, 500)
    gaps = rng.normal(0.1, 1, 500)
    counts = pd.crosstab(hits[:-1], hits[1:])
    assert forecast_tests.independence(hits).statistic == pytest.approx(
        stats.chi2_contingency(counts, False, "log-likelihood").statistic
    )
    design = sm.add_constant(np.column_stack([*(hits[lag : lag - 4] for lag in range(4)), var[4:]]))
    explained = (sm.OLS(hits[4:] - 0.05, design).fit().fittedvalues ** 2).sum() / (0.05 * 0.95)
    assert forecast_tests.dynamic_quantile(hits, var, 0.05)[:2] == pytest.approx(
        (explained, stats.chi2.sf(explained, 6))
    )
    robust = sm.OLS(gaps, np.ones(500)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 5, "use_correction": True}
    )
    assert forecast_tests.diebold_mariano(gaps).statistic == pytest.approx(robust.tvalues[0])


def test_the_losses_and_the_shortfall_test_prefer_the_truth():
    losses = np.random.default_rng(1).normal(size=100_000)
    var = stats.norm.isf(0.05)
    cvar = stats.norm.pdf(var) / 0.05
    true, *wrong = (
        forecasts(losses, var * a, cvar * b)
        for a, b in ((1, 1), (0.9, 1), (1.1, 1), (1, 0.9), (1, 1.15))
    )
    assert all(
        forecast_tests.joint_loss(true).mean() < forecast_tests.joint_loss(rows).mean()
        for rows in wrong
    )
    assert all(
        forecast_tests.quantile_loss(true).mean() < forecast_tests.quantile_loss(rows).mean()
        for rows in wrong[:2]
    )
    right, low = (forecast_tests.table(rows[:4000]).set_index("test") for rows in (true, wrong[2]))
    assert (
        low.loc["expected_shortfall", "p_value"] < 0.01 < right.loc["expected_shortfall", "p_value"]
    )
    assert right.loc["cvar_cost", "statistic"] == pytest.approx(
        (losses - cvar)[:4000][losses[:4000] > cvar].mean()
    )


def test_wealth_by_hand():
    returns = np.log1p(pd.DataFrame({"A": [0, 0.1, 0.1, -0.5], "B": [0, -0.1, np.nan, 0.1]}))
    days = wealth.path(returns, pd.DataFrame(0.5, [0, 2], ["A", "B"]), 0.01)
    traded = (0.605 - 0.45) / 1.055
    np.testing.assert_allclose(days["wealth"], [1, 1.055, 1.055 * (1 - 0.01 * traded) * 0.8])
    np.testing.assert_allclose(days["turnover"], [0, 0, traded])
    assert wealth.performance(days)["max_drawdown"] == pytest.approx(1 - 0.8 * (1 - 0.01 * traded))
    assert wealth.invested(pd.Series([1, 3, 2.1, 2.5, 2.4]), 2).tolist() == [
        True,
        True,
        False,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("step", "rows", "a_year"),
    [
        ("BME", 12, 12),
        ("ME", 2, 12),
        ("ME", 1, 12),
        ("QE", 8, 4),
        ("W-FRI", 13, 52),
        ("2W", 13, 26),
        ("B", 13, 252),
        ("B", 2, 252),
        ("D", 13, 365.25),
        ("W", 60, 365.25 / 7),
    ],
)
def test_short_backtests_are_annualised_by_their_spacing(step, rows, a_year):
    dates = pd.date_range("2021-01-07", periods=rows + 1, freq=step)
    returns = pd.DataFrame({"A": np.random.default_rng(0).normal(0, 0.01, rows + 1)}, dates)
    found = wealth.performance(wealth.path(returns, pd.DataFrame({"A": 1.0}, dates[:1]), 0))
    logs = returns["A"].to_numpy()[1:]
    assert found["annual_return"] == pytest.approx(np.expm1(logs.mean() * a_year))
    assert found["annual_volatility"] == pytest.approx(
        np.expm1(logs).std(ddof=rows > 1) * np.sqrt(a_year)
    )
