"""Making the CPU round float32 products as an accelerator does by default: `tf32` on an A100,
`bf16` on a TPU.

    python -m tests.rounding tf32 fit prices.csv --out run

runs a jaxcop command that way. This uses JAX's private registry of lowerings.
"""

import sys
from contextlib import contextmanager

import jax
import numpy as np
from jax import lax
from jax._src.interpreters import mlir

from jaxcop import cli

BITS = {"tf32": 10, "bf16": 7}
EXACT = (lax.Precision.HIGHEST,) * 2


@contextmanager
def lowering(primitive, rule):
    """`rule(plain, context, *operands, **parameters)` lowers every use of a primitive on the
    CPU.
    """
    rules = mlir._platform_specific_lowerings["cpu"]
    own = {primitive: rules[primitive]} if primitive in rules else {}
    plain = own.get(primitive) or mlir._lowerings[primitive]
    mlir.register_lowering(primitive, lambda *a, **k: rule(plain.rule, *a, **k), platform="cpu")
    jax.clear_caches()
    try:
        yield
    finally:
        del rules[primitive]
        rules.update(own)
        jax.clear_caches()


def rounded(kind, faulty=False):
    """Products that ask to be exact are left alone, unless the device is `faulty`."""

    def coarse(*operands, **parameters):
        narrow = (lax.reduce_precision(x, 8, BITS[kind]) for x in operands)
        # Another name for an exact product, by which the rule knows its own work.
        parameters |= {"precision": lax.DotAlgorithmPreset.F32_F32_F32}
        return lax.dot_general_p.bind(*narrow, **parameters)

    def rule(plain, context, *operands, **parameters):
        spared = [lax.DotAlgorithmPreset.F32_F32_F32] + [EXACT] * (not faulty)
        if context.avals_in[0].dtype != np.float32 or parameters["precision"] in spared:
            return plain(context, *operands, **parameters)
        return mlir.lower_fun(coarse, multiple_results=False)(context, *operands, **parameters)

    return lowering(lax.dot_general_p, rule)


if __name__ == "__main__":
    # A kept program is found without being lowered, so it would escape the rounding.
    jax.config.update("jax_enable_compilation_cache", False)
    with rounded(sys.argv.pop(1)):
        cli.main()
