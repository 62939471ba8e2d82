"""Particle Gibbs on 200 series and 1,299 days.

    python -m bench.speed.particle_gibbs sweep      # one sweep, beside the `particles` package
    python -m bench.speed.particle_gibbs tune       # effective draws of sigma2 a second, by setting
    python -m bench.speed.particle_gibbs baseline   # the same for the paper's scheme in Numba

Rates are the median bulk ESS over series per second of sampling, with no compilation or warm-up.
"""

import sys
import time

import jax
import numpy as np

import jaxcop as jc
from bench.designs.stochastic import Design, simulate
from bench.peers import particle_gibbs_numba
from bench.timing.repeats import seconds
from jaxcop.copulas.stochastic.estimate import ParticleGibbs
from jaxcop.core.schema import Inference
from jaxcop.inference.diagnostics import convergence
from jaxcop.inference.executors import Traced
from jaxcop.inference.job import Job
from jaxcop.inference.pure import Panel
from jaxcop_kernels.copulas.stochastic import loadings
from jaxcop_kernels.numerics.compilation import tuned_jit
from jaxcop_kernels.smc import particles
from jaxcop_samplers.chains import runner
from jaxcop_samplers.execution.threads import cores

# (particles, days between resampling steps, non-centred moves); the first is the default.
SETTINGS = ((8, 8, 3), (8, 1, 3), (4, 8, 3), (16, 16, 3), (8, 24, 3), (8, 8, 0))


def _their_sweep(design: Design, count: int, series: int) -> None:
    import particles as peer
    from particles import distributions, mcmc, state_space_models

    mu = design.mu[series]
    phi = design.phi[series]
    sd = design.sigma2[series] ** 0.5

    class Loading(state_space_models.StateSpaceModel):
        def PX0(self) -> object:
            return distributions.Normal(mu, 10 * sd)

        def PX(self, t: int, before: np.ndarray) -> object:
            return distributions.Normal(mu + phi * (before - mu), sd)

        def PY(self, t: int, before: np.ndarray, now: np.ndarray) -> object:
            scale = np.sqrt(1 + now**2)
            return distributions.Normal(now * design.factor[t] / scale, 1 / scale)

    model = peer.state_space_models.Bootstrap(Loading(), design.scores[:, series])
    smc = mcmc.CSMC(model, N=count, ESSrmin=1, xstar=design.states[:, series])
    smc.run()
    smc.hist.backward_sampling_ON2(1)


def compare_sweeps(design: Design) -> None:
    """Both resample every day.

    Run it on one core; `particles` is timed on 10 series and scaled up.
    """
    series = design.scores.shape[1]
    structure = loadings.Separate((0,), series)
    dynamics = loadings.Dynamics(*(part[None] for part in design[3:]))
    days = structure.days(
        design.scores, design.factor[None], np.ones_like(design.scores), np.zeros((0, 1, 1))
    )

    def ours(key: jax.Array, path: jax.Array, days: object, count: int) -> jax.Array:
        return particles.conditional_smc(
            key, loadings.StateSpace(structure, dynamics), path, days, count
        )[0]

    compiled = tuned_jit(ours, static_argnums=3)
    arguments = jax.device_put((jax.random.key(0), design.states[:, None], days))
    for count in (8, 100):
        fast = seconds(lambda count=count: compiled(*arguments, count).block_until_ready(), 5)
        slow = (
            seconds(lambda count=count: [_their_sweep(design, count, i) for i in range(1, 11)], 1)
            * series
            / 10
        )
        print(
            f"{count} particles: jaxcop {fast:.3f} s, particles {slow:.1f} s, ratio "
            f"{slow / fast:.0f}"
        )


def _report(name: str, draws: np.ndarray, elapsed: float, design: Design) -> None:
    size = np.median(convergence(draws)[0])
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    covered = ((lower < design.sigma2) & (design.sigma2 < upper)).mean()
    print(
        f"{name}: {draws[..., 0].size} sweeps in {elapsed:.1f} s, ESS {size:.1f}, "
        f"{size / elapsed:.3g} a second; 90% intervals cover {covered:.0%}",
        flush=True,
    )


def tune(design: Design, settings: tuple[tuple[int, int, int], ...]) -> None:
    """One chain a core for each setting."""
    names = list(map(str, range(design.scores.shape[1])))
    days, series = design.scores.shape
    panel = Panel(design.scores, np.zeros((days, 0, series)), np.array(days))
    inference = Inference(chains=cores())
    for setting in settings:
        given = dict(zip(("particles", "resample_every", "noncentred"), setting, strict=True))
        steps = ParticleGibbs(jc.copulas.StochasticFactor(family="gaussian", **given), names)
        states, data = jax.device_get(steps.begin(Traced(inference, jax.random.key(0)), panel))
        job = Job(inference)
        # The first run compiles the program that is timed.
        warm = job.sample("warm-up", steps.sampler, states, data, runner.Plan(100, 100, kept=2))
        began = time.perf_counter()
        chains = job.sample("timed", steps.sampler, warm.state, data, runner.Plan(0, 600, kept=2))
        _report(str(setting), chains.draws["sigma2"], time.perf_counter() - began, design)


def baseline(design: Design, sweeps: int = 600) -> None:
    """The paper's scheme. It starts at the truth, so none of its sweeps is discarded."""
    particle_gibbs_numba.sample(design, 1)
    began = time.perf_counter()
    draws = particle_gibbs_numba.sample(design, sweeps)
    _report("Numba", draws[None], time.perf_counter() - began, design)


if __name__ == "__main__":
    with jax.enable_x64(True):
        chosen = tuple(tuple(map(int, word.split(","))) for word in sys.argv[2:]) or SETTINGS
        {
            "sweep": compare_sweeps,
            "tune": lambda design: tune(design, chosen),
            "baseline": baseline,
        }[sys.argv[1]](simulate())
