import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxcop import functional as jf
from jaxcop.copulas import Equicorrelation, StochasticFactor, families
from jaxcop.copulas.stochastic import posterior
from jaxcop.copulas.stochastic.estimate import ParticleGibbs
from jaxcop.copulas.stochastic.structure import Structure
from jaxcop.copulas.stochastic.tails import TailMoves
from jaxcop.core.schema import Inference
from jaxcop.inference.executors import Traced
from jaxcop.inference.pure import Panel
from jaxcop_kernels.copulas.stochastic import loadings
from jaxcop_kernels.copulas.stochastic import model as stochastic
from jaxcop_samplers.mcmc.metropolis import new_walk
from tests import geweke

pytestmark = pytest.mark.usefixtures("x64")
DAYS = 5
NAMES = list("ABC")
# Not the conjugate priors, so that the correction for them is tested too.
PRIORS = {"mu": "Normal(0.2, 0.6)", "sigma2": "InverseGamma(10, 0.1)"}
LAWS = {
    "mu": stats.norm(0.2, 0.6),
    "phi": stats.truncnorm(-60, 0.015 / 0.001**0.5, 0.985, 0.001**0.5),
    "sigma2": stats.invgamma(10, scale=0.1),
    "gamma": stats.norm(0, 0.4),
}


@pytest.mark.parametrize(
    "spec",
    [
        StochasticFactor(
            family="skew-t",
            groups=list("xxy"),
            latent_factors=2,
            covariates="v",
            particles=4,
            resample_every=2,
            priors=PRIORS | {"gamma": "Normal(0, 0.4)"},
        ),
        StochasticFactor(dynamic=False, noncentred=0, priors={"mu": PRIORS["mu"]}),
        Equicorrelation(groups=list("xxy"), particles=8, priors=PRIORS),
    ],
    ids=["everything", "constant", "blocks"],
)
@pytest.mark.parametrize(
    "form", ["cpu", pytest.param("accelerator", marks=pytest.mark.long)], indirect=True
)
@pytest.mark.usefixtures("form")
@pytest.mark.long_when("constant")
def test_the_full_sweep(spec):
    structure = Structure(spec, NAMES)
    rng = np.random.default_rng(0)
    form = structure.model
    table = jax.device_put(families.table(spec.family))
    parameters = structure.parameters()
    covariates = rng.normal(0, 0.6, (DAYS, len(spec.covariate_names), 3))
    scores = rng.normal(size=(DAYS, 3))
    steps = ParticleGibbs(spec, NAMES)
    sampler = steps.sampler
    run = Traced(Inference(chains=1), jax.random.key(0))
    states, data = steps.begin(run, Panel(scores, covariates, np.array(DAYS)))
    first = jax.tree.map(lambda leaf: leaf[0], states)
    widths = {
        "shape": np.array([0.5, 0.02])[: 1 + ("gamma" in parameters)],
        "gamma": 0.03,
        "sigma2": 0.3,
    }
    first = first._replace(
        walks={
            name: new_walk(np.zeros(walk.factor.shape[:-1]) + widths.get(name, 0.5))
            for name, walk in first.walks.items()
        }
    )

    def step(key, state, wrong):
        """z is drawn afresh from its prior, since a sweep begins by drawing it.

        One cell is missing.
        """
        keys = jax.random.split(key, 3)
        both = posterior.all_loadings(form, state, data)
        factor = jax.random.normal(keys[0], both.shape[:2])
        tails = form.expand(table, state.values).tails
        scores = stochastic.observe(
            keys[1], both, factor, state.log_mixing, tails, np.array(form.group)
        )
        fresh = posterior.prepare(form, scores.at[1, 0].set(jnp.nan), covariates, table, parameters)
        fresh = fresh._replace(moments=fresh.moments * (1 - wrong))
        state = sampler.step(
            keys[2],
            state._replace(margins=posterior.margins(form, fresh, state.values)),
            fresh,
            jnp.array(False),
        )[0]
        return state, state.values | {"path": state.path, "log_mixing": state.log_mixing}

    def to_uniforms(draws):
        half = draws["nu"][:, None] / 2
        found = [law.cdf(draws[name]) for name, law in LAWS.items() if name in draws]
        found += [
            stats.gamma.cdf(draws["nu"], 2.5, loc=4 if "gamma" in draws else 2, scale=2),
            special.gammainc(half, half / np.exp(draws["log_mixing"])),
        ]
        if "beta" in draws:
            found += [stats.halfnorm.cdf(draws["beta"][:, 0]), special.ndtr(draws["beta"][:, 1:])]
        if form.dynamic:
            mu, phi, sigma2 = (
                draws[name].reshape(len(half), 1, form.components, -1)
                for name in ("mu", "phi", "sigma2")
            )
            away = (draws["path"] - mu) / np.sqrt(sigma2)
            found += [
                special.ndtr(away[:, 0] / loadings.FIRST_VARIANCE**0.5),
                special.ndtr(away[:, 1:] - phi * away[:, :-1]),
            ]
        return found

    geweke.check(step, first, 15_000, to_uniforms)


@pytest.mark.long
def test_a_series_own_skewness_keeps_its_conditional():
    """On enough days for the margins' Jacobian to matter, which five are not."""
    spec = StochasticFactor(family="skew-t", dynamic=False)
    structure = Structure(spec, NAMES)
    form = structure.model
    mu = np.array([0.0, 0.5, 1.0])
    u, states, z, zeta = jf.StochasticCopula(mu, 0, 1e-12, 6, -0.5).sample(jax.random.key(0), 60)
    scores = special.ndtri(u)
    given = np.zeros((60, 0, 3)), families.table("skew-t"), structure.parameters()
    data = jax.jit(posterior.prepare, static_argnums=0)(form, scores, *given)
    values = {"mu": mu, "nu": np.array([6.0]), "gamma": np.full(3, -0.5)}
    walks = {"gamma": new_walk(np.full((3, 1), 0.2))}
    margins = posterior.margins(form, data, values)
    first = posterior.State(values, mu[None, None], np.log(zeta), margins, walks, 0, 0, 0)
    moves = TailMoves(form, first, data, z[None], 0.0)

    def step(state, key):
        state = moves._move_own_skewness(key, state)
        return state, state.values["gamma"][0]

    draws = jax.lax.scan(step, first, jax.random.split(jax.random.key(1), 8000))[1]

    def height(gamma):
        copula = jf.StochasticCopula(mu, 0, 1, 6, jnp.array([gamma, -0.5]), [0, 1, 1])
        return copula.log_prob(u, states, z, np.tile(zeta, 2)) - gamma**2 / 2

    grid = np.linspace(-4, 2, 301)
    weights = special.softmax(jax.vmap(height)(grid))
    sd = np.sqrt(np.cov(grid, aweights=weights, bias=True))
    assert draws.mean() == pytest.approx(grid @ weights, abs=0.2 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.15)
