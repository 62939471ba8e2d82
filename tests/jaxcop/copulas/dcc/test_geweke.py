"""Geweke's test of the joint posterior of two t-GARCH margins and their Tse-Tsui t copula."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.core.schema import Inference
from jaxcop.fitting.joint import Joint
from jaxcop.inference.job import Job
from jaxcop.margins.garch import posterior
from jaxcop.margins.garch.structure import Structure as GarchStructure
from jaxcop_kernels.distributions import student_scores
from jaxcop_kernels.margins import garch
from tests import geweke
from tests.models import estimator_of

DAYS = 5
SIGNS = np.array([1.0, -1.0])


@dataclass(frozen=True)
class Proper:
    """The margins' flat priors cannot be drawn from, so mu is Normal(0, 0.3) and omega Gamma(3,
    rate 5).

    The `wrong` target lacks the Jacobian of log omega.
    """

    joint: Joint

    def log_density(self, position, data):
        mu, omega = self.describe(position, data)[0]["margins"].T[:2]
        prior = -((mu / 0.3) ** 2) / 2 + (2 - data[1]) * jnp.log(omega) - 5 * omega
        return self.joint.log_density(position, data[0]) + prior.sum()

    def describe(self, position, data):
        return self.joint.describe(position, data[0])[0], {}


def simulate(key, values):
    """Ausin and Lopes's equations, with a window of 2 days.

    The copula sees the second series turned over.
    """
    a, b, eta, long_run = (values[name][0] for name in ("a", "b", "nu", "rho"))
    mu, omega, alpha, beta, nu = values["margins"].T
    keys = jax.random.split(key)
    radius = jnp.sqrt(eta / jax.random.chisquare(keys[0], eta, (DAYS, 1)))

    def correlate(carry, z):
        rho, before = carry
        x = jnp.stack([z[0], rho * z[0] + jnp.sqrt(1 - rho**2) * z[1]])
        news = (x.prod() + before.prod()) / jnp.sqrt((x**2 + before**2).prod())
        return (
            (1 - a - b) * long_run + a * jnp.where(before.any(), news, long_run) + b * rho,
            x,
        ), x

    def scale(variance, innovation):
        shock = jnp.sqrt(variance) * innovation
        return omega + alpha * shock**2 + beta * variance, mu + shock

    shocks = radius * jax.random.normal(keys[1], (DAYS, 2))
    scores = student_scores.to_score(eta, jax.lax.scan(correlate, (long_run, 0 * mu), shocks)[1])
    innovations = SIGNS * student_scores.quantile(nu, scores)[0] * jnp.sqrt(1 - 2 / nu)
    return jax.lax.scan(scale, omega + alpha + beta, innovations)[1]


def to_uniforms(draws):
    mu, omega, alpha, beta, nu = np.moveaxis(draws["margins"], -1, 0)
    return [
        stats.norm.cdf(mu, scale=0.3),
        stats.gamma.cdf(omega, 3, scale=0.2),
        stats.gamma.cdf(nu, 2, loc=2, scale=2.5),
        *(stats.beta(1, 2).cdf(part) for part in (alpha, beta, draws["a"], draws["b"])),
        (draws["nu"] - 4) / 8,
        (draws["rho"] + 1) / 2,
    ]


@pytest.mark.long
def test_the_joint_posterior_passes_gewekes_test(x64, monkeypatch):
    start = garch.start

    def start_at_one(*arguments):
        """A fit starts its variances from the whole sample, which no simulation can do."""
        state, shocks = start(*arguments)
        return jax.tree.map(jnp.ones_like, state), shocks

    monkeypatch.setattr(garch, "start", start_at_one)
    form = GarchStructure("garch", 0, 1, 1, "t")
    some = np.random.default_rng(0).normal(size=(DAYS, 2))
    margins = posterior.joint_data(form, some, some, np.ones(some.shape, bool))
    spec = jc.copulas.Dcc(window=2, priors={"nu": "Uniform(4, 12)"}, regularised=False)
    copula = estimator_of(spec).problem(some, ["A", "B"], Job(Inference(method="nuts")))
    target = Proper(Joint(posterior.Posterior(form, "gamma"), copula.target, (2, 5)))

    def fresh(key, position, wrong):
        values = target.describe(position, ((margins, copula.data, SIGNS), wrong))[0]
        data = margins._replace(packed=simulate(key, values)), copula.data, SIGNS
        return (data, wrong), position

    scale = np.r_[np.tile([0.2, 0.5, 1.2, 1.5, 0.8], 2), 1.5, 1.5, 1.7, 0.4]
    geweke.check_nuts(target, fresh, np.zeros(14), scale, 9000, to_uniforms, 0.45, max_depth=2)
