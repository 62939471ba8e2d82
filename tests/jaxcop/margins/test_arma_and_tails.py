"""ARMA means, Pareto tails and news-impact curves, beside statsmodels, SciPy and arch."""

import jax
import numpy as np
import pytest
from arch import arch_model
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, signal, special, stats
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_generate_sample

import jaxcop as jc
from jaxcop.margins import Egarch, Garch, Gjr
from jaxcop.margins.garch.pareto import ParetoTails

pytestmark = [
    pytest.mark.usefixtures("x64", "unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
KEY = jax.random.key(0)


@pytest.fixture(params=["simulated", pytest.param("real", marks=pytest.mark.long)])
def source(request):
    if request.param == "simulated":
        return None
    file = request.getfixturevalue("shared_data") / "c_ge_pfe_1995_2012.csv"
    return jc.read_panel(file, quiet=True)["PFE"].dropna().to_numpy()


def test_an_arma_mean_agrees_with_statsmodels(source, estimate):
    draw = np.random.default_rng(0).standard_normal
    made = 1e-3 + arma_generate_sample([1, -0.6], [1, 0.3, -0.2], 1000, 0.01, draw)
    returns, ar = (made, 1) if source is None else (source, 0)
    fit, _, table = estimate(Garch(ar=ar, ma=2, q=0, dist="normal", fixed={"alpha": 0}), returns)
    peer = ARIMA(100 * returns, order=(ar, 0, 2)).fit()
    lags = table.loc["A"].filter(regex="phi|theta", axis=0)
    assert (np.abs(lags["estimate"] - peer.params[1:-1]) < 0.3 * lags["sd"]).all()
    ours = 100 * np.array([fit.mean_log_return(days).item() for days in (1, 2, 5)])
    np.testing.assert_allclose(ours, peer.forecast(5).cumsum()[[0, 1, 4]], atol=0.04)
    no_shocks = fit.simulate(KEY, 0, np.zeros((5, 1, 1)))
    assert 100 * no_shocks.sum() == pytest.approx(ours[-1], abs=1e-10)


def test_an_arma_filter_skips_gaps_and_goes_on_where_it_stopped(form, estimate, garch_panel):
    returns = garch_panel[:128].copy()
    returns[[5, 6, 100], 0] = np.nan
    values = {"mu": 1e-4, "phi1": 0.3, "theta1": -0.5, "theta2": 0.2, "omega": 1e-5, "alpha": 0.1}
    spec = Garch(ma=2, dist="normal", fixed=values | {"beta": 0.8})
    fit, first, _ = estimate(spec, returns[:90])
    later = fit.advance(KEY, returns[90:], 90, None)[1]
    found = np.concatenate([one.residuals * one.volatility for one in (first, later)])[:, 0]
    last = np.nanmean(returns[:90, 0])
    shocks = [0, 0]
    for value in returns[~np.isnan(returns[:, 0]), 0]:
        shocks.append(value - 1e-4 - 0.3 * last + 0.5 * shocks[-1] - 0.2 * shocks[-2])
        last = value
    np.testing.assert_allclose(found[~np.isnan(found)], shocks[2:], atol=1e-14)


def test_pareto_tails_agree_with_scipy(source, estimate, garch_panel):
    fit, filtered, table = estimate(
        Garch(dist="evt"), garch_panel[:, 0] if source is None else source
    )
    rows = table.loc["A", "estimate"]
    for side, sign in (("lower", -1), ("upper", 1)):
        values = sign * filtered.residuals[:, 0]
        threshold, shape, scale = rows[[f"{side}_{n}" for n in ("threshold", "shape", "scale")]]
        beyond = values > threshold
        peer = stats.genpareto.fit(values[beyond] - threshold, floc=0)
        np.testing.assert_allclose([shape, scale], peer[::2], atol=2e-3)
        share = beyond.sum() / (len(values) + 1)
        law = stats.genpareto(shape, threshold, scale)
        found = special.ndtr(-sign * filtered.scores[beyond, 0])
        np.testing.assert_allclose(found, share * law.sf(values[beyond]), rtol=1e-4)
        density = np.exp(filtered.log_density) * filtered.volatility
        np.testing.assert_allclose(density[beyond, 0], share * law.pdf(values[beyond]), rtol=1e-9)
        extreme = fit.empirical.from_score(np.array([[-sign * special.ndtri(0.002)]]))
        assert sign * extreme.item() == pytest.approx(law.isf(0.002 / share), rel=1e-4)
        assert beyond.mean() == pytest.approx(0.1, abs=1e-3)


@given(st.integers(0, 10**6), st.sampled_from([3, 8, 1000]))
def test_any_tails_make_a_distribution_that_no_later_day_falls_outside(seed, nu):
    law = ParetoTails(np.random.default_rng(seed).standard_t(nu, (300, 1)), 0.1, ["A"])
    scores = np.linspace(-5.9, 5.9, 20_001)[:, None]
    values = law.from_score(scores)
    assert (np.diff(values[:, 0]) > 0).all()
    np.testing.assert_allclose(law.to_score(values), scores, atol=1e-7)
    assert integrate.trapezoid(np.exp(law.log_density(values)), values, axis=0) == pytest.approx(
        1, abs=0.01
    )
    assert np.isfinite(law.log_density(np.array([[-50.0], [50.0]]))).all()


@pytest.mark.parametrize("kind", [Gjr, pytest.param(Egarch, marks=pytest.mark.long)])
def test_a_news_impact_curve_is_arch_s_next_variance(kind, source, estimate, garch_panel):
    returns = garch_panel[:, 0] if source is None else source
    fit, _, table = estimate(kind(ar=0), returns)
    mu, *values, _ = table["estimate"]
    variance = np.mean((returns - mu) ** 2)
    peer = arch_model(returns, vol="EGARCH" if kind is Egarch else "GARCH", o=1, rescale=False)
    for size, found in zip(
        (-3, 0, 2), fit.news_impact(np.array([-3.0, 0, 2]), [0])[0], strict=True
    ):
        path = np.empty(2)
        # Bounds that meet hold the first day's variance at the sample's.
        bounds = np.array([[variance, variance], [1e-12, 1]])
        shocks = np.array([size * np.sqrt(variance), 0])
        before = np.log(variance) - 1 if kind is Egarch else 0.0
        peer.volatility.compute_variance(np.array(values), shocks, path, before, bounds)
        assert found.item() == pytest.approx(np.sqrt(path[1]), rel=1e-6)


@pytest.mark.parametrize("kind", [Garch, Egarch])
def test_the_errors_of_an_arma_near_cancelling_roots_are_those_of_theory(kind, estimate):
    """With a constant variance, Box and Jenkins give them. An EGARCH's kinks must not hide that."""
    shocks = np.random.default_rng(4).normal(size=3000)
    returns = signal.lfilter([1, -0.3], [1, -0.45], 0.01 * shocks)
    held = {"alpha": 0.05, "beta": 0.5} if kind is Egarch else {"alpha": 0, "beta": 0}
    rows = estimate(kind(ma=1, dist="normal", fixed=held), returns)[2].loc["A"]
    phi, theta = rows.loc[["phi1", "theta1"], "estimate"]
    theory = (
        (1 + phi * theta) / abs(phi + theta) * np.sqrt((1 - np.array([phi, theta]) ** 2) / 3000)
    )
    np.testing.assert_allclose(rows.loc[["phi1", "theta1"], "sd"], theory, rtol=0.25)
