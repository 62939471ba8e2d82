from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.core.schema import Inference
from jaxcop.inference.diagnostics import convergence
from jaxcop.inference.executors import Batched
from jaxcop.inference.job import Job
from jaxcop.margins import StochasticVolatility
from jaxcop.margins.sv import chains, gibbs, start
from jaxcop.margins.sv.state import Data, State
from jaxcop_samplers.chains import runner
from jaxcop_samplers.execution import fits
from jaxcop_samplers.mcmc.metropolis import new_walk
from tests import geweke
from tests.models import estimator_of


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "form", ["cpu", pytest.param("accelerator", marks=pytest.mark.long)], indirect=True
)
def test_geweke(form):
    """Three series of 4, 4 and 3 days, with an intercept and a covariate.

    The chain is long because a short one can underrate its own error in the mixing variables.
    """
    sampler = gibbs.Sweep("skew-t", True, 4, 2)
    seen = np.arange(4)[:, None] < np.array([4, 4, 3])
    regressors = np.stack([np.ones((4, 3)), np.random.default_rng(0).normal(size=(4, 3))]) / 3
    widths = {"centred": [0.4, 0.3, 0.3, 0.4], "stretch": [0.5], "nu": [0.6]}
    widths["partial"] = [0.8, 0.3, 0.4, 0.4, 0.5, 0.5, 0.5]
    walks = {name: new_walk(np.tile(sd, (3, 1))) for name, sd in widths.items()}
    first = State(
        np.zeros((2, 3)),
        np.zeros(3),
        np.tile([0, 1.3, -1, 0.0], (3, 1)),
        np.full(3, 2.0),
        np.zeros((4, 3)),
        np.zeros((4, 3)),
        walks,
        np.zeros(()),
        np.random.default_rng(1).normal(size=(4, 3)),
    )

    def step(key, state, wrong):
        """Given the path, an error is correlated with the step that follows it.

        The wrong data have it reversed.
        """
        model = sampler.volatility(state.free)
        linked = np.r_[seen[1:], np.zeros((1, 3), bool)]
        rho = model.leverage * linked
        eta = (
            jnp.roll(state.h, -1, 0) - model.level - model.persistence * (state.h - model.level)
        ) / model.sigma
        error = (1 - 2 * wrong) * rho * eta + jnp.sqrt(1 - rho**2) * jax.random.normal(key, (4, 3))
        y = (
            (state.coefficients[:, None] * regressors).sum(0)
            + state.gamma * jnp.exp(state.log_mixing)
            + jnp.exp((state.h + state.log_mixing) / 2) * error
        )
        state, record = sampler.step(
            jax.random.fold_in(key, 1),
            state,
            Data(y * seen, regressors, seen),
            jnp.array(False),
        )
        return state, record.draw | {"eta": eta[0], "first": state.h[0], "w": state.log_mixing[:3]}

    def to_uniforms(d):
        half = d["nu"][:, None] / 2
        first = (
            (d["first"] - d["level"]) * np.sqrt(1 - d["persistence"] ** 2) / np.sqrt(d["sigma2"])
        )
        normals = [
            special.ndtr(part)
            for part in (d["coefficients"], d["gamma"], d["level"] / 3, d["eta"], first)
        ]
        return [
            *normals,
            stats.beta.cdf((d["persistence"] + 1) / 2, 20, 1.5),
            stats.halfnorm.cdf(np.sqrt(d["sigma2"]), scale=0.5),
            (d["leverage"] + 1) / 2,
            stats.gamma.cdf(d["nu"], 2, loc=4, scale=5),
            special.gammainc(half, half / np.exp(d["w"])),
        ]

    geweke.check(step, first, 150_000, to_uniforms)


MODEL = jc.Model(
    StochasticVolatility(dist="skew-t", filter_particles=1024),
    jc.copulas.StaticFactor(family="gaussian"),
)


@pytest.fixture(scope="module")
def simulated():
    returns, truth = MODEL.simulate(
        1010, list("ABC"), {"margins.phi1": 0.1, "margins.leverage": -0.6}, seed=3
    )
    returns.iloc[:50, 1] = np.nan
    returns.iloc[300:306, 2] = returns.iloc[400, 2] = returns.iloc[1003:1006, 0] = 0.0
    return returns, truth


@pytest.fixture(scope="module")
def fit(simulated, quick_fit):
    return quick_fit(MODEL, simulated[0].iloc[:1000], warmup=400, draws=1000)


def test_the_truth_is_recovered_and_the_uniforms_are_uniform(fit, simulated):
    rows = simulated[1].merge(fit.summary()).query("parameter.str.startswith('margins')")
    assert len(rows) == 24 and (np.abs(rows["estimate"] - rows["truth"]) < 3.5 * rows["sd"]).all()
    assert (fit.margin_checks()[["ks_p", "ad_p"]] > 0.01).all().all()


def test_stale_zeros_are_missing_and_a_lone_zero_is_not(fit):
    assert fit.uniforms["C"].iloc[[300, 301, 305, 306, 400]].isna().tolist() == [
        True,
        True,
        True,
        False,
        False,
    ]
    assert any("C (1% of days, up to 6 in a row)" in message for message in fit.warnings)


def test_updates_agree_however_they_are_batched_and_saved(fit, simulated, tmp_path):
    new = simulated[0].iloc[1000:]
    fit.update(new.iloc[:4]).save(tmp_path / "run")
    stepwise = jc.load(tmp_path / "run").update(new.iloc[4:])
    at_once = fit.update(new)
    pd.testing.assert_frame_equal(stepwise.uniforms, at_once.uniforms, check_freq=False)
    np.testing.assert_array_equal(stepwise.forecast(2, 200).paths, at_once.forecast(2, 200).paths)


@pytest.mark.usefixtures("x64")
def test_simulation_inverts_the_filter(fit):
    """Returns simulated from given scores must filter back to those scores, on later days too."""
    scores = np.array([[-2.5, 0.3, 1.8], [-1.5, 2.0, -0.4], [1.0, -2.0, 0.0]])
    margins = fit.margins
    returns = margins.simulate(jax.random.key(0), 0, scores[:, None])[:, 0]
    filtered = margins.advance(jax.random.key(1), returns, 1000, np.zeros((3, 0, 3)))[1]
    np.testing.assert_allclose(filtered.scores, scores, atol=0.12)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dist", ["normal", "skew-t"])
def test_a_simulated_panel_comes_from_the_model_that_is_fitted(dist):
    """The filter gives the copula's scores back, and each series has the model's own law."""
    days = 4000
    spec = StochasticVolatility(ar=0, dist=dist, filter_particles=512)
    true = estimator_of(spec).example(list("AB"), {"margins.persistence": 0.9})[0]
    rng = np.random.default_rng(0)
    scores = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], days)
    returns = true.simulate(jax.random.key(0), 0, scores[:, None])[:, 0]
    filtered = true.advance(jax.random.key(1), returns, 0, np.zeros((days, 0, 2)))[1]
    assert np.sqrt(np.mean((filtered.scores - scores) ** 2)) < 0.06
    assert abs(np.corrcoef(filtered.scores.T)[0, 1] - 0.9) < 0.015

    h = rng.normal(-8.8, 0.2 / np.sqrt(1 - 0.9**2), 200_000)
    delta = 1 / rng.gamma(5, 1 / 5, len(h)) if dist == "skew-t" else 1
    plain = 5e-4 + true.gamma[0] * delta + np.sqrt(delta * np.exp(h)) * rng.normal(size=len(h))
    assert stats.ks_2samp(returns[:, 0], plain).pvalue > 0.01


@pytest.mark.usefixtures("x64")
def test_the_filter_closes_up_a_gap_as_the_estimator_does(fit):
    """After a crash the volatility is high, and 60 days without a price must not let it fall."""
    returns = np.full((62, 3), np.nan)
    returns[0], returns[-1] = -0.15, 0.01
    closed, apart = (
        fit.margins.advance(jax.random.key(0), days, 1000, np.zeros((len(days), 0, 3)))[1]
        for days in (returns[[0, -1]], returns)
    )
    np.testing.assert_allclose(apart.volatility[-1], closed.volatility[-1])


@dataclass(frozen=True)
class Drift(runner.AdaptsAlone):
    """Each series' level is an autoregression whose memory is its first observation."""

    def step(self, key, state, data, warming):
        memory = data.y[0]
        level = memory * state.free[:, 0] + jnp.sqrt(1 - memory**2) * jax.random.normal(
            key, memory.shape
        )
        draw = {"level": level + data.y[1]}
        record = runner.Record(draw, {"invalid": jnp.ones((), jnp.int32)}, {})
        return state._replace(free=state.free.at[:, 0].set(level)), record


@pytest.mark.usefixtures("x64")
def test_only_the_slow_series_go_on_and_each_keeps_its_own_draws():
    memory_and_mean = np.array([[0.0, 0.985, 0.3, 0.97], [10, 20, 30, 40]])
    data = Data(memory_and_mean, np.ones((1, 2, 4)), np.ones((2, 4), bool))
    keys = jax.random.split(jax.random.key(0), 4)
    first = jax.device_get(jax.vmap(lambda key: start.first_state(key, data, "t"))(keys))

    def sampled(**settings):
        return fits.apart(
            chains.sample(Batched([Job(Inference(**settings))]), Drift(), first, data), 1
        )[0]

    found, brief = sampled(), sampled(draws=800)

    levels = found.draws["level"]
    np.testing.assert_allclose(levels.mean((0, 1)), [10, 20, 30, 40], atol=0.3)
    np.testing.assert_allclose(found.mean["level"], levels.mean((0, 1)), rtol=1e-5)
    assert (levels == brief.draws["level"]).all((0, 1)).tolist() == [True, False, True, False]
    ess_before, ess = (convergence(one.draws["level"])[0] for one in (brief, found))
    assert (ess_before[[1, 3]] < 100).all() and (ess > 100).all()
    assert (found.stats["invalid"] == 1 + 3 + 10).all()
