"""The 920 dynamic stock copulas of 92 stocks and 10 factors, beside `pyvinecopulib`'s 920 static t pairs.

    python -m bench.graphical_speed STOCKS.csv FACTORS.csv

jaxcop's time is the copula stage of a first fit on a given graph, so it includes compilation, standard
errors and the filtering of its draws. The peer fits the same levels on as many threads, and is timed on a tenth of the stocks.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyvinecopulib as pv

import jaxcop as jc
from jaxcop_samplers.threads import cores

STOCKS, TIMED = 92, 10


def peer(uniforms: pd.DataFrame, factors: list[str]) -> float:
    """Seconds for all the stocks."""
    controls = pv.FitControlsBicop(family_set=[pv.BicopFamily.student], preselect_families=False)

    def levels(name: str) -> None:
        given = uniforms[name].to_numpy()
        for factor in factors:
            data = np.asfortranarray(np.c_[given, uniforms[factor]])
            pair = pv.Bicop(family=pv.BicopFamily.student)
            pair.fit(data, controls=controls)
            given = pair.hfunc2(data)

    began = time.perf_counter()
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(levels, uniforms.columns[:TIMED]))
    return (time.perf_counter() - began) * STOCKS / TIMED


def main(stocks: str, factors: str) -> None:
    """Print both times."""
    names = list(jc.read_panel(factors, quiet=True).columns)
    returns = jc.read_panel(stocks, factors, quiet=True).dropna()
    copula = jc.copulas.Graphical(factors=names, graph=[(names[0], name) for name in names[1:]])
    fit = jc.Model(jc.margins.Garch(ar=0), copula).fit(
        returns[[*returns.columns[:STOCKS], *names]], method="mle", progress=False
    )
    ours, theirs = fit.info["seconds"], peer(fit.uniforms, names)
    print(
        f"jaxcop: {ours['copula']:.1f} s, of which the stocks' estimates and errors take {ours['stock copulas']:.1f} s"
    )
    print(f"pyvinecopulib: {theirs:.1f} s, {theirs / ours['copula']:.1f} times as long")


if __name__ == "__main__":
    main(*sys.argv[1:])
