"""Short runs of the kinds named as arguments, printed as JSON with the most devices that each used.

`test_devices` runs this with several device counts.
"""

import json
import sys

import numpy as np

import jaxcop as jc
from jaxcop.copulas.stochastic import likelihood
from jaxcop_samplers.execution import tiles

likelihood.runs = lambda *_: np.zeros((2, 1))  # slow to compile, and not on trial
SHORT = {"warmup": 2, "draws": 4, "kept": 1}
STATIC = jc.Model(None, jc.copulas.StaticFactor(family="gaussian"))
UNIFORMS = np.random.default_rng(0).random((30, 8))
DCC = jc.Model(jc.margins.Garch(ar=0, dist="normal"), jc.copulas.Dcc(family="gaussian"))


def chains(count=5, **more):
    fit = STATIC.fit(UNIFORMS, chains=count, progress=False, **SHORT | more)
    return fit.posterior["copula.f_c"].values


def superchains():
    return chains(8, superchains=2, warmup=12)


def replications():
    study = STATIC.study(3, 30, 8, inference=SHORT | {"chains": 5}, progress=False)
    return study.estimates["estimate"]


def series():
    moving = jc.Model(None, jc.copulas.StochasticFactor(family="gaussian"))
    return (
        moving.fit(UNIFORMS[:, :7], chains=2, progress=False, **SHORT).posterior["copula.mu"].values
    )


def windows():
    returns = DCC.simulate(215, 2, seed=1).returns
    settings = {"start": 200, "window": 200, "refit_every": 3, "draws": 200, "portfolio": "equal"}
    inference = {"method": "mle"}
    backtest = DCC.backtest(
        returns, limits={"replay": 0}, inference=inference, progress=False, **settings
    )
    return backtest.forecasts["var"]


def measured(name):
    used = [1]
    plain = tiles.program

    def noted(function, *rest):
        batched = name not in ("windows", "replications") or function.fit_axes
        used.append(function.mesh.size if function.mesh and batched else 1)
        return plain(function, *rest)

    tiles.program = noted
    values = np.asarray(globals()[name]()).tolist()
    tiles.program = plain
    return {"values": values, "devices": max(used)}


print(json.dumps({name: measured(name) for name in sys.argv[1:]}))
