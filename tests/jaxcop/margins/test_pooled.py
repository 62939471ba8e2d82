import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxcop as jc
from jaxcop import copulas, margins
from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from jaxcop.margins.pooled.settings import SHARED
from jaxcop_kernels.numerics import backend
from tests.models import estimator_of, restored

pytestmark = [
    pytest.mark.usefixtures("x64", "unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
NAMES = list("ABCD")
VALUES = {"margins.nu": [4, 6, 9, 30], "margins.mu": [0, 1e-3, -1e-3, 5e-4]}
KEY = np.zeros(2, np.uint32)


def advance(fit, returns):
    return fit.advance(KEY, returns, 0, None)


def start(half_life=30):
    return estimator_of(margins.Pooled(half_life=half_life)).example(NAMES, VALUES)[0].rewind(1)


def gappy(days=90):
    returns = 0.015 * np.random.default_rng(0).standard_t(5, (days, 4))
    returns[:25, 1] = returns[40:44, 0] = returns[50] = returns[-7:, 3] = np.nan
    return returns


def plain_sds(fit, returns):
    """The manual's equations, a series at a time."""
    a_common, leverage, b_common, a, b = fit.shared
    common = 0.0
    own = np.zeros(4)
    level = fit.first_levels.copy()
    weight = np.full(4, 20.0)
    listed = np.zeros(4, bool)
    sds = np.full(returns.shape, np.nan)
    for day, row in enumerate(returns):
        seen = np.flatnonzero(~np.isnan(row))
        if not len(seen):
            continue
        scores = {}
        falls = []
        for i in seen:
            if not listed[i]:
                level[i] -= common
                listed[i] = True
            log_variance = level[i] + common + own[i]
            sds[day, i] = np.exp(log_variance / 2)
            z = (row[i] - fit.mu[i]) / sds[day, i]
            w = (fit.nu[i] + 1) / (fit.nu[i] - 2 + z**2)
            scores[i] = w * z**2 - 1
            falls.append(-w * z)
            weight[i] = 0.5 ** (1 / fit.spec.half_life) * weight[i] + 1
            evidence = log_variance + scores[i] * (fit.nu[i] + 3) / fit.nu[i]
            level[i] += (evidence - level[i]) / weight[i]
        mean = np.mean(list(scores.values()))
        common = b_common * common + a_common * mean + leverage * np.mean(falls)
        own = b * own + a * np.array([scores.get(i, mean) - mean for i in range(4)])
    return sds


@pytest.mark.parametrize("kernels", ["cpu", "accelerator"])
def test_the_filter_is_the_equations_with_scipys_t(kernels):
    returns = gappy()
    with backend.using(kernels):
        found = advance(start(), returns)[1]
    sds = plain_sds(start(), returns)
    nu = start().nu
    law = stats.t(nu, start().mu, sds * np.sqrt(1 - 2 / nu))
    np.testing.assert_allclose(found.volatility, sds, rtol=1e-10)
    np.testing.assert_allclose(found.log_density, law.logpdf(returns), atol=1e-8)
    np.testing.assert_allclose(found.scores, special.ndtri(law.cdf(returns)), atol=1e-7)


@given(st.integers(1, 89), st.integers(0, 40))
def test_batches_and_empty_rows_change_nothing(cut, empty):
    returns = gappy()
    whole = advance(start(), returns)[0]
    padded = np.r_[np.full((empty, 4), np.nan), returns[:cut]]
    saved = advance(start(), padded)[0].to_arrays()
    parts = advance(restored(whole.spec, NAMES, saved), returns[cut:])[0]
    np.testing.assert_allclose(parts.next_variance(), whole.next_variance(), rtol=1e-12)


def test_filtering_a_simulated_path_gives_its_scores_back():
    fit = advance(start(), gappy())[0]
    scores = np.random.default_rng(1).normal(size=(30, 2, 4))
    paths = np.asarray(fit.simulate(KEY, 0, scores))
    np.testing.assert_allclose(advance(fit, paths[:, 1])[1].scores, scores[:, 1], atol=1e-6)
    np.testing.assert_allclose(fit.simulate(KEY, 0, scores[:1]), paths[:1])


@pytest.fixture(scope="module")
def panel():
    model = jc.Model(margins.Pooled(), copulas.Dcc(dynamics="shrunk", fixed={"nu": 30}))
    returns, truth = model.simulate(2000, 30, {"margins.nu": np.linspace(5, 10, 30)}, seed=2)
    returns.iloc[:700, :3] = np.nan
    return returns, truth


def estimated(spec, returns):
    job = Job(Inference())
    stage = estimator_of(spec).fit(
        returns.to_numpy(), list(returns), job, returns.to_numpy()[:, None][:, :0]
    )
    assert not job.warnings
    return stage


def test_a_fit_recovers_the_truth_and_damping_scales_only_a(panel):
    returns, truth = panel
    stage = estimated(margins.Pooled(), returns)
    rows = truth.merge(stage.estimates.table)
    gaps = (rows["estimate"] - rows["truth"]) / rows["sd"]
    shared = rows["parameter"].isin([f"margins.{name}" for name in SHARED])
    assert shared.sum() == 5 and gaps[shared].abs().max() < 3
    assert (rows["sd"][shared] < 0.02).all()
    assert 0.5 < gaps[rows["parameter"] == "margins.nu"].std() < 1.5
    assert abs(np.nanstd(stage.filtered.scores) - 1) < 0.02
    damped = estimated(margins.Pooled(damping=0.25), returns).fit
    np.testing.assert_allclose(damped.shared, stage.fit.shared * [1, 1, 1, 0.75, 1])


@pytest.mark.parametrize(
    "copula",
    [
        copulas.GasFactor(),
        pytest.param(copulas.StochasticFactor(family="gaussian"), marks=pytest.mark.long),
        pytest.param(copulas.Dcc(), marks=pytest.mark.long),
        pytest.param(copulas.Graphical(factors=["S01", "S02"], graph=[]), marks=pytest.mark.long),
        pytest.param(copulas.Max(starts=1), marks=pytest.mark.long),
    ],
    ids=lambda copula: copula.model,
)
@pytest.mark.long_when("gas")
def test_any_copula_forecasts_and_replays_with_them(copula, panel, quick_fit):
    returns = panel[0].iloc[600:900, :6]
    fit = quick_fit(jc.Model(margins.Pooled(), copula), returns, warmup=30, draws=30, kept=8)
    ten_days = fit.forecast(10, 4000, include_factors=True).returns("log")
    assert (ten_days.std() > 2 * fit.volatility().iloc[-1]).all()
    assert 0.75 < fit.forecast(draws=2000).risk(replay=60)["risk_ratio"][0] < 1.3


def test_true_values_outside_the_model_are_refused():
    with pytest.raises(jc.InputError, match="margins.b_common must lie from 0 to 0.999"):
        jc.Model(margins.Pooled()).simulate(10, 3, {"margins.b_common": 1.2})


def test_a_mean_beyond_doubt_is_kept_and_a_stocks_is_shrunk(estimate):
    """A bill fund earns 0.02% a day with an sd of 0.01%. The stocks' means have a t of 4."""
    noise = np.random.default_rng(8).normal(size=(1000, 4))
    noise -= noise.mean(0)
    returns = np.c_[0.01 * (noise[:, :3] + 4 / np.sqrt(1000)), 2e-4 + 1e-4 * noise[:, 3]]
    fit, filtered, _ = estimate(margins.Pooled(), returns)
    np.testing.assert_allclose(fit.mean_log_return(21)[0, 3], 0.0042, rtol=0.02)
    np.testing.assert_allclose(filtered.volatility[[0, -1], 3], 1e-4, rtol=0.25)
    assert (fit.mu[:3] < 0.15 * returns.mean(0)[:3]).all()
