"""The draws that intervals of risk come from."""

import numpy as np
import pytest
from scipy import stats

from jaxcop import margins
from jaxcop.margins.garch.laws import GRID, Empirical
from jaxcop.margins.garch.pareto import ParetoTails, Tail
from jaxcop.margins.uncertainty import day_weights
from tests.models import estimator_of

pytestmark = [
    pytest.mark.usefixtures("x64", "unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
KEY = np.array([0, 1], np.uint32)
CONSTANT = {"alpha": 0, "beta": 0}


def quantiles(fit, returns, draws=64, trained=None):
    """Each draw's 1% quantile of the next return: (draws, series)."""
    drawn = fit.with_uncertainty(KEY, returns, trained or len(returns), draws)
    scores = np.full((1, 1, returns.shape[1]), stats.norm.ppf(0.01))
    return np.array([drawn.simulate(KEY, draw, scores)[0, 0] for draw in range(drawn.draws)])


def normal_pair(days=1000, rho=0.8):
    return 0.01 * np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], days)


def test_a_normal_quantile_has_its_textbook_error_and_correlation(estimate):
    returns = normal_pair()
    fit = estimate(margins.Garch(ar=0, dist="normal", fixed=CONSTANT), returns)[0]
    drawn = quantiles(fit, returns, 400)
    spread = stats.norm.ppf(0.01) ** 2 / 2
    np.testing.assert_allclose(drawn.std(0), 0.01 * np.sqrt((1 + spread) / 1000), rtol=0.15)
    expected = (0.8 + spread * 0.8**2) / (1 + spread)
    assert abs(np.corrcoef(drawn.T)[0, 1] - expected) < 0.08


def test_reweighted_quantiles_have_the_error_of_a_sample_quantile():
    residuals = np.random.default_rng(1).normal(size=(2000, 40))
    drawn = Empirical(residuals).reweighted(residuals, day_weights(KEY, 100, 2000))
    scores = GRID
    inner = np.abs(scores) < 2.4
    expected = np.sqrt(stats.norm.cdf(scores) * stats.norm.sf(scores) / 2000)
    expected /= stats.norm.pdf(scores)
    np.testing.assert_allclose(np.sqrt(drawn.var(0).mean(-1))[inner], expected[inner], rtol=0.2)
    assert (np.diff(drawn, axis=1) >= 0).all()


def test_an_empirical_quantile_does_not_count_the_error_of_the_scale_twice(estimate):
    returns = 0.01 * np.random.default_rng(2).standard_t(5, (1000, 6))
    fit = estimate(margins.Garch(ar=0, dist="empirical", fixed=CONSTANT), returns)[0]
    drawn = quantiles(fit, returns)
    weights = day_weights(KEY, 64, 1000)
    order = returns.argsort(0)
    shares = np.cumsum(weights[:, order], 1) / weights.sum(1)[:, None, None]
    plain = np.take_along_axis(np.sort(returns, 0), (shares < 0.01).sum(1), 0)
    assert 0.8 < np.mean(drawn.std(0) / plain.std(0)) < 1.2


@pytest.mark.parametrize("kind", [margins.Garch, margins.Gjr, margins.Egarch])
def test_draws_on_a_bound_are_valid_models_and_still_vary(kind, estimate):
    """Normal noise has no clustering and no tails, so alpha and nu are on their bounds."""
    returns = normal_pair()
    fit = estimate(kind(), returns)[0]
    relative = quantiles(fit, returns) / (0.01 * stats.norm.ppf(0.01))
    assert (relative.std(0) > 0.02).all() and (np.abs(relative - 1) < 0.35).all()
    drawn = np.array(
        [one.vectors[0] for one in fit.with_uncertainty(KEY, returns, 1000, 64).members]
    )
    named = dict(zip(fit.spec.parameters, drawn.swapaxes(0, 1), strict=True))
    assert (named["nu"] <= 500 + 1e-6).all()
    if kind is not margins.Egarch:
        assert min(named[name].min() for name in ("omega", "alpha", "beta")) >= 0
        assert (named["alpha"] + named.get("leverage", 0) / 2 + named["beta"]).max() < 1.001


def test_known_parameters_have_no_uncertainty_after_an_update_too(estimate, garch_panel):
    held = {"mu": 0, "omega": 0, "alpha": 0.06, "beta": 0.94}
    fit = estimate(margins.Garch(ar=0, dist="normal", fixed=held), garch_panel[:900])[0]
    fit = fit.advance(KEY, garch_panel[900:], 900, None)[0]
    expected = stats.norm.ppf(0.01) * np.sqrt(fit.next_variance())
    np.testing.assert_allclose(quantiles(fit, garch_panel, 4, 900), np.tile(expected, (4, 1)))


def test_posterior_draws_keep_their_values_and_are_paired_across_series(estimate):
    returns = normal_pair(400, 0.98)
    spec = margins.Garch(ar=0, dist="normal", method="mcmc", fixed=CONSTANT)
    fit = estimate(spec, returns, chains=1, warmup=100, draws=64, kept=64)[0]
    scores = np.full((1, 1, 2), stats.norm.ppf(0.01))
    own = np.array([fit.simulate(KEY, draw, scores)[0, 0] for draw in range(fit.draws)])
    drawn = quantiles(fit, returns)
    np.testing.assert_array_equal(np.sort(drawn, 0), np.sort(own, 0))
    assert np.corrcoef(drawn.T)[0, 1] > 0.85 > 0.4 > np.corrcoef(own.T)[0, 1]


def test_the_parts_of_mixed_margins_share_the_days_weights(estimate):
    returns = normal_pair(rho=0.98)
    plain = margins.Garch(ar=0, dist="normal", fixed=CONSTANT)
    spec = margins.Mixed(default=plain, by={"B": plain.replace(ar=1)})
    assert np.corrcoef(quantiles(estimate(spec, returns)[0], returns).T)[0, 1] > 0.7


def test_a_young_series_pooled_level_is_as_uncertain_as_a_mean_of_its_days(estimate):
    returns = 0.01 * np.random.default_rng(3).normal(size=(600, 3))
    returns[:-60, 2] = np.nan
    still = {"a": 0, "a_common": 0, "leverage": 0, "mu": 0, "nu": 200}
    drawn = quantiles(estimate(margins.Pooled(fixed=still), returns)[0], returns, 200)
    errors = np.log(-drawn).std(0)
    assert 0.6 < errors[2] / np.sqrt(1 / (2 * 60)) < 1.2 and errors[:2].max() < errors[2] / 5


@pytest.mark.parametrize("dist", ["normal", pytest.param("skew-t", marks=pytest.mark.long)])
def test_stochastic_volatility_draws_have_the_quantiles_of_their_own_particle_filters(dist):
    spec = margins.StochasticVolatility(dist=dist, filter_particles=2048)
    start = estimator_of(spec).example(["A", "B"], {})[0]
    returns = start.simulate(KEY, 0, np.random.default_rng(4).normal(size=(400, 1, 2)))[:, 0]
    none = np.zeros((400, 0, 2))
    fit = start.advance(KEY, returns, 0, none)[0]
    scores = np.full((1, 1, 2), stats.norm.ppf(0.01))
    exact = np.array(
        [
            one.rewind(1).advance(KEY, returns, 0, none)[0].simulate(KEY, 0, scores)[0, 0]
            for one in fit.with_uncertainty(KEY, returns, 400, 8).members
        ]
    )
    errors = np.log(quantiles(fit, returns, 8) / exact)
    assert (errors.std(0) < 0.4 * np.log(-exact).std(0)).all()


def test_a_pareto_tails_draws_have_smiths_standard_errors():
    residuals = stats.genpareto.rvs(0.2, size=20_000, random_state=5)
    tail = Tail.of(residuals, 0.1)
    drawn = tail.reweighted(residuals, day_weights(KEY, 300, len(residuals)))
    for name in ("shape", "scale"):
        np.testing.assert_allclose(getattr(drawn, name).std(), tail.estimates()[name][1], rtol=0.15)
    np.testing.assert_allclose(drawn.share.std(), np.sqrt(0.1 * 0.9 / 20_000), rtol=0.15)


def test_pareto_quantiles_rise_even_where_a_tail_has_an_end():
    residuals = np.random.default_rng(6).uniform(-1, 1, (300, 3))
    law = ParetoTails(residuals, 0.1, "ABC")
    drawn = law.reweighted(residuals, day_weights(KEY, 64, 300))
    assert (np.diff(drawn, axis=1) >= 0).all()
    lowest = drawn[:, np.abs(GRID + 2.3).argmin()]
    assert (np.abs(np.median(lowest, 0) + 0.98) < 0.05).all() and (lowest.std(0) < 0.06).all()
