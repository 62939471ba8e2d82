"""A DCC fit's later days, and the limits of its asymmetry, beside plain NumPy versions."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxcop.copulas import Dcc
from jaxcop.inference.component import rows
from jaxcop_kernels.copulas.dcc import simulation
from jaxcop_kernels.numerics import backend
from jaxcop_kernels.numerics.compilation import jit
from tests.dcc import Applied
from tests.models import estimator_of

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
SCORES = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 40)


def problem(**settings):
    return Applied(SCORES, "nuts", family="gaussian", **settings)


def fitted(found, **values):
    return found.fitted({name: np.array([[value]]) for name, value in values.items()})


def both_fall(rho):
    """The means of the products of two normals' negative parts."""
    root = np.sqrt(1 - rho**2)

    def given(x):
        mean = rho * x
        fall = mean * stats.norm.cdf(-mean / root) - root * stats.norm.pdf(mean / root)
        return x * stats.norm.pdf(x) * fall

    return np.where(np.eye(2), 0.5, integrate.quad(given, -np.inf, 0)[0])


def engles_log_densities(scores, target, a, b, g=0, negative=0):
    q = target
    terms = []
    for x in scores:
        rho = q[0, 1] / np.sqrt(q[0, 0] * q[1, 1])
        fall = np.minimum(x, 0)
        terms.append(stats.norm.logpdf(x[0], rho * x[1], np.sqrt(1 - rho**2)))
        news = a * np.outer(x, x) + g * (np.outer(fall, fall) - negative)
        q = (1 - a - b) * target + news + b * q
    return np.array(terms) - stats.norm.logpdf(scores[:, 0])


def test_an_untargeted_asymmetry_is_centred_on_its_mean_under_rho():
    found = problem(dynamics="adcc")
    values = {"a": [0.05], "b": [0.7], "g": [0.2], "rho": [0.6]}
    ours = jit(found.target.by_day)({k: np.array(v) for k, v in values.items()}, found.data)[0]
    expected = engles_log_densities(SCORES, 0.6 + 0.4 * np.eye(2), 0.05, 0.7, 0.2, both_fall(0.6))
    np.testing.assert_allclose(ours, expected, atol=1e-8)


def test_the_largest_g_leaves_an_intercept_that_is_only_just_definite():
    found = problem(dynamics="adcc")
    values = jit(found.target.unpack)(np.array([0, -1, 30, 0.7]), found.data)[0]
    a, b, g, rho = (values[name].item() for name in ("a", "b", "g", "rho"))
    intercept = (1 - a - b) * (rho + (1 - rho) * np.eye(2)) - g * both_fall(rho)
    assert np.linalg.eigvalsh(intercept)[0] == pytest.approx(0, abs=1e-7)


def test_new_days_are_scored_against_the_training_samples_target():
    found = problem(dynamics="dcc", targeting=True, target="sample", shrinkage=0)
    new = SCORES[:20] * [1, -1]
    ours = fitted(found, a=0.1, b=0.8).advance(jax.random.key(0), new, 40, None)[1]
    expected = engles_log_densities(np.r_[SCORES, new], SCORES.T @ SCORES / 40, 0.1, 0.8)
    np.testing.assert_allclose(ours, expected[40:], atol=1e-8)


def test_tse_tsui_scenarios_go_on_from_the_last_window():
    a = 0.6
    b = 0.3
    long_run = -0.5
    paths = 100_000
    fit = fitted(problem(window=3), a=a, b=b, rho=long_run)
    ours = np.asarray(fit.simulate(jax.random.key(0), 0, paths, 4))
    rng = np.random.default_rng(1)
    rho = long_run
    x = list(SCORES[:, :, None])
    for day in range(3, 44):
        first, second = np.stack(np.broadcast_arrays(*x[day - 3 : day]), 1)
        news = (first * second).sum(0) / np.sqrt((first**2).sum(0) * (second**2).sum(0))
        rho = (1 - a - b) * long_run + a * news + b * rho
        if day >= 40:
            assert ours[day - 40].prod(1).mean() == pytest.approx(rho.mean(), abs=0.015)
            z = rng.normal(size=(2, paths))
            x.append(np.stack([z[0], rho * z[0] + np.sqrt(1 - rho**2) * z[1]]))


def test_a_cpu_factorises_a_long_forecasts_matrices_one_at_a_time():
    """Two threads that each factorise a batch can wait for each other for ever."""
    fit = estimator_of(Dcc(dynamics="dcc")).example(list("ABCDEFGHI"), {})[0]
    recursion, state = rows(fit._tomorrow, 0)
    with backend.using("cpu"):
        paths = partial(simulation.simulate, nu=None, paths=7, days=70)
        program = str(
            jax.make_jaxpr(lambda key: paths(key, recursion, 0, *state))(jax.random.key(0))
        )
    assert set(re.findall(r"f64\[([\d,]*)\] = cholesky", program)) == {"9,9"}
