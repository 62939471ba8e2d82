import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxcop.inference import tables
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas import predictive as gas_predictive
from jaxcop_kernels.copulas.gas.recursion import STATE_LIMIT
from jaxcop_kernels.distributions import tabulated
from tests import twins

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
FAMILIES = ["gaussian", "t", "skew-t"]
GROUP = np.array([0, 1, 0, 1, 1])


def problem(family, days=7, group=GROUP):
    rng = np.random.default_rng(0)
    groups = group.max() + 1
    factor = rng.normal(size=days)
    scores = 0.6 * factor[:, None] + 0.8 * rng.normal(size=(days, len(group)))
    scores[0, 1] = scores[3, 2] = scores[5, :] = np.nan
    parameters = gas.Parameters(
        jnp.linspace(-0.8, 2.2, len(group)),
        jnp.linspace(0.05, 0.2, groups),
        jnp.linspace(0.95, 0.6, groups),
        jnp.linspace(6, 15, groups),
        jnp.linspace(-0.5, 0.3, groups) * (family == "skew-t"),
    )
    table = None if family == "gaussian" else tables.table(family)
    return (
        parameters,
        jnp.array(factor),
        jnp.array(0.4 * rng.normal(size=(days, groups))),
        scores,
        table,
    )


def curve_of(table, parameters):
    return table and tabulated.curve(table, parameters.nu, parameters.gamma)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.long_when("skew-t")
def test_density_and_states_follow_the_paper(family):
    parameters, factor, log_mixing, scores, table = problem(family)
    f_c, a, b, nu, gamma = map(np.asarray, parameters[:5])
    each, states = twins.gas(
        scores,
        GROUP,
        f_c,
        a,
        b,
        nu if table else None,
        gamma,
        np.asarray(factor),
        np.exp(log_mixing),
    )
    panel = likelihood.prepare(jnp.array(scores), jnp.array(GROUP), 2, table)
    got = jax.jit(likelihood.by_group)(parameters, factor, log_mixing, panel, table)
    np.testing.assert_allclose(got, np.bincount(GROUP, each), atol=1e-6)
    got = jax.jit(gas.states)(
        parameters, curve_of(table, parameters), factor, log_mixing, scores, GROUP
    )
    np.testing.assert_allclose(got, states, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.long_when("accelerator-gaussian", "accelerator-skew")
def test_written_gradient_equals_autodiff_across_blocks_and_at_the_limit(family, form):
    group = np.arange(61) % 3
    parameters, factor, log_mixing, scores, table = problem(family, 401, group)
    scores[200, -2] = -6
    factor = factor.at[200].set(4.0)
    panel = likelihood.prepare(jnp.array(scores), jnp.array(group), 3, table)
    point = parameters, factor, log_mixing
    states = jax.jit(gas.states)(
        parameters, curve_of(table, parameters), factor, log_mixing, scores, group
    )
    assert np.abs(states).max() == STATE_LIMIT
    written = jax.jit(jax.value_and_grad(likelihood.total, (0, 1, 2)))(*point, panel, table)
    plain = jax.jit(jax.value_and_grad(lambda *a: likelihood.by_group(*a).sum(), (0, 1, 2)))(
        *point, panel, table
    )
    if family != "skew-t":  # gamma is not a parameter
        written, plain = ((v, (g[0][:4], *g[1:])) for v, g in (written, plain))
    for ours, theirs in zip(jax.tree.leaves(written), jax.tree.leaves(plain), strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)


def test_the_clip_is_alike_in_both_tails():
    parameters, factor, log_mixing, scores, table = problem("t")
    scores[1, 0], scores[2, 3] = 6, -6
    values = []
    for side in (1, -1):
        panel = likelihood.prepare(side * jnp.array(scores), jnp.array(GROUP), 2, table)
        values.append(
            jax.jit(likelihood.by_group)(parameters, side * factor, log_mixing, panel, table)
        )
    assert np.isfinite(values).all()
    np.testing.assert_allclose(*values, rtol=1e-8)


def predictive(parameters, table, scores, group, key=0):
    arguments = parameters, curve_of(table, parameters), parameters.f_c, scores, group
    return jax.jit(gas_predictive.filter_day)(jax.random.key(key), *arguments)


@pytest.mark.parametrize(("series", "shock"), [(2, 0.5), (5, -2.0), (150, 0.3), (150, -4.5)])
@pytest.mark.parametrize("family", ["gaussian", "t"])
def test_predictive_density_of_one_group_has_a_closed_form(family, series, shock):
    rho = np.linspace(0.3, 0.9, series)
    scores = np.clip(
        shock * rho + np.sqrt(1 - rho**2) * np.random.default_rng(1).normal(size=series), -6, 6
    )
    matrix = np.outer(rho, rho) + np.diag(1 - rho**2)
    parameters = gas.Parameters(
        2 * jnp.arctanh(rho), *(jnp.array([v]) for v in (0.05, 0.9, 5.0, 0.0))
    )
    if family == "gaussian":
        expected = (
            stats.multivariate_normal(cov=matrix).logpdf(scores) - stats.norm.logpdf(scores).sum()
        )
    else:
        x = stats.t.ppf(special.ndtr(scores), 5)
        expected = stats.multivariate_t(shape=matrix, df=5).logpdf(x) - stats.t.logpdf(x, 5).sum()
    table = None if family == "gaussian" else tables.table(family)
    assert float(predictive(parameters, table, scores, np.zeros(series, int))[2]) == pytest.approx(
        expected, abs=1e-4
    )


def test_predictive_density_and_draws_of_skewed_groups_against_a_dense_grid():
    parameters, *_, table = problem("skew-t")
    scores = np.array([-1.2, -2.6, np.nan, -1.9, -0.4])
    z = np.linspace(-8, 8, 401)[:, None]
    w = np.linspace(-4, 7, 551)
    rho = np.tanh(np.asarray(parameters.f_c) / 2)
    seen = ~np.isnan(scores)
    joint = []
    for g, (nu, gamma) in enumerate(
        zip(parameters.nu.tolist(), parameters.gamma.tolist(), strict=True)
    ):
        terms = stats.invgamma.logpdf(np.exp(w), nu / 2, scale=nu / 2) + w + np.log(0.02) + 0 * z
        for i in np.flatnonzero(seen & (g == GROUP)):
            x = twins.skew_t_quantile(special.ndtr(scores[i]), nu, gamma)
            root = np.exp(w / 2)
            terms += stats.norm.logpdf(
                x, gamma * root**2 + root * rho[i] * z, root * np.sqrt(1 - rho[i] ** 2)
            )
            terms -= twins.skew_t_log_density(x, nu, gamma)
        joint.append(np.exp(terms))
    weight = joint[0].sum(1) * joint[1].sum(1) * stats.norm.pdf(z[:, 0]) * 0.04
    assert float(predictive(parameters, table, scores, GROUP)[2]) == pytest.approx(
        np.log(weight.sum()), abs=1e-5
    )

    many = jax.jit(jax.vmap(gas_predictive.filter_day, (0, None, None, None, None, None)))
    keys = jax.random.split(jax.random.key(0), 20_000)
    _, latent, _ = many(
        keys, parameters, curve_of(table, parameters), parameters.f_c, scores, GROUP
    )
    factor = latent["factor"]
    log_mixing = latent["log_mixing"]
    weight = weight / weight.sum()
    assert factor.mean() == pytest.approx(weight @ z[:, 0], abs=0.02)
    assert (factor**2).mean() == pytest.approx(weight @ z[:, 0] ** 2, rel=0.02)
    assert log_mixing[:, 1].mean() == pytest.approx(
        weight @ (joint[1] @ w / joint[1].sum(1)), abs=0.015
    )


def test_simulated_scores_are_standard_normal_on_every_day():
    parameters, *_, table = problem("skew-t")
    simulate = jax.jit(gas.simulate, static_argnums=(5, 6))
    scores = simulate(
        jax.random.key(3), parameters, curve_of(table, parameters), parameters.f_c, GROUP, 20_000, 3
    )
    p_values = stats.kstest(np.asarray(scores), "norm", axis=1).pvalue
    assert p_values.min() > 0.001
