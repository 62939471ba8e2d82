"""NUTS for every series' own posterior, side by side.

Priors follow Nguyen, Ausin and Galeano: flat over the stationary region, gamma ~ Normal(0, 1), and
for the skew-t nu - 4 ~ Gamma(shape 2, rate 0.5). The t has nu - 2 ~ Gamma(shape 2, rate 0.4).
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from jaxcop.job import Job
from jaxcop.margins.garch.form import Form
from jaxcop_samplers import nuts, runner

_NU_PRIOR = {"t": (2.0, 0.4), "skew-t": (4.0, 0.5)}
_WARMUP, _DRAWS = 200, 300


@dataclass(frozen=True)
class Posterior:
    """The posterior of one series; the data are its packed returns and their mask."""

    form: Form

    def log_density(self, position: Array, data: tuple[Array, Array]) -> Array:
        """The log density of the unconstrained parameters."""
        form = self.form
        vector = form.constrain(position, closed=False)
        value = jnp.linalg.slogdet(jax.jacfwd(form.constrain)(position, False))[1]
        shape = form.split(vector)[1]
        if len(shape):
            shift, rate = _NU_PRIOR[form.dist]
            value += jnp.log(shape[0] - shift) - rate * shape[0] - (shape[1:] ** 2).sum() / 2
        return (
            value + form.log_likelihood(vector[:, None], data[0][:, None], data[1][:, None]).sum()
        )

    def describe(self, position: Array, data: object) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameter vector."""
        return {"vector": self.form.constrain(position, closed=False)}, {}


def sample(
    form: Form, optimum: np.ndarray, packed: np.ndarray, seen: np.ndarray, job: Job
) -> runner.Chains:
    """Chains that start around each series' maximum likelihood estimate, off any boundary."""
    share, positive = form.bounded_entries()
    centre = np.where(share, logit(np.clip(np.sin(optimum) ** 2, 0.01, 0.99)), optimum)
    centre = np.where(positive, np.log(np.maximum(optimum**2, 0.005)), centre)
    spread = np.where(share | positive, 4.0, 0.5) / np.sqrt(seen.sum(0))[:, None]
    noise = job.rng("margins").standard_normal((job.inference.chains, *centre.shape))
    state = nuts.initial(centre + spread * noise / 4, spread, np.arange(centre.shape[1])[None], 0.2)
    acceptance = (1 + job.inference.target_acceptance) / 2  # ridges in (omega, beta) need care
    sampler = nuts.Nuts(Posterior(form), acceptance, max_depth=5, marginal=0.5, batched=True)
    return job.sample("margins", sampler, state, (packed, seen), job.plan(_WARMUP, _DRAWS))
