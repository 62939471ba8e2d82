"""What can be shown of accelerators without one: several CPU devices, and lowering for GPUs and
TPUs.
"""

import json
import os
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest

import jaxcop as jc
from jaxcop import copulas
from jaxcop.inference import pure
from jaxcop_samplers.chains import runner
from jaxcop_samplers.execution import fits, sampling
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")


def run(devices, form, kinds):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAXCOP_KERNELS": form}
    done = subprocess.run(
        [sys.executable, "-m", "tests.devices", *kinds],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("form", "kinds", "counts"),
    [
        ("accelerator", ["replications"], [4]),
        pytest.param("accelerator", ["windows", "superchains"], [4], marks=pytest.mark.long),
        pytest.param("cpu", ["chains", "replications", "series"], [4, 8], marks=pytest.mark.long),
    ],
)
def test_work_is_spread_over_several_devices_and_gives_the_same_numbers(form, kinds, counts):
    one = run(1, form, kinds)
    for devices in counts:
        several = run(devices, form, kinds)
        for kind in kinds:
            assert several[kind]["devices"] >= 3
            np.testing.assert_allclose(several[kind]["values"], one[kind]["values"], atol=1e-5)


class Reached(Exception):
    pass


GROUPS = list("xxxyyy")
MODELS = {
    "gas": (
        None,
        copulas.GasFactor(family="skew-t", groups=GROUPS, sector_factors=True, sector_dynamic=True),
        {},
    ),
    "hmc": (
        None,
        copulas.GasFactor(family="gaussian", groups=GROUPS, sector_factors=True, extra_factors=1),
        {"method": "hmc"},
    ),
    "gibbs": (None, copulas.StaticFactor(family="gaussian"), {"method": "gibbs"}),
    "stochastic": (None, copulas.StochasticFactor(family="skew-t"), {}),
    "equicorrelation": (None, copulas.Equicorrelation(family="gaussian", groups=GROUPS), {}),
    "dcc": (jc.margins.Garch(ar=0), copulas.Dcc(targeting=True), {"joint": True}),
    "graphical": (None, copulas.Graphical(factors=["S1", "S2"], graph=["S1 -> S2"]), {}),
    "garch": (jc.margins.Garch(ar=0, method="mcmc"), copulas.Dcc(), {}),
    "sv": (jc.margins.StochasticVolatility(), copulas.Dcc(), {}),
}


def check_lowering(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)|[<x]f64", text)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long_when("gas", "hmc", "dcc", "graphical")
def test_each_samplers_step_lowers_for_gpus_and_tpus_in_float32(name, monkeypatch, quick_fit):
    def lower(run, chains, key, data, _):
        monkeypatch.setenv("JAXCOP_KERNELS", "accelerator")
        state, key, data = fits.apart((chains.state, key, data), 1)[0]
        chunk = partial(runner.chunk, sampler=run.sampler, room=2)
        numbers = np.arange(runner.chain_count(state), dtype=np.uint32)
        schedule = np.zeros(3, np.int32), np.zeros(run.plan.chunk, np.int32)
        over_chains = jax.vmap(chunk, (0, 0, None, None, None, None))
        check_lowering(over_chains, numbers, state, key, data, *schedule)
        raise Reached

    monkeypatch.setattr(sampling.Run, "advance", lower)
    monkeypatch.setattr(pure, "rehearse", lambda *_: None)
    margins, copula, inference = MODELS[name]
    rng = np.random.default_rng(0)
    with pytest.raises(Reached):
        quick_fit(
            jc.Model(margins, copula),
            0.01 * rng.normal(size=(120, 6)) if margins else rng.random((120, 6)),
            precision="float32",
            **inference,
        )


def test_the_composite_likelihood_lowers_too():
    from jaxcop.copulas.maximum import likelihood, maximisation, structure

    space = structure.Structure(copulas.Max(groups=GROUPS), list("ABCDEF")).space
    size = len(space.free)
    panels = likelihood.losses_of(np.ones((20, 6)), space.circle)
    limits = maximisation.Limits(1e-2, 1.0)
    check_lowering(
        maximisation.climb, np.arange(1, 4), np.ones(size), panels, np.eye(size), limits, space
    )
