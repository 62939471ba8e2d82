"""A process forked after JAX has started gets an error, where it would hang."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing
from jaxcop.core.precision import float64

@float64
def work():
    import jax.numpy as jnp
    return float(jnp.ones(3).sum())

def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(work).get(120)
        except ValueError as error:
            return error

print(in_a_fork(), work(), in_a_fork(), work(), sep="\\n")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
def test_a_fork_works_before_jax_starts_and_says_to_use_spawn_after():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    before, first, after, second = result.stdout.splitlines()
    assert before == first == second == "3.0"
    assert 'multiprocessing.get_context("spawn")' in after
