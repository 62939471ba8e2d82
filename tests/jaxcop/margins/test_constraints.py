"""Fixed values and priors, beside arch, SciPy's optimiser and posteriors on a grid."""

import re

import jax
import numpy as np
import pytest
from arch import arch_model
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxcop as jc
from jaxcop.margins import Egarch, Garch, Gjr, Pooled, StochasticVolatility
from jaxcop.margins.garch import limits
from jaxcop.margins.garch.structure import Structure

pytestmark = [
    pytest.mark.usefixtures("x64", "unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
TRUE = {"mu": 5e-4, "omega": 4e-6, "alpha": 0.05, "leverage": 0.08, "beta": 0.87, "nu": 6.0}


def by_arch(returns, mu, omega, alpha, leverage, beta, nu):
    """The volatilities and the log-likelihood, from jaxcop's starting variance."""
    shocks = returns - mu
    model = arch_model(shocks, mean="Zero", o=1, dist="t", rescale=False)
    variance = np.empty(len(shocks))
    bounds = np.tile([1e-12, 1.0], (len(shocks), 1))
    values = np.array([omega, alpha, leverage, beta])
    model.volatility.compute_variance(values, shocks, variance, np.mean(shocks**2), bounds)
    return np.sqrt(variance), model.distribution.loglikelihood([nu], shocks, variance)


def test_with_everything_fixed_a_fit_is_arch_s_filter(estimate, garch_panel):
    _, filtered, table = estimate(Gjr(ar=0, method="mcmc", fixed=TRUE), garch_panel)
    volatility, value = by_arch(garch_panel[:, 0], **TRUE)
    np.testing.assert_allclose(filtered.volatility[:, 0], volatility, rtol=1e-10)
    assert filtered.log_density[:, 0].sum() == pytest.approx(value, abs=1e-6)
    assert table.loc["B", "estimate"].to_dict() == TRUE
    assert table["fixed"].all() and (table["sd"] == 0).all()


@pytest.mark.parametrize("held", [{"mu": 0.0}, {"alpha": 0.02, "nu": 9.0}, {"leverage": -0.03}])
def test_the_rest_maximise_the_likelihood_and_other_series_are_free(held, estimate, garch_panel):
    fixed = {name: {"A": value} for name, value in held.items()}
    _, filtered, table = estimate(Gjr(ar=0, fixed=fixed), garch_panel)
    found = table.loc["A", "estimate"]
    free = found.drop(list(held))

    def cost(shares):
        return -by_arch(garch_panel[:, 0], **held, **(free * shares).to_dict())[1]

    best = optimize.minimize(cost, np.full(len(free), 0.98), method="Nelder-Mead")
    assert found[list(held)].to_dict() == held
    assert -1e-6 < filtered.log_density[:, 0].sum() + best.fun < 0.05
    assert table["fixed"].sum() == len(held) and (table["sd"][~table["fixed"]] > 0).all()


@pytest.mark.long
@pytest.mark.parametrize("kind", [Garch, Egarch])
def test_zero_mean_margins_agree_with_arch_on_real_returns(kind, estimate, shared_data):
    returns = (
        100 * jc.read_panel(shared_data / "c_ge_pfe_1995_2012.csv", quiet=True)["PFE"].dropna()
    )
    table = estimate(kind(ar=0, fixed={"mu": 0}), returns)[2].loc["A"].drop("mu")
    peer = arch_model(returns, mean="Zero", vol=kind.model, o=int(kind is Egarch), dist="t").fit(
        disp="off"
    )
    assert (np.abs(table["estimate"] - peer.params.to_numpy()) < 0.2 * table["sd"]).all()
    np.testing.assert_allclose(table["sd"], peer.std_err, rtol=0.1)


@given(st.integers(0, 10**6))
def test_every_point_keeps_to_the_limits_and_is_stationary(seed):
    rng = np.random.default_rng(seed)
    some = {
        "alpha": 0.03,
        "alpha2": 0.0,
        "leverage": 0.1,
        "leverage2": -0.0,
        "beta": 0.5,
        "phi1": 0.2,
    }
    fixed = {name: value for name, value in some.items() if rng.random() < 0.4}
    spec = Gjr(ar=2, p=2, q=2, fixed=fixed, priors={"beta2": "Uniform(0.1, 0.3)"})
    form = Structure.of(spec)
    own = limits.of(spec, ["A"])
    vector = limits._walk(form, own, lambda row, low, high: rng.uniform(low, high))
    found = dict(zip(form.names, vector[:, 0], strict=True))
    at = form.split(vector)[0]
    assert fixed.items() <= found.items() and 0.1 <= found["beta2"] <= 0.3
    assert min(at.alpha.min(), (at.alpha + at.leverage).min(), at.beta.min()) >= 0
    assert at.alpha.sum() + at.leverage.sum() / 2 + at.beta.sum() < 1


def moments_on_a_grid(log_density, *axes):
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    heights = np.array([log_density(*point) for point in grid])
    weights = np.exp(heights - heights.max())
    mean = np.average(grid, 0, weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, 0, weights))


def assert_moments(rows, mean, sd):
    assert (np.abs(rows["estimate"] - mean) < 4 * sd / np.sqrt(rows["ess_bulk"])).all()
    np.testing.assert_allclose(rows["sd"], sd, rtol=0.12)


@pytest.mark.long
def test_sampled_margins_follow_their_priors(estimate, garch_panel):
    """beta is flat within what the fixed values leave it, and so few days say little."""
    returns = garch_panel[:80, 0]
    fixed = {name: TRUE[name] for name in ("omega", "alpha", "leverage", "nu")}
    spec = Gjr(ar=0, method="mcmc", fixed=fixed, priors={"mu": "Uniform(0, 0.002)"})
    rows = estimate(spec, returns, chains=2, draws=1500)[2].loc["A"].loc[["mu", "beta"]]

    def log_density(mu, beta):
        return by_arch(returns, mu=mu, beta=beta, **fixed)[1]

    middles = (np.arange(60) + 0.5) / 60
    assert_moments(rows, *moments_on_a_grid(log_density, 0.002 * middles[1::3], 0.91 * middles))


@pytest.mark.long
def test_stochastic_volatility_follows_its_priors(estimate, garch_panel):
    """With no persistence and almost no steps the returns are independent t's."""
    returns = garch_panel[:60, 0]
    chosen = {"mu": "Laplace(0.002, 0.0005)", "level": "Normal(-9, 0.3)", "nu": "Uniform(3, 9)"}
    fixed = {"persistence": 0, "sigma2": 1e-6}
    spec = StochasticVolatility(ar=0, leverage=False, fixed=fixed, priors=chosen)
    table = estimate(spec, returns, chains=2, warmup=500, draws=6000)[2].loc["A"]

    def log_density(mu, level, nu):
        prior = -abs(mu - 0.002) / 0.0005 - (level + 9) ** 2 / 0.18
        return prior + stats.t.logpdf(returns, nu, mu, np.exp(level / 2)).sum()

    axes = np.linspace(-0.003, 0.005, 41), np.linspace(-10.5, -8, 21), np.linspace(3.25, 8.75, 12)
    assert_moments(table.loc[list(chosen)], *moments_on_a_grid(log_density, *axes))
    assert table.loc[list(fixed), "estimate"].to_dict() == fixed


@pytest.mark.long
def test_a_fixed_stochastic_volatility_is_filtered_and_smoothed_as_on_a_grid(estimate, garch_panel):
    returns = garch_panel[:60, :1].copy()
    returns[7] = np.nan
    fixed = {"mu": 0.0, "level": -9.3, "persistence": 0.9, "sigma2": 0.1}
    spec = StochasticVolatility(ar=0, dist="normal", leverage=False, fixed=fixed)
    fit, filtered, table = estimate(spec, returns)
    h = np.linspace(-13, -6, 200)
    move = stats.norm.pdf(h, -9.3 + 0.9 * (h[:, None] + 9.3), np.sqrt(0.1))
    seen = ~np.isnan(returns[:, 0])
    days = stats.norm.pdf(returns[seen], 0, np.exp(h / 2))
    ahead = [stats.norm.pdf(h, -9.3, np.sqrt(0.1 / 0.19))]
    behind = [np.ones(200)]
    for today, later in zip(days[:-1], days[:0:-1], strict=True):
        ahead.append((step := ahead[-1] * today @ move) / step.sum())
        behind.insert(0, (step := move @ (behind[0] * later)) / step.sum())
    smoothed = np.array(ahead) * days * behind
    expected = np.sqrt(ahead @ np.exp(h) / np.sum(ahead, 1))
    np.testing.assert_allclose(filtered.volatility[seen, 0], expected, rtol=0.03)
    draws = {name: np.full(400, value) for name, value in fixed.items()}
    paths = fit.smoothed_volatility(jax.random.key(0), returns, 0, draws)
    mean, square = (smoothed @ np.exp(h * power) / smoothed.sum(1) for power in (0.5, 1))
    found = paths[:, :-1][:, seen]
    np.testing.assert_allclose(found.mean(0), mean, rtol=0.04)
    assert found.std(0).mean() == pytest.approx(np.sqrt(square - mean**2).mean(), rel=0.05)
    assert np.isnan(paths[:, 7]).all() and table["fixed"].all()


def test_pooled_margins_keep_to_fixed_values_and_priors(estimate, garch_panel):
    spec = Pooled(fixed={"mu": 0, "nu": {"B": 5}, "b": 0.9}, priors={"a": "Normal(0.2, 0.0001)"})
    table = estimate(spec, garch_panel)[2]
    held = table[table["fixed"]]
    np.testing.assert_allclose(held["estimate"], [0.9, 0, 0, 5], atol=1e-12)
    assert table.loc[("", "a"), "estimate"] == pytest.approx(0.2, abs=1e-3)
    assert (held["sd"] == 0).all() and 4 < table.loc[("A", "nu"), "estimate"] < 9


def test_a_pooled_means_error_follows_the_users_prior(estimate):
    returns = 0.01 * np.random.default_rng(0).standard_normal((1000, 2))
    table = estimate(Pooled(priors={"mu": "Normal(0, 0.1)"}), returns)[2]
    np.testing.assert_allclose(table.xs("mu", level=1)["sd"], stats.sem(returns), rtol=0.1)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (lambda: Garch(fixed={"gamma": 0}), "fixed.gamma is not a parameter"),
        (lambda: Garch(fixed={"alpha": -0.1}), "margins.fixed.alpha must lie from 0"),
        (lambda: Garch(fixed={"beta": 1.0}), "leave alpha no value"),
        (lambda: Garch(fixed={"nu": {"Z": 5}}), "margins.fixed.nu names 'Z'"),
        (lambda: Garch(priors={"nu": "Uniform(3, 9)"}), "needs margins.method=mcmc"),
        (lambda: Garch(method="mcmc", priors={"mu": "Normal([0, 1], 1)"}), "one distribution"),
        (lambda: StochasticVolatility(fixed={"persistence": 1}), "margins.fixed.persistence must"),
        (lambda: Garch(tail_share=0.2), "applies only to margins.dist = 'evt'"),
    ],
)
def test_bad_constraints_are_refused(spec, words, estimate, garch_panel):
    with pytest.raises(jc.InputError, match=re.escape(words)):
        estimate(spec(), garch_panel)


def test_an_egarch_s_omega_is_limited_in_the_units_of_the_returns(estimate, garch_panel):
    """The error of beta is the sandwich of differences between filters."""
    returns = garch_panel[:, 0]
    fixed = {"mu": 0.0, "omega": -0.3, "alpha": 0.15, "leverage": -0.05}
    row = estimate(Egarch(ar=0, dist="normal", fixed=fixed), returns)[2].loc["A", "beta"]
    terms = [
        estimate(Egarch(ar=0, dist="normal", fixed=fixed | {"beta": beta}), returns)[1].log_density
        for beta in row["estimate"] + np.array([-1e-5, 0, 1e-5])
    ]
    scores = (terms[2] - terms[0]) / 2e-5
    curvature = (terms[2] - 2 * terms[1] + terms[0]).sum() / 1e-10
    assert row["sd"] == pytest.approx(np.linalg.norm(scores) / -curvature, rel=0.02)
    spec = Egarch(ar=0, method="mcmc", priors={"omega": "Uniform(-1, 1)"})
    form = Structure.of(spec)
    own = limits.at_scale(limits.of(spec, ["A"]), np.array([0.01]))
    found = form.split(limits._walk(form, own, lambda row, low, high: (low + 3 * high) / 4))[0]
    assert found.omega + 2 * (1 - found.beta.sum()) * np.log(0.01) == pytest.approx(0.5)
