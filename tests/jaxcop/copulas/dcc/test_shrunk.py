import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxcop as jc
from jaxcop import copulas, margins
from jaxcop.copulas.dcc.shrunk import spans
from jaxcop.copulas.dcc.shrunk.fitted import ShrunkFit
from jaxcop_kernels.numerics import backend

pytestmark = [
    pytest.mark.usefixtures("x64", "unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
NAMES = list("ABCDEF")
VALUES = {"a": 0.1, "b": 0.9, "g": 0.1, "nu": 6.0}
KEY = np.array([1, 2], np.uint32)


def shrunk(**settings):
    return copulas.Dcc(dynamics="shrunk", **settings)


def start(family="t"):
    return ShrunkFit.before_data(shrunk(family=family, half_life=20, decoupling=1), NAMES, VALUES)


def panel(days=70):
    rng = np.random.default_rng(0)
    scores = 0.6 * rng.normal(size=(days, 1)) + 0.8 * rng.normal(size=(days, 6))
    scores[-6:] -= 1
    scores[-8:, 0] *= 2
    scores[:9, 1] = scores[[20, 21, 40], 0] = scores[30] = scores[35, 1:] = np.nan
    return scores.clip(-6, 6)


def matrix_of(fit):
    return fit.next_day_law(np.zeros(1)).correlation


def test_the_quick_parts_follow_their_equations():
    scores = panel()
    level = 0.0
    bursts = np.zeros(6)
    sums = 5 * np.array([1, 0.3 + 0.7 / 6, 0.7])
    for row in scores:
        seen = ~np.isnan(row)
        x = stats.t.ppf(special.ndtr(row[seen]), 6) * np.sqrt(4 / 6)
        if len(x):
            size = 7 * x**2 / (4 + x**2)
            bursts *= 0.97
            bursts[seen] += 0.03 * (size - size.mean())
        if len(x) > 1:
            spread = (8 + (len(x) - 1) * x.var(ddof=1) * sums[0] / sums[2]) / (7 + len(x))
            z = x.mean() / np.sqrt(sums[1] / sums[0] * spread * np.exp(level))
            w = 11 / (8 + z**2)
            level = 0.9 * level + 0.1 * (w * z**2 - 1) - 0.1 * w * z
            weight = 2 / (1 + (8 + (len(x) - 1) * x.var(ddof=1) / 0.7) / (7 + len(x)))
            sums = 0.5 ** (1 / 20) * sums + [1, weight * x.mean() ** 2, weight * x.var(ddof=1)]
    fit = start().filter(scores)[0]
    slow = fit.slow()
    common = np.outer(slow.sum(1), slow.sum(1)) / slow.sum()
    loosening = np.diag(np.exp(bursts / 2))
    whole = np.exp(2.5 * np.tanh(level / 2.5)) * common + loosening @ (slow - common) @ loosening
    sds = np.sqrt(np.diag(whole))
    assert level > 0.5 and bursts.argmax() == 0
    np.testing.assert_allclose(matrix_of(fit), whole / np.outer(sds, sds), atol=1e-7)


@pytest.mark.parametrize("kernels", ["cpu", "accelerator"])
@pytest.mark.parametrize("family", ["t", "gaussian"])
@pytest.mark.long_when("accelerator")
def test_each_days_score_is_scipys_density_under_the_matrix_before_it(family, kernels):
    scores = panel()
    with backend.using(kernels):
        whole, found = start(family).advance(KEY, scores, 0, None)
        path = whole.correlation(np.array([0, 1]), np.array([2]))[0]
    fit = start(family)
    for day, row in enumerate(scores):
        seen = ~np.isnan(row)
        matrix = matrix_of(fit)
        some = matrix[np.ix_(seen, seen)]
        expected = 0.0
        if seen.any() and family == "t":
            x = stats.t.ppf(special.ndtr(row[seen]), 6)
            joint = stats.multivariate_t.logpdf(x, shape=some, df=6)
            expected = joint - stats.t.logpdf(x, 6).sum()
        elif seen.any():
            joint = stats.multivariate_normal.logpdf(row[seen], cov=some)
            expected = joint - stats.norm.logpdf(row[seen]).sum()
        fit, single = fit.advance(KEY, row[None], day, None)
        assert [found[day], single[0]] == pytest.approx([expected] * 2, abs=1e-6)
        assert path[day] == pytest.approx(matrix[:2, 2].mean())


@pytest.mark.parametrize("days", [1, 2])
@pytest.mark.long_when("2")
def test_simulated_days_have_the_stated_matrix_and_tails(days):
    fit = start().filter(panel())[0]
    scores = fit.simulate(KEY, 0, 800_001, days)[0]
    x = stats.t.ppf(special.ndtr(scores), 6)
    np.testing.assert_allclose(np.corrcoef(x.T), matrix_of(fit), atol=0.012)
    distances = np.einsum("pi,ij,pj->p", x, np.linalg.inv(matrix_of(fit)), x) / 6
    assert stats.kstest(distances[::2], stats.f(6, 6).cdf).pvalue > 1e-3


def test_a_simulated_fall_raises_the_next_days_correlation():
    first, second = start().filter(panel(60)[:50])[0].simulate(KEY, 0, 100_000, 2)
    fell, rose = (np.corrcoef(second[side * first.mean(1) > 1].T).mean() for side in (-1, 1))
    assert fell > rose + 0.04


def test_a_fit_recovers_the_dynamics_and_its_likelihood_is_the_filters(tmp_path):
    model = jc.Model(None, shrunk(half_life=1000))
    given = {"copula.a": 0.08, "copula.b": 0.93, "copula.g": 0.08, "copula.nu": 8}
    uniforms, truth = model.simulate(2500, 12, given, seed=1)
    fit = model.fit(uniforms, progress=False)
    rows = truth.merge(fit.summary())
    assert ((rows["estimate"] - rows["truth"]).abs() < 3 * rows["sd"]).all(), rows
    assert (rows["sd"] < [0.03, 0.03, 0.03, 1]).all()
    fit.save(tmp_path)
    exact = jc.load(tmp_path).log_score()["copula"].sum()
    assert fit.criteria()["log_likelihood"] == pytest.approx(exact, abs=0.5)


def test_the_estimate_is_scipys_maximum_of_the_filters_likelihood():
    given = {"copula.a": 0.15, "copula.b": 0.8, "copula.g": 0.1, "copula.nu": 6}
    uniforms = jc.Model(None, shrunk()).simulate(300, NAMES, given, seed=2).returns
    spec = shrunk(half_life=20, fixed={"b": 0.8, "g": 0.1})
    fit = jc.Model(None, spec).fit(uniforms, progress=False).copula

    def cost(point):
        values = {"a": point[0] / 10, "b": 0.8, "g": 0.1, "nu": np.exp(point[1])}
        unfitted = ShrunkFit.before_data(spec, NAMES, values)
        return -unfitted.advance(KEY, fit.scores, 0, None)[1][60:].sum()

    best = optimize.minimize(cost, [1, 2], bounds=[(0, 3), (1.1, 5)], tol=1e-6)
    np.testing.assert_allclose([10 * fit.a[0], np.log(fit.nu[0])], best.x, atol=0.01)


def test_with_nothing_estimated_the_likelihood_is_still_that_of_the_fitted_days(tmp_path):
    uniforms = pd.DataFrame(special.ndtr(np.delete(panel(), [30, 35], 0)), columns=NAMES)
    fit = jc.Model(None, shrunk(half_life=10, fixed=VALUES)).fit(uniforms[:64], progress=False)
    fit.update(uniforms[64:]).save(tmp_path)
    exact = fit.log_score()["copula"].sum()
    assert jc.load(tmp_path).criteria()["log_likelihood"] == pytest.approx(exact)


@pytest.mark.parametrize("series", [2, 12])
def test_a_constant_correlation_is_found(series):
    """Weighing days by their whole size, and not by their spread, gives 0.25 and 0.33."""
    constant = jc.Model(None, copulas.Dcc(dynamics="constant"))
    uniforms = constant.simulate(2500, series, {"copula.rho": 0.4}, seed=1).returns
    fit = jc.Model(None, shrunk(fixed={"a": 0, "g": 0, "nu": 6})).fit(uniforms, progress=False)
    assert fit.correlation()["estimate"][500:].mean() == pytest.approx(0.4, abs=0.04)


@pytest.mark.long
def test_more_series_than_days():
    model = jc.Model(margins.Pooled(), shrunk(fixed={"a": 0, "g": 0}))
    returns = model.simulate(300, 120, {"copula.rho": 0.3}, seed=3).returns
    fit = model.fit(returns[:80], progress=False)
    assert fit.summary().set_index("parameter")["fixed"]["copula.b"]
    sample = special.ndtri(fit.uniforms).corr().to_numpy()[np.triu_indices(120, 1)].mean()
    assert fit.correlation()["estimate"].iloc[-1] == pytest.approx(sample, rel=0.15)
    weights = jc.portfolio.min_variance(fit.forecast(draws=100), long_only=False)
    assert (returns[80:] @ weights).std() < returns[80:].mean(axis=1).std()
    assert fit.log_score(returns[80:100])["copula"].mean() > 5


@pytest.mark.long
def test_the_stated_covariance_is_that_of_the_scenarios():
    truth = jc.Model(margins.Pooled(), shrunk())
    returns = truth.simulate(400, NAMES, {"margins.nu": [5, 5, 8, 8, 30, 30]}, seed=4).returns
    returns["B"] *= -1
    model = jc.Model(margins.Pooled(), shrunk(fixed=VALUES | {"nu": 12}), flip="B")
    fit = model.fit(returns, progress=False)
    scenarios = fit.forecast(draws=400_000)
    stated = scenarios.covariance("log")
    sds = np.sqrt(np.diag(stated))
    assert stated.loc["A", "B"] < 0
    assert ((stated - scenarios.returns("log").cov()) / np.outer(sds, sds)).abs().max().max() < 0.02
    assert fit.forecast(draws=10, seed=5).covariance("log").equals(stated)
    stressed = fit.stress("A", quantile=0.01, draws=2000).returns().mean()
    assert stressed["C"] < 0 < stressed["B"]


def test_a_hedge_of_twins_has_the_sd_of_its_scenarios():
    """Their tails differ from the copula's, and what that adds to one it adds to the other."""
    truth = jc.Model(margins.Pooled(), shrunk())
    returns = truth.simulate(400, NAMES, {"margins.nu": 40}, seed=4).returns
    returns["B"] = returns["A"] + 0.1 * returns["B"]
    scenarios = (
        jc.Model(margins.Pooled(), shrunk(fixed=VALUES))
        .fit(returns, progress=False)
        .forecast(draws=400_000)
    )
    hedge = np.array([1, -1, 0, 0, 0, 0])
    stated = np.sqrt(hedge @ scenarios.covariance("log") @ hedge)
    assert stated == pytest.approx((scenarios.returns("log") @ hedge).std(), rel=0.02)


@pytest.mark.parametrize("gaps", [True, False])
def test_the_hosts_matrices_and_paths_are_the_compiled_ones(gaps, monkeypatch):
    scores = panel(140) if gaps else np.nan_to_num(panel(140))  # longer than the window
    every = np.arange(6)
    monkeypatch.setattr(spans, "length", lambda _: 3)
    monkeypatch.setattr(spans, "_lot", lambda *args, of=spans._lot, **static: of(*args, **static))

    def results():
        fit, log_scores, daily = start().advance_by_day(KEY, scores, 0)
        return fit.slow(), log_scores, daily.states, fit.correlation(every, every)

    compiled = results()
    monkeypatch.setattr("jaxcop.copulas.dcc.shrunk.fitted._MANY_SERIES", 0)
    for ours, theirs in zip(results(), compiled, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_rows_past_either_end_are_empty():
    values = np.arange(3.0)
    for first in range(-6, 6):
        expected = [row if 0 <= row < 3 else np.nan for row in range(first, first + 4)]
        np.testing.assert_array_equal(spans.rows(values, first, 4), expected)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: shrunk(targeting=True), "copula.targeting does not apply"),
        (lambda: shrunk(priors={"a": "Beta(2, 9)"}), "copula.priors does not apply"),
        (lambda: shrunk(fixed={"rho": 0.5}), "rho is not a parameter"),
        (lambda: copulas.Dcc(half_life=100), "copula.half_life does not apply"),
        (lambda: jc.Model(None, shrunk(fixed={"nu": 2})).simulate(5, 3), "from 3 to 200"),
        (lambda: jc.Model(None, shrunk(fixed={"a": [0, 1]})).simulate(5, 3), "one number"),
        (
            lambda: jc.Model(None, shrunk()).fit(special.ndtr(panel()), method="nuts"),
            "maximum likelihood",
        ),
    ],
)
def test_settings_that_do_not_apply_are_refused(attempt, words):
    with pytest.raises(jc.InputError, match=words):
        attempt()
