"""Geweke's (2004) test: drawing data given the unknowns, then one sampler step given those data,
must leave the prior invariant. Each use also shows that a wrong target fails it."""

import jax
import numpy as np

from jaxcop.diagnostics import convergence


def worst_z(uniforms):
    """The largest z-score among the first two moments of unknowns that should be uniform."""
    centred = (
        np.concatenate([np.reshape(part, (len(part), -1)) for part in uniforms], 1)[200:] - 0.5
    )
    moments = np.concatenate([centred, centred**2 - 1 / 12], 1)
    return np.abs(moments.mean(0) / moments.std(0) * np.sqrt(convergence(moments[None])[0])).max()


def check(step, state, length, to_uniforms):
    """`step(key, state, wrong)` gives the next state and its draws; `to_uniforms` applies the prior's CDFs."""

    @jax.jit
    def chunk(state, number, wrong):
        keys = jax.random.split(jax.random.key(number), 1000)
        return jax.lax.scan(lambda state, key: step(key, state, wrong), state, keys)

    def run(chunks, wrong):
        at, parts = state, []
        for number in range(chunks):
            at, draws = chunk(at, number, wrong)
            parts.append(draws)
        return worst_z(to_uniforms(jax.tree.map(lambda *v: np.concatenate(v, dtype=float), *parts)))

    right, wrong = run(length // 1000, 0.0), run(length // 3000, 1.0)
    assert right < 4 < wrong, (right, wrong)
