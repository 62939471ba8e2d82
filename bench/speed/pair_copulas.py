"""The 920 dynamic stock copulas of 92 stocks and 10 factors, beside `pyvinecopulib`'s 920 static t
pairs.

Both programs fit the same ten levels on as many threads, and give estimates and h-functions. The
peer is timed on a tenth of the stocks.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from scipy import special

import jaxcop as jc

STOCKS = 92
FACTORS = 10
TIMED = 10


def copula(uniforms: pd.DataFrame) -> "jc.copulas.Graphical":
    first, *rest = uniforms.columns[-FACTORS:]
    return jc.copulas.Graphical(factors=[first, *rest], graph=[(first, name) for name in rest])


def peer(uniforms: pd.DataFrame) -> None:
    """`pyvinecopulib`'s fit of the first `TIMED` stocks. The factors are the last columns."""
    import pyvinecopulib as pv

    controls = pv.FitControlsBicop(family_set=[pv.BicopFamily.student], preselect_families=False)

    def levels(name: str) -> None:
        given = uniforms[name].to_numpy()
        for factor in uniforms.columns[-FACTORS:]:
            data = np.asfortranarray(np.c_[given, uniforms[factor]])
            pair = pv.Bicop(family=pv.BicopFamily.student)
            pair.fit(data, controls=controls)
            given = pair.hfunc2(data)

    with ThreadPoolExecutor(
        len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    ) as pool:
        list(pool.map(levels, uniforms.columns[:TIMED]))


def ours(uniforms: pd.DataFrame) -> None:
    """The same levels for all the stocks, with dynamics."""
    import jax

    from jaxcop.copulas.graphical import mle, structure
    from jaxcop_samplers import execution

    spec = copula(uniforms)
    scores = special.ndtri(uniforms.to_numpy().T)
    given = scores[:STOCKS]
    limits = structure.limits(spec, list(uniforms)[:STOCKS])[0]
    with jax.enable_x64(True):
        for factor in scores[-FACTORS:]:
            own = given, limits
            given = execution.mapped(
                mle.maximise, own, factor, mle.BOTH_STARTS, window=spec.window
            )[1]
