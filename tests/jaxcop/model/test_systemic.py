"""Measures through time, against the normal's closed forms and SciPy's brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import squareform

import jaxcop as jc
from jaxcop import copulas, margins
from jaxcop.inference.component import evenly
from jaxcop.risk import batch_means, correction, systemic

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
NAMES = list("ABCD")
WEIGHTS = np.array([0.4, 0.3, 0.2, 0.1])
NORMAL = jc.Model(
    margins.Garch(ar=0, dist="normal"), copulas.Dcc(dynamics="dcc", family="gaussian")
)
Z = stats.norm.ppf(0.95)


@pytest.fixture(scope="module")
def returns():
    return jc.Model().simulate(400, NAMES, seed=1).returns


@pytest.fixture(scope="module")
def normal(returns, quick_fit):
    return quick_fit(NORMAL, returns, method="mle")


@pytest.fixture(scope="module")
def student(returns, quick_fit):
    return quick_fit(jc.Model(), returns)


def correlations(fit, days):
    """(days, series, series), ending with the next day's."""
    matrices = np.ones((days, 4, 4))
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        path = fit.correlation(NAMES[i], NAMES[j], next_day=True)["estimate"]
        matrices[:, i, j] = matrices[:, j, i] = path.iloc[-days:]
    return matrices


def normal_law(fit, days):
    """The means, and the covariances of the last days and the next."""
    sd = fit.volatility(next_day=True).iloc[-days:].to_numpy()
    mean = fit.forecast(draws=10).mean("log").to_numpy()
    return mean, correlations(fit, days) * sd[:, None] * sd[..., None]


def test_rows_far_apart_are_the_same_without_the_days_between(student, monkeypatch):
    together = student.risk_path(every=40, replay=0)
    monkeypatch.setattr("jaxcop.model.walk._FAR_APART", 0)
    pd.testing.assert_frame_equal(student.risk_path(every=40, replay=0), together, rtol=1e-4)


def misses(table, name, truth):
    """In the table's own standard errors."""
    return (table[name].to_numpy() - truth) / table[f"{name}_mcse"].to_numpy()


def assert_standard(misses):
    """No bias to speak of, and errors of the size that is stated."""
    assert abs(misses.mean()) < 0.4 and 0.75 < misses.std() < 1.35


def test_systemic_has_the_normal_closed_forms_and_states_its_errors(normal):
    table = normal.systemic(WEIGHTS, kind="log", replay=0, days=99, next_day=True)
    mean, covariance = normal_law(normal, 100)
    shared = covariance @ WEIGHTS
    system = np.sqrt(shared @ WEIGHTS)[:, None]
    rho = shared / system / np.sqrt(np.diagonal(covariance, 0, 1, 2))
    truths = {
        "covar": Z * system * (rho + np.sqrt(1 - rho**2)) - mean @ WEIGHTS,
        "delta_covar": Z * system * rho,
        "mes": shared / system * stats.norm.pdf(Z) / 0.05 - mean,
    }
    for name, truth in truths.items():
        assert_standard(misses(table, name, truth))
        assert (table[f"{name}_mcse"] < 0.05 * np.maximum(table[name], system)).all(axis=None)
    assert table.index.equals(normal.volatility(next_day=True).index[-100:])


def test_risk_path_has_the_normal_closed_forms(normal):
    table = normal.risk_path(WEIGHTS, kind="log", replay=0, days=99, next_day=True)
    mean, covariance = normal_law(normal, 100)
    sd = np.sqrt(covariance @ WEIGHTS @ WEIGHTS)[:, None]
    levels = np.array([0.01, 0.05])
    z = stats.norm.isf(levels)
    assert_standard(misses(table, "var", sd * z - mean @ WEIGHTS))
    assert_standard(misses(table, "cvar", sd * stats.norm.pdf(z) / levels - mean @ WEIGHTS))
    assert_standard(misses(table, "sd", sd))


def test_joint_distress_is_the_normal_orthant_however_rare(returns, quick_fit):
    """An orthant is convex in the correlations, so the fit has few draws, and each its own."""
    fit = quick_fit(NORMAL, returns, method="mle", kept=2)
    table = fit.joint_distress([1, 4], 0.01, days=29, next_day=True)
    matrices = np.ones((2, 30, 4, 4))
    copula = fit.copula.a_day_on(None, 400)
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        path = copula.correlation(np.array([i]), np.array([j]))
        matrices[..., i, j] = matrices[..., j, i] = path[:, -30:]
    low = np.full(4, stats.norm.ppf(0.01))
    laws = [
        stats.multivariate_normal(cov=one, seed=0, maxpts=20_000, abseps=1e-8)
        for one in matrices.reshape(-1, 4, 4)
    ]
    truth = np.reshape([[1 - law.cdf(-low), law.cdf(low)] for law in laws], (2, 30, 2)).mean(0)
    assert truth[:, 1].max() < 1e-3  # which plain sampling would not reach
    assert_standard(misses(table, "probability", truth))
    assert (table["probability_mcse"] < 0.05 * table["probability"]).all(axis=None)


def test_srisk_has_the_normal_closed_form(normal):
    equity = pd.DataFrame({"A": [10.0, 20.0, 99.0], "B": 5.0}, normal.returns.index[[0, -2, -1]])
    debt = {"A": 300, "B": 10, "C": 1}
    table = normal.srisk(equity, debt, "A", fall=0.02, horizon=1, days=1, next_day=True)
    mean, covariances = normal_law(normal, 2)
    for (_, row), covariance, worth in zip(table.iterrows(), covariances, (20, 99), strict=True):
        sd = np.sqrt(covariance[0, 0])
        edge = (np.log(0.98) - mean[0]) / sd
        gross = np.exp(mean + np.diag(covariance) / 2) * stats.norm.cdf(edge - covariance[0] / sd)
        assert np.abs(misses(row, "lrmes", 1 - gross / stats.norm.cdf(edge))).max() < 4
        shortfall = 0.08 * 300 - 0.92 * worth * (1 - row["lrmes", "A"])
        assert row["srisk", "A"] == pytest.approx(shortfall)
        assert row["srisk_mcse", "A"] == pytest.approx(0.92 * worth * row["lrmes_mcse", "A"])
        assert row["srisk"].isna().tolist() == [False, False, True, True]


def test_a_rare_crash_is_simulated_until_its_error_can_be_believed():
    """Two normal firms with a correlation of 0.5, whose system crashes once in 1,000 paths."""
    rng = np.random.default_rng(0)
    sd, z = 0.05 * np.sqrt(0.75), stats.norm.isf(0.001)

    def rounds():
        """Four paths stand for a batch's 200, since only its crashes count."""
        while True:
            crashes = rng.binomial(200, 0.001, (64, 1)) > np.arange(4)
            low = sd * special.ndtri(0.001 * rng.random((64, 4)))
            system = np.where(crashes, low, 0.01 * rng.random((64, 4)))
            firms = system[:, None] + 0.025 * rng.normal(size=(64, 1, 4)) * [[1], [-1]]
            batches = systemic.Batches(firms, system, np.ones(2, bool))
            sums = systemic.loss_in_a_crash(batches, z * sd)
            for i in range(0, 64, 8):
                yield sums._replace(totals=sums.totals[i : i + 8], counts=sums.counts[i : i + 8])

    each = np.array([batch_means.until_precise(rounds(), 0.05) for _ in range(600)])[..., 0, 0]
    missed = (each[:, 0] - sd * stats.norm.pdf(z) / 0.001) / each[:, 1]
    assert_standard(missed)
    assert (np.abs(missed) < 1.96).mean() > 0.9


@pytest.mark.parametrize(("error", "most"), [(0.05, 0.009), (0.01, 0.005)])
def test_covar_of_a_heavy_tail_has_little_bias_beside_the_error_asked_for(error, most):
    """A bivariate t(4) with a correlation of 0.3. Given one series, the other is a t(5)."""
    rng = np.random.default_rng(0)
    paths = systemic.paths_for_covar(0.05, error)
    x = np.tile(stats.t.ppf((np.arange(paths) + 0.5) / paths, 4), (8, 1))
    shocks = stats.t.ppf((np.arange(2**15) + 0.5) / 2**15, 5)

    def given(x, shock):
        return 0.3 * x + np.sqrt((4 + x * x) * (1 - 0.3**2) / 5) * shock

    rounds = []
    for _ in range(2_400_000 // paths):
        system = given(x[0], rng.choice(shocks, x.shape))
        batches = systemic.Batches(x[:, None], system, np.ones(1, bool))
        rounds.append(systemic.covar_and_mes(batches, 0.05, np.ones(1), error))
    distressed, usual = -given(stats.t.ppf([0.05, 0.5], 4), stats.t.ppf(0.05, 5))
    covar, delta, _ = batch_means.pooled(rounds).value[:, 0]
    assert covar == pytest.approx(distressed, rel=most)
    assert delta == pytest.approx(distressed - usual, rel=2 * most)


def brute_force(logs):
    """The figures of (scenarios, series) log returns, with narrow windows and no regression."""
    gains = np.expm1(logs)
    system = gains @ WEIGHTS
    ranks = stats.rankdata(gains, axis=0) / len(gains)

    def covar(near):
        return np.array([-np.quantile(system[rows], 0.05) for rows in near.T])

    distressed = covar(np.abs(ranks - 0.05) < 0.01)
    return {
        "covar": distressed,
        "delta_covar": distressed - covar(np.abs(ranks - 0.5) < 0.03),
        "mes": -gains[system < np.quantile(system, 0.05)].mean(0),
    }, [((ranks < 0.05).sum(1) >= k).mean() for k in (2, 3, 4)]


def assert_as_brute_force(fit, logs, horizon=1, rtol=0.04):
    figures, chances = brute_force(logs)
    tomorrow = {"horizon": horizon, "days": 0, "next_day": True, "error": 0.01}
    row = fit.systemic(WEIGHTS, replay=0, **tomorrow).iloc[0]
    for name, truth in figures.items():
        np.testing.assert_allclose(row[name], truth, rtol)
    row = fit.joint_distress([2, 3, 4], **tomorrow | {"error": 0.02}).iloc[0]
    np.testing.assert_allclose(row["probability"], chances, 2 * rtol)


def test_the_t_agrees_with_scipy_by_brute_force(student):
    draws = stats.multivariate_t(shape=correlations(student, 1)[0], df=7, seed=0).rvs(1_500_000)
    nu = student.margins.nu
    grid = np.sinh(np.linspace(-6, 6, 4001))
    shocks = stats.t.ppf(stats.t.cdf(-np.abs(grid), 7)[:, None], nu) * -np.sign(grid)[:, None]
    shocks = np.transpose([np.interp(draws[:, i], grid, shocks[:, i]) for i in range(4)])
    sd = student.volatility(next_day=True).iloc[-1].to_numpy()
    assert_as_brute_force(student, student.margins.mu + sd * np.sqrt(1 - 2 / nu) * shocks)


def test_several_days_agree_with_a_forecast_by_brute_force(student):
    assert_as_brute_force(student, student.forecast(3, 1_000_000).paths.sum(1), horizon=3)


@pytest.mark.long
def test_the_skewed_t_agrees_with_a_forecast_by_brute_force(quick_fit):
    model = jc.Model(margins.Gjr(dist="skew-t"), copulas.GasFactor(family="skew-t"))
    fit = quick_fit(model, model.simulate(400, NAMES, seed=2).returns, kept=16)
    assert_as_brute_force(fit, fit.forecast(1, 3_000_000).paths[:, 0])


def test_a_failing_firms_wild_gains_leave_covar_right():
    """Log returns with an sd of 6, as GARCH margins can have after Lehman's failure."""
    rng = np.random.default_rng(0)
    normals = 0.7 * rng.normal(size=(600_000, 1)) + 0.7 * rng.normal(size=(600_000, 4))
    logs = normals * [0.05, 0.05, 0.05, 6] * np.sqrt(3 / rng.chisquare(5, (600_000, 1)))
    gains = np.expm1(logs.clip(max=9)).reshape(-1, 8, 2500, 4).swapaxes(-1, -2)
    rounds = [
        systemic.covar_and_mes(
            systemic.Batches(one, WEIGHTS @ one, np.ones(4, bool)), 0.05, np.ones(4), 0.05
        )
        for one in gains
    ]
    truth = np.array(list(brute_force(logs.clip(max=9))[0].values()))
    np.testing.assert_allclose(batch_means.pooled(rounds).value[:, :3], truth[:, :3], 0.06)


def test_a_day_sees_nothing_of_itself_or_later(student, returns):
    new = jc.Model().simulate(420, NAMES, seed=2).returns.iloc[400:]
    shocked = new.copy()
    shocked.iloc[10:] *= 3
    calm, wild = (student.update(days).systemic(days=20, replay=30) for days in (new, shocked))
    pd.testing.assert_frame_equal(calm.iloc[:11], wild.iloc[:11])
    assert (wild["covar"].iloc[-1] > 1.3 * calm["covar"].iloc[-1]).all()


def test_the_replay_is_of_each_days_own_past(student):
    new = 2.5 * jc.Model().simulate(430, NAMES, seed=2).returns.iloc[400:]
    fit = student.update(new)
    own = fit.risk_path(levels=0.05, kind="log", replay=0, days=60)["sd"][0.05]
    ratios = fit.risk_path(levels=0.05, kind="log", replay=20, days=40)["sd"][0.05] / own[-40:]
    standard = ((fit.returns.mean(axis=1) - fit.margins.mu.mean()) / own).dropna().to_numpy()
    expected = [correction.of(standard[i : i + 20]).risk_ratio for i in range(40)]
    assert max(expected) > 1.2
    np.testing.assert_allclose(ratios, expected, 0.05)


def test_a_delisted_series_leaves_the_system_and_a_flipped_one_has_its_upper_tail(
    returns, quick_fit
):
    panel = returns.assign(B=-returns["B"])
    panel.iloc[380:, 3] = np.nan
    fit = quick_fit(jc.Model(flip="B"), panel)
    table = fit.systemic({"A": 0.5, "D": 0.5}, replay=0, days=25)
    assert table["mes"]["D"].notna().tolist() == [True] * 15 + [False] * 10
    assert (table["delta_covar"]["B"] > 0).all() and (table["mes"]["B"] < 0).all()
    var = fit.risk_path({"A": 1}, 0.05, replay=0, days=10)["var"][0.05]
    np.testing.assert_allclose(table["covar"]["A"].iloc[-10:], var, 0.1)
    chances = fit.joint_distress([3, 4], days=25)["probability"]
    assert chances[4].isna().sum() == 10
    unflipped = quick_fit(jc.Model(), panel.assign(B=returns["B"]))
    np.testing.assert_allclose(
        chances, unflipped.joint_distress([3, 4], days=25)["probability"], 0.25
    )


def test_bands_are_as_wide_as_tomorrows_intervals(normal):
    row = normal.risk_path(levels=0.05, replay=0, days=0, next_day=True, intervals=True).iloc[0]
    risk = normal.forecast().risk(levels=0.05, replay=0).iloc[0]
    width = (row["sd_upper"] - row["sd_lower"]).item()
    assert width == pytest.approx(risk["sd_upper"] - risk["sd_lower"], rel=0.4)


def test_the_band_of_a_rare_chance_has_the_spread_of_its_draws(returns, quick_fit):
    model = jc.Model(NORMAL.margins, copulas.Dcc(dynamics="constant", family="gaussian"))
    fit = quick_fit(model, returns, method="mle")
    row = fit.joint_distress(4, 0.001, days=0, next_day=True, intervals=True).iloc[0]
    logs = []
    for rho in fit.copula.rho[evenly(fit.copula.draws, 16)]:
        law = stats.multivariate_normal(cov=squareform(rho) + np.eye(4), seed=0, abseps=1e-8)
        logs.append(np.log(law.cdf(np.full(4, stats.norm.ppf(0.001)))))
    assert max(logs) < np.log(1e-4)  # which plain sampling would not reach
    ends = np.log(row[["probability_lower", "probability_upper"]] / row["probability"].item())
    reach = stats.t.ppf(0.975, 15) * np.std(logs, ddof=1)
    np.testing.assert_allclose(ends, [-reach, reach], 0.15)


def test_importance_sampling_and_counting_give_one_band_under_targeting(
    returns, quick_fit, monkeypatch
):
    model = jc.Model(NORMAL.margins, copulas.Dcc(family="gaussian", targeting=True))
    fit = quick_fit(model, returns, method="mle", kept=1)
    assert fit.copula.targets_sample

    def reach():
        row = fit.joint_distress(4, days=0, next_day=True, intervals=True, error=0.08).iloc[0]
        return np.log(row["probability_upper"].item() / row["probability"].item())

    monkeypatch.setattr("jaxcop.model.through_time._ROUNDS_BEFORE_RARE", 2)
    weighted = reach()
    monkeypatch.setattr("jaxcop.risk.rare.serves", lambda copula: False)
    assert weighted == pytest.approx(reach(), rel=0.2)


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_rough_chance_has_a_band_though_a_draw_may_at_first_see_no_event(normal, horizon):
    table = normal.joint_distress(4, 0.02, horizon, days=3, intervals=True, error=0.6)
    assert (table["probability_lower"] > 0).all(axis=None)


def test_an_event_beyond_reach_is_warned_of(normal, monkeypatch):
    monkeypatch.setattr(batch_means, "MOST_SCENARIOS", 1)
    with pytest.warns(jc.JaxcopWarning, match="On 1 day, from .* too rare"):
        table = normal.srisk([1] * 4, [1] * 4, fall=0.5, horizon=1, days=1)
    assert table.isna().all(axis=None)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("systemic", {"system": "E"}, "'E', which is not an asset"),
        ("systemic", {"level": 0.001}, "level must lie between 0.01 and 0.25"),
        ("systemic", {"kind": "excess"}, "kind must be"),
        ("risk_path", {"days": 0}, "No day is left"),
        ("risk_path", {"every": 0}, "every"),
        ("risk_path", {"levels": []}, "at least one"),
        ("risk_path", {"weights": [0] * 4}, "all 0"),
        ("joint_distress", {"k": 5}, "only 4 series"),
        ("srisk", {"equity": {"E": 1}, "debt": {"A": 1}}, "equity names E"),
        ("srisk", {"equity": {"A": 1}, "debt": {"A": -1}}, "debt is negative or infinite for A"),
        ("srisk", {"equity": 1, "debt": 1}, "equity must be amounts"),
    ],
)
def test_bad_arguments_are_named(normal, name, arguments, message):
    with pytest.raises(jc.InputError, match=message):
        getattr(normal, name)(**arguments)
