"""Each copula beside a plain twin, under a caller's own transformations, and its draws beside
it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcop as jc
from bench.peers import max_scipy
from jaxcop import functional as jf
from jaxcop.inference import tables
from tests import twins

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
U = special.ndtr((RNG.normal(size=(12, 1)) + RNG.normal(size=(12, 3))) / np.sqrt(2))
Z = RNG.normal(size=12)
ZETA = RNG.uniform(0.5, 2, (12, 2))
STATES = RNG.normal(0.5, 0.3, (12, 3))
GROUPS = [0, 1, 1]
RHO = np.array([[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]])
# Each copula as a function of one of its parameters, with that parameter's value and the series.
COPULAS = {
    "gas": (lambda a: jf.GasCopula([1.0, 1.5, 2.0], a, 0.9, 7, -0.3, GROUPS), 0.1, 3),
    "stochastic": (lambda nu: jf.StochasticCopula([0.0, 0.5, 1.0], 0.9, 0.02, nu), 6.0, 3),
    "dcc": (lambda a: jf.DccCopula(RHO, a, 0.8, 6), 0.1, 3),
    "tse-tsui": (lambda a: jf.DccCopula(0.4, a, 0.5, dynamics="tse-tsui", window=3), 0.3, 2),
    "pair": (lambda a: jf.PairCopula(0.4, a, 0.6, 5), 0.2, 2),
    "max": (lambda c: jf.MaxCopula(c, 2.0, [0.5, 0.6, 0.7]), 0.4, 3),
}


@pytest.mark.parametrize("shapes", [(), ([5, 8],), ([5, 8], [-0.4, 0.2])], ids=len)
@pytest.mark.long_when("2")
def test_gas_is_the_papers_recursion(shapes):
    u = U[:6].copy()
    u[2, 1] = np.nan
    ours = jf.GasCopula([1.0, 1.5, 2.0], [0.1, 0.2], 0.9, *shapes, groups=GROUPS)
    nu, gamma = (*shapes, [0, 0])[:2] if shapes else (None, None)
    given = GROUPS, [1.0, 1.5, 2.0], [0.1, 0.2], [0.9, 0.9], nu, gamma, Z, ZETA
    terms, states = twins.gas(special.ndtri(u), *given)
    assert ours.log_prob(u, Z[:6], ZETA[:6]) == pytest.approx(terms.sum(), abs=1e-4)
    np.testing.assert_allclose(
        ours.loadings(u, Z[:6], ZETA[:6]), np.tanh(states[:-1] / 2), atol=1e-5
    )


def test_stochastic_loadings_have_normal_densities_given_their_latents():
    ours = jf.StochasticCopula([0.0, 0.5, 1.0], 0.9, 0.02, [5, 8], groups=GROUPS)
    nu = np.array([5, 8])[GROUPS]
    x = stats.t.ppf(U, nu)
    root = np.sqrt(ZETA[:, GROUPS])
    unscaled = np.c_[np.exp(STATES[:, 0]), STATES[:, 1:]]
    rho = unscaled / np.hypot(1, unscaled)
    terms = stats.norm.logpdf(x, root * rho * Z[:, None], root * np.sqrt(1 - rho**2))
    expected = (terms - stats.t.logpdf(x, nu)).sum()
    assert ours.log_prob(U, STATES, Z, ZETA) == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(ours.loadings(STATES), rho)
    away = STATES - [0.0, 0.5, 1.0]
    steps = stats.norm.logpdf(away[1:], 0.9 * away[:-1], 0.02**0.5).sum()
    first = stats.norm.logpdf(away[0], 0, 2**0.5).sum()
    assert ours.log_prior(STATES) == pytest.approx(first + steps)


def test_the_stochastic_filter_finds_a_nearly_constant_copulas_likelihood():
    rho = np.array([1, 0.5, 1]) / np.hypot(1, [1, 0.5, 1])
    matrix = np.outer(rho, rho) + np.diag(1 - rho**2)
    x = special.ndtri(U)
    expected = stats.multivariate_normal(cov=matrix).logpdf(x).sum() - stats.norm.logpdf(x).sum()
    found = jf.StochasticCopula([0.0, 0.5, 1.0], 0.5, 1e-9).log_likelihood(KEY, U)
    assert found == pytest.approx(expected, abs=0.01)


def test_dcc_is_engles_recursion():
    ours = jf.DccCopula(RHO, 0.1, 0.8, 6)
    x = stats.t.ppf(U, 6)
    q = RHO
    expected = -stats.t.logpdf(x, 6).sum()
    for today, found in zip(x, ours.correlations(U), strict=True):
        matrix = q / np.sqrt(np.outer(np.diag(q), np.diag(q)))
        np.testing.assert_allclose(found, matrix, atol=1e-7)
        expected += stats.multivariate_t(shape=matrix, df=6).logpdf(today)
        q = 0.1 * RHO + 0.1 * np.outer(today, today) * 4 / 6 + 0.8 * q
    assert ours.log_prob(U) == pytest.approx(expected, abs=1e-5)


def test_a_pair_is_the_graphical_papers_and_tse_and_tsuis():
    expected = twins.graphical({"A": U[:, 0], "B": U[:, 1]}, {"A,B": (0.2, 0.6, 0.4, 5)}).sum()
    pair = jf.PairCopula(0.4, 0.2, 0.6, 5)
    for ours in (pair, jf.DccCopula(0.4, 0.2, 0.6, 5, "tse-tsui", window=2)):
        assert ours.log_prob(U[:, :2]) == pytest.approx(expected, abs=1e-5)
    given = twins.t_pair(*stats.t.ppf(U[:, :2].T, 5), pair.correlations(U[:, :2]), 5)[1]
    np.testing.assert_allclose(pair.conditional_cdf(U[:, :2]), given, atol=1e-7)


def test_the_max_copula_sums_scipys_pairs():
    expected = max_scipy.log_densities(1 - U, 0.4, np.array([0.3, 0.35, 0.42]), 2.0).sum()
    assert jf.MaxCopula(0.4, 2.0, [0.5, 0.6, 0.7]).log_prob(U) == pytest.approx(expected, abs=1e-7)


def drawn(name, days):
    make, value, _ = COPULAS[name]
    found = make(value).sample(KEY, days)
    return found if isinstance(found, tuple) else (found,)


@pytest.mark.parametrize("name", COPULAS)
def test_draws_have_uniform_margins_and_a_score_of_mean_zero(name):
    """Under a plain jit, vmap and grad, on paths long enough for XLA's library fusions."""
    make, value, series = COPULAS[name]
    paths = jax.jit(jax.vmap(lambda key: make(value).sample(key, 200)))(jax.random.split(KEY, 400))
    paths = paths if isinstance(paths, tuple) else (paths,)
    assert paths[0].shape == (400, 200, series)
    assert stats.kstest(np.array(paths[0])[:, ::40, -1].ravel(), "uniform").pvalue > 0.001
    score = jax.value_and_grad(lambda value, *path: make(value).log_prob(*path))
    many = jax.jit(jax.vmap(score, (None, *[0] * len(paths))))
    values, scores = jax.device_get(many(value, *paths))
    assert abs(stats.ttest_1samp(scores, 0).statistic) < 3.5
    assert stats.ttest_1samp(np.array(many(1.2 * value, *paths)[1]), 0).statistic < -3.5
    one = [path[0] for path in paths]
    low, middle, high = (make(value + step).log_prob(*one).item() for step in (-1e-5, 0, 1e-5))
    assert values[0] == pytest.approx(middle, abs=1e-8)
    assert scores[0] == pytest.approx((high - low) / 2e-5, abs=1e-4)


@pytest.mark.parametrize("name", COPULAS)
@pytest.mark.long_when("gas", "stochastic", "max")
def test_float32_follows_float64_with_a_gap(name):
    make, value, _ = COPULAS[name]
    u, *latent = map(np.array, drawn(name, 30))
    u[3, 0] = np.nan

    def with_slopes(copula, *given):
        return jax.value_and_grad(lambda copula, u: copula.log_prob(u, *given[1:]), (0, 1))(
            copula, given[0]
        )

    wide = jax.jit(with_slopes)(make(value), u, *latent)
    with jax.enable_x64(False):
        narrow = jax.jit(with_slopes)(make(value), u, *latent)
    for ours, expected in zip(*map(jax.tree.leaves, (narrow, wide)), strict=True):
        assert ours.dtype == jnp.float32 and np.isfinite(ours).all()
        np.testing.assert_allclose(ours, expected, atol=0.02, rtol=0.01)


def test_parameters_that_give_no_copula_give_nan():
    assert np.isnan(jf.MaxCopula(0.4, 0.8, [0.5, 0.6, 0.7]).log_prob(U))
    assert np.isnan(jf.DccCopula(np.linalg.cholesky(RHO), 0.1, 0.8, 6).log_prob(U))
    nested = jf.MaxCopula(0.4, [1, np.nan, 2], 1, 1, groups=GROUPS, family="gaussian-clayton")
    assert np.isnan(nested.sample(KEY, 5)).all()


def test_a_value_that_is_no_uniform_has_no_density():
    assert jf.PairCopula(0.4).log_prob(np.array([[0.5, 1.2]])) == -np.inf


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.GasCopula([1.0] * 3, 0.1, 0.9, 6).log_prob(U, Z), "needs the mixing"),
        (lambda: jf.GasCopula([1.0] * 3, [0.1] * 3, 0.9).log_prob(U, Z), r"a has the shape \(3,\)"),
        (lambda: jf.GasCopula([1.0] * 3, 0.1, 0.9, gamma=1).log_prob(U, Z), "gamma needs nu"),
        (lambda: jf.GasCopula([1.0] * 3, 0.1, 0.9, groups="abc"), "as a number"),
        (lambda: jf.DccCopula(0.5, 0.1, 0.8).log_prob(U), r"needs \(days, 2\)"),
        (lambda: jf.DccCopula(0.5, 0.1, 0.8, window=0), "window must be"),
        (lambda: jf.MaxCopula(0.5, 2, 0.5).sample(KEY, 5), "two or more"),
        (lambda: jf.StochasticCopula([0.0] * 3, 0.9, 0.1).loadings(U[:, :1]), "states has"),
        (lambda: jf.DccCopula(0.5, 0.1, 0.8, dynamics="adcc"), "go together"),
        (lambda: jf.MaxCopula(0.5, 2, [0.5] * 2, family="t-gumbel"), "go together"),
    ],
)
def test_what_does_not_fit_is_refused(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()


def test_a_program_at_one_precision_leaves_the_tables_fit_for_the_other():
    def density(nu):
        return jf.GasCopula([1.0, 1.5, 2.0], 0.1, 0.9, nu).log_prob(U.copy(), Z.copy(), np.ones(12))

    wide = jax.jit(density)
    expected = float(wide(7.0))
    with jax.enable_x64(False):
        assert jax.jit(lambda table: table.coefficients.sum())(tables.table("t")).dtype == "float32"
        assert float(jax.jit(density)(7.0)) == pytest.approx(expected, abs=1e-2)
