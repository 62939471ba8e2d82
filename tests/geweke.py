"""Geweke's (2004) test: drawing data given the unknowns, then one sampler step given those data,
must leave the prior invariant. Each use also shows that a wrong target fails it."""

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc

from jaxcop.inference.diagnostics import convergence
from jaxcop_samplers.mcmc import hamiltonian, nuts


def worst_z(uniforms):
    """The largest z-score among the first two moments of unknowns that should be uniform."""
    centred = (
        np.concatenate([np.reshape(part, (len(part), -1)) for part in uniforms], 1)[200:] - 0.5
    )
    moments = np.concatenate([centred, centred**2 - 1 / 12], 1)
    return np.abs(moments.mean(0) / moments.std(0) * np.sqrt(convergence(moments[None])[0])).max()


def check(step, state, length, to_uniforms):
    """`step(key, state, wrong)` gives the next state and its draws; `to_uniforms` applies the
    prior's CDFs.
    """

    @jax.jit
    def chunk(state, number, wrong):
        keys = jax.random.split(jax.random.key(number), 1000)
        return jax.lax.scan(lambda state, key: step(key, state, wrong), state, keys)

    def run(chunks, wrong):
        at = state
        parts = []
        for number in range(chunks):
            at, draws = chunk(at, number, wrong)
            parts.append(draws)
        return worst_z(to_uniforms(jax.tree.map(lambda *v: np.concatenate(v, dtype=float), *parts)))

    right = run(length // 1000, 0.0)
    wrong = run(length // 3000, 1.0)
    assert right < 4 < wrong, (right, wrong)


def check_nuts(
    target,
    fresh,
    position,
    scale,
    length,
    to_uniforms,
    step_size=0.4,
    kind=nuts.Nuts,
    soft=None,
    **settings,
):
    """`fresh(key, position, wrong)` gives new data, and the position that then stands for the same
    unknowns.
    """
    first = hamiltonian.initial(position[None], scale, np.array([[len(scale)]]), step_size)
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), first)
    first = first._replace(metric=first.metric._replace(soft=soft))
    sampler = kind(target, **{"max_depth": 3} | settings)

    def step(key, position, wrong):
        for_data, for_step = jax.random.split(key)
        data, position = fresh(for_data, position, wrong)
        value, gradient = jax.value_and_grad(
            lambda white: target.log_density(position + first.metric.apply(white), data)
        )(0 * position)
        white = hmc.HMCState(0 * position, value, gradient)
        state = first._replace(origin=position, white=white, ready=jnp.array(True))
        state = state._replace(iteration=jax.random.randint(key, (), 0, 10_000, jnp.int32))
        state, record = sampler.step(for_step, state, data, jnp.array(False))
        return state.position, record.draw | record.latent

    check(step, first.position, length, to_uniforms)
