"""Each copula's Rosenblatt transform, against conditionals that are worked out in other ways."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxcop as jc
from jaxcop.copulas import (
    Dcc,
    Equicorrelation,
    GasFactor,
    Graphical,
    Max,
    Mixture,
    StochasticFactor,
)
from jaxcop_kernels.copulas import rosenblatt
from jaxcop_kernels.copulas.maximum.conditionals import archimedean
from tests.models import estimator_of

pytestmark = [
    pytest.mark.usefixtures("x64", "unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
KEY = jax.random.key(0)
NAMES = list("ABCD")
GROUPS = dict(zip(NAMES, "xyxy", strict=True))
DAYS = 12


def by_partitioning(correlation, scores, nu):
    """The textbook's conditionals of a multivariate normal or t."""
    seen = np.flatnonzero(~np.isnan(scores))
    x = scores if nu is None else stats.t.ppf(special.ndtr(scores), nu)
    result = np.full(len(scores), np.nan)
    for count, own in enumerate(seen):
        given = seen[:count]
        inverse = np.linalg.inv(correlation[np.ix_(given, given)])
        slope = correlation[own, given] @ inverse
        shock = (x[own] - slope @ x[given]) / np.sqrt(1 - slope @ correlation[own, given])
        if nu is None:
            result[own] = special.ndtr(shock)
        else:
            scale = np.sqrt((nu + x[given] @ inverse @ x[given]) / (nu + count))
            result[own] = stats.t.cdf(shock / scale, nu + count)
    return result


@pytest.mark.parametrize("nu", [None, 4.5])
def test_the_elliptical_transform_is_the_textbook_one(nu):
    rng = np.random.default_rng(0)
    correlation = np.corrcoef(rng.standard_normal((6, 10)) + rng.standard_normal(10))
    scores = np.array([-2.1, np.nan, 0.3, -1.5, np.nan, 1.0])
    own = jax.jit(rosenblatt.elliptical)(correlation, scores, nu and np.array(nu))
    np.testing.assert_allclose(special.ndtr(own), by_partitioning(correlation, scores, nu), 1e-6)


def unstarted(spec):
    fit = estimator_of(spec).example(NAMES, {})[0]
    if not hasattr(fit, "paths"):
        return fit
    paths = np.zeros((1, fit._model.design.factors, 0, len(np.unique(fit._columns()))))
    return fit.replace(paths=paths, covariates=np.zeros((0, 0, 4))).rewind(1)


def advanced(fit, scores, day):
    return fit.advance(KEY, scores, day, np.zeros((len(scores), 0, 4)))


def by_quadrature(before, today, order):
    """The last of some series given the others, from the model's own density of the next day."""

    def mass(low, high):
        nodes, weights = np.polynomial.legendre.leggauss(20)
        points = low + (high - low) * (nodes + 1) / 2
        trial = np.full((len(points), 4), np.nan)
        trial[:, order] = today[order]
        trial[:, order[-1]] = points
        densities = np.exp([advanced(before, row[None], DAYS - 1)[1][0] for row in trial])
        return (high - low) * weights @ (densities * stats.norm.pdf(points))

    below, above = mass(-5.5, today[order[-1]]), mass(today[order[-1]], 5.5)
    return below / (below + above)


LONG = pytest.mark.long
BY_GROUP = [0, 2, 1, 3]
CASES = {
    "graphical": (Graphical(factors=["C", "A"], graph=["A -> C"]), [0, 2, 1, 3], 1e-4),
    "gas": (GasFactor(family="skew-t"), [0, 1, 2, 3], 1e-3),
    "gas sectors": (
        GasFactor(family="gaussian", groups=GROUPS, sector_factors=True),
        BY_GROUP,
        1e-4,
    ),
    "gas groups": (GasFactor(family="skew-t", groups=GROUPS, sector_factors=True), BY_GROUP, 1e-3),
    "stochastic": (StochasticFactor(family="t"), [0, 1, 2, 3], 0.03),
    "blocks": (Equicorrelation(family="gaussian", groups=GROUPS), [0, 1, 2, 3], 0.03),
}
SLOW = "gas groups", "stochastic", "blocks"


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=LONG if name in SLOW else ()) for name in CASES]
)
def test_it_integrates_the_models_own_predictive_density(case):
    """The tolerances are the density's quadrature error, or else both sides' Monte Carlo error."""
    spec, order, tolerance = CASES[case]
    start = unstarted(spec)
    scores = np.random.default_rng(1).multivariate_normal(np.zeros(4), 0.5 + 0.5 * np.eye(4), DAYS)
    scores[3, 3] = np.nan
    scores[-1] = -1.4, np.nan if case == "gas" else -0.9, -1.8, -0.4
    before = advanced(start, scores[:-1], 0)[0]
    own = special.ndtr(advanced(start, scores, 0)[0].rosenblatt(KEY, scores))
    np.testing.assert_array_equal(np.isnan(own), np.isnan(scores))
    order = [column for column in order if not np.isnan(scores[-1, column])]
    expected = [by_quadrature(before, scores[-1], order[:end]) for end in range(2, len(order) + 1)]
    np.testing.assert_allclose(own[-1, order[1:]], expected, atol=tolerance)
    np.testing.assert_allclose(own[:, order[0]], special.ndtr(scores[:, order[0]]), atol=tolerance)


@pytest.mark.parametrize("dynamics", ["dcc", "shrunk"])
def test_a_dcc_day_is_given_the_forecast_of_its_matrix_and_no_later_day(dynamics):
    uniforms = jc.Model(None, Dcc(dynamics="dcc")).simulate(130, NAMES).returns
    uniforms.iloc[120, 1] = uniforms.iloc[5, 0] = np.nan
    model = jc.Model(None, Dcc(dynamics=dynamics, fixed={"a": 0.05, "b": 0.9, "nu": 5}), flip="C")
    fit = model.fit(uniforms[:120], method="mle", progress=False)
    own = fit.update(uniforms[120:]).rosenblatt()
    np.testing.assert_allclose(own[:120], fit.rosenblatt(), atol=1e-12)
    draws = fit.copula.parameter_draws()
    copula = fit.copula
    if dynamics == "dcc":
        copula = copula.replace(**{name: np.median(draws[name], 0)[None] for name in draws})
    q = copula._tomorrow[1] if dynamics == "shrunk" else copula._tomorrow[1].q[0]
    scores = special.ndtri(uniforms.iloc[120].to_numpy()) * [1, 1, -1, 1]
    expected = by_partitioning(q / np.sqrt(np.outer(np.diag(q), np.diag(q))), scores, 5)
    np.testing.assert_allclose(own.iloc[120], expected, 1e-6)


@LONG
def test_a_sampled_factor_copula_leaves_independent_uniforms(fit):
    own = fit.rosenblatt()
    assert own.isna().equals(fit.uniforms.isna())
    assert stats.kstest(own.stack().dropna(), "uniform").pvalue > 0.01
    assert np.abs(own.corr().to_numpy() - np.eye(6)).max() < 3.5 / np.sqrt(460)


def test_a_missing_factor_is_told_of():
    model = jc.Model(None, Graphical(factors=["A"], graph=[], family="gaussian"))
    uniforms = model.simulate(100, NAMES).returns
    uniforms.iloc[7, 0] = np.nan
    fit = model.fit(uniforms, method="mle", progress=False)
    with pytest.warns(jc.JaxcopWarning, match="B, C.* D have no transform on 1 day.*2000-01-12"):
        assert fit.rosenblatt().isna().sum().tolist() == [1, 1, 1, 1]


def nested_cdf(family, between, within, u):
    """The hierarchical copula of the groups x and y, from its generators."""

    def inverse(theta, v):
        return (-mpmath.log(v)) ** theta if family == "gumbel" else v**-theta - 1

    def joined(theta, values):
        total = sum(inverse(theta, v) for v in values)
        return (
            mpmath.exp(-(total ** (1 / theta)))
            if family == "gumbel"
            else (1 + total) ** (-1 / theta)
        )

    between, *within = map(mpmath.mpf, (between, *within))
    return joined(between, [joined(within[0], u[:2]), joined(within[1], u[2:])])


def by_differentiating(family, between, within, scores):
    """Each series' conditional and the earlier ones' density, from derivatives of the copula."""
    result = np.full((2, 4), np.nan)
    seen = np.flatnonzero(~np.isnan(scores))
    with mpmath.workdps(60):
        for count, own in enumerate(seen):
            orders = [int(column in seen[:count]) for column in range(4)]
            density, below = (
                mpmath.diff(
                    lambda *u: nested_cdf(family, between, within, u),
                    [mpmath.ncdf(scores[i]) if i in used else mpmath.mpf(1) for i in range(4)],
                    orders,
                )
                for used in (seen[:count], seen[: count + 1])
            )
            result[:, own] = below / density, mpmath.log(density)
    return result


_archimedean = jax.jit(archimedean, static_argnums=(0, 5))


@pytest.mark.parametrize("family", ["gumbel", "clayton"])
@settings(max_examples=12)
@given(
    st.lists(st.floats(-3, 3) | st.just(np.nan), min_size=4, max_size=4),
    st.floats(1, 3),
    st.tuples(st.floats(0, 2), st.floats(0, 2)),
)
def test_the_archimedean_transform_is_a_ratio_of_derivatives(family, scores, between, more):
    scores, within = np.array(scores), between + np.array(more)
    group = np.array([0, 0, 1, 1])
    own = np.array(_archimedean(family, scores, np.array(between), within[group], group, 2))
    own[1, np.isnan(scores)] = np.nan
    expected = by_differentiating(family, between, within, scores)
    np.testing.assert_allclose(own, expected, 1e-8, 1e-10)


def test_a_mixture_weighs_its_components_by_their_densities_of_the_earlier_losses():
    true = {"c": 0.6, "nu": 5, "alpha": [1.3, 2, 1.6], "beta": [0.8, 0.5], "gamma": [0.6, 0.3]}
    spec = Mixture(family="t-gumbel", groups=GROUPS)
    fit = estimator_of(spec).example(NAMES, {f"copula.{k}": v for k, v in true.items()})[0]
    scores = np.array([-1.4, 0.2, -1.8, -0.4])
    losses = -scores[BY_GROUP]
    loadings = np.repeat(np.c_[true["beta"], np.diag(true["gamma"])], 2, 0)
    covariance = loadings @ loadings.T + np.eye(4)
    correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    x = stats.t.ppf(special.ndtr(losses), 5)
    joint = [stats.multivariate_t(shape=correlation[:k, :k], df=5).pdf(x[:k]) for k in (1, 2, 3)]
    first = 0.6 * np.r_[1, joint / np.cumprod(stats.t.pdf(x[:3], 5))]
    cdf, log_density = by_differentiating("gumbel", 1.3, (2, 1.6), losses)
    second = 0.4 * np.exp(log_density)
    below = (first * by_partitioning(correlation, losses, 5) + second * cdf) / (first + second)
    own = special.ndtr(fit.rosenblatt(KEY, scores[None]))[0]
    np.testing.assert_allclose(own[BY_GROUP], 1 - below, 1e-6)


@pytest.mark.parametrize(
    "spec",
    [
        Max(family="gumbel"),
        pytest.param(Mixture(family="gaussian-t", groups=list("xyz" * 13 + "w")), marks=LONG),
        pytest.param(Mixture(family="t-clayton", groups=list("xyz" * 13 + "w")), marks=LONG),
    ],
    ids=lambda spec: spec.family,
)
def test_a_mixtures_own_panels_leave_independent_normals(spec):
    fit = estimator_of(spec).example([f"S{i}" for i in range(40)], {})[0]
    own = fit.rosenblatt(KEY, np.asarray(fit.simulate(KEY, 0, 1, 400))[:, 0])
    assert stats.kstest(own.ravel(), "norm").pvalue > 0.01
    assert stats.kstest((own**2).sum(1), stats.chi2(40).cdf).pvalue > 0.01
    assert stats.kstest(own.sum(1) / np.sqrt(40), "norm").pvalue > 0.01


def test_a_max_copula_of_two_components_has_none():
    with pytest.raises(jc.InputError, match="no Rosenblatt transform.*copula.bootstrap"):
        unstarted(Max()).rosenblatt(KEY, np.zeros((1, 4)))
