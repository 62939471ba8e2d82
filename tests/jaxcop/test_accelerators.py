"""Whole jobs with the accelerator's kernels: what their programs hold, where they run, and what
they give.
"""

from contextlib import contextmanager

import jax
import numpy as np
import pytest
from jax import lax

import jaxcop as jc
from jaxcop import copulas, margins
from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.numerics import backend, compilation
from jaxcop_kernels.numerics.arrays import log
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.execution import capacity, sampling
from tests import rounding

pytestmark = pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
NAMES = list("ABCDEF")
GROUPS = list("xxxyyy")
SHORT = {"chains": 2, "warmup": 3, "draws": 4, "kept": 4, "progress": False}
GARCH = margins.Garch(ar=0)
MODELS = {
    "gas": (GARCH, copulas.GasFactor(family="skew-t", groups=GROUPS), {"method": "hmc"}),
    "moving sectors": (
        margins.Garch(method="mcmc"),
        copulas.GasFactor(family="t", groups=GROUPS, sector_factors=True, sector_dynamic=True),
        {},
    ),
    "extra factors": (
        margins.Egarch(dist="skew-t"),
        copulas.GasFactor(family="t", groups=GROUPS, sector_factors=True, extra_factors=1),
        {},
    ),
    "gibbs": (GARCH, copulas.GasFactor(family="t", fixed={"f_c": {"A": 1.0}}), {"method": "gibbs"}),
    "stochastic": (
        margins.StochasticVolatility(dist="skew-t", filter_particles=64),
        copulas.StochasticFactor(family="skew-t", groups=GROUPS, latent_factors=2),
        {},
    ),
    "hyperbolic": (GARCH, copulas.StochasticFactor(family="gh", dynamic=False), {}),
    "equicorrelation": (GARCH, copulas.Equicorrelation(groups=GROUPS), {}),
    "dcc": (GARCH, copulas.Dcc(dynamics="dcc"), {}),
    "joint": (GARCH, copulas.Dcc(), {"joint": True}),
    "graphical": (GARCH, copulas.Graphical(factors=["A", "B", "C"]), {}),
    "max": (GARCH, copulas.Max(groups=GROUPS), {}),
}


@pytest.fixture(autouse=True)
def quick_to_compile():
    """These tests are of what is compiled, and not of the compiler."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@contextmanager
def faults_in_programs():
    """Collects each float32 product that a GPU would round, and each scatter that it would make
    atomic.
    """
    found = []

    def product(plain, context, *operands, **parameters):
        if context.avals_in[0].dtype == np.float32 and parameters["precision"] != rounding.EXACT:
            found.append(f"product of {context.avals_in} in {context.name_stack}")
        return plain(context, *operands, **parameters)

    def scatter(plain, context, *operands, **parameters):
        if not parameters["unique_indices"] and context.avals_in[0].dtype.kind == "f":
            found.append(f"scatter of {context.avals_in} in {context.name_stack}")
        return plain(context, *operands, **parameters)

    with (
        rounding.lowering(lax.dot_general_p, product),
        rounding.lowering(lax.scatter_add_p, scatter),
    ):
        yield found


def test_the_search_for_faults_finds_them():
    def faulty(x):
        return (x @ x)[np.array([0, 0])].sum()

    with faults_in_programs() as found:
        jax.jit(jax.grad(faulty))(np.ones((2, 2), np.float32))
    assert {fault.split()[0] for fault in found} == {"product", "scatter"}


def outputs(fit, later):
    scenarios = fit.forecast(horizon=2, draws=400)
    risk = scenarios.risk(levels=0.1).select_dtypes("number")
    return scenarios.paths, risk, fit.log_score(later), fit.correlation("A", "D")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name != "gas")) for name in MODELS]
)
@pytest.mark.long
def test_no_program_rounds_a_product_or_adds_atomically_and_both_forms_forecast_alike(
    name, tmp_path
):
    *parts, inference = MODELS[name]
    returns = jc.Model(GARCH, copulas.StaticFactor(family="gaussian")).simulate(163, NAMES)[0]
    returns.iloc[:10, 1] = np.nan
    with backend.using("accelerator"), faults_in_programs() as found:
        fit = jc.Model(*parts).fit(returns[:160], precision="float32", **SHORT | inference)
        fit.save(tmp_path / "run")
        accelerated = outputs(fit, returns[160:])
        if name != "max":
            fit.stress("A", quantile=0.05)
    assert found == []
    for ours, plain in zip(
        accelerated, outputs(jc.load(tmp_path / "run"), returns[160:]), strict=True
    ):
        np.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-8)


@pytest.mark.long
def test_a_forecast_too_wide_for_the_device_is_the_same_in_batches(monkeypatch):
    model = jc.Model(GARCH, copulas.GasFactor(family="gaussian"))
    fit = model.fit(model.simulate(150, NAMES)[0], **SHORT | {"kept": 8})
    with backend.using("accelerator"):
        whole = fit.forecast(draws=800).paths
        monkeypatch.setattr(capacity, "free_bytes", lambda: 400_000)
        np.testing.assert_allclose(fit.forecast(draws=800).paths, whole, rtol=1e-9)


@pytest.mark.long
def test_on_a_tpu_only_the_sampler_leaves_the_host_and_it_is_in_float32(monkeypatch):
    """The backend's name is all that is pretended."""
    programs = {}
    plain = compilation.exact_products

    def noting():
        programs[jax.enable_x64.value, backend.platform()] = backend.form()
        return plain()

    def advance(run, chains, key, data, *rest):
        assert len(data.data.panel.blocks.seen) == 1
        return plain_advance(run, chains, key, data, *rest)

    plain_advance = sampling.Run.advance
    monkeypatch.setattr(sampling.Run, "advance", advance)
    monkeypatch.setattr(likelihood, "_BLOCK_CELLS", 100)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(compilation, "exact_products", noting)
    model = jc.Model(GARCH, copulas.GasFactor(family="gaussian"))
    fit = model.fit(model.simulate(151, NAMES)[0], **SHORT)
    assert np.isfinite(fit.forecast(draws=400).risk(levels=0.1)["cvar"]).all()
    assert programs == {(True, "cpu"): "cpu", (False, "tpu"): "accelerator"}
    assert "runs in float32" in " ".join(fit.info["notes"])


def test_the_accelerator_s_log_has_no_bitcast():
    with jax.enable_x64(True):
        for form in backend.FORMS:
            with backend.using(form):
                assert ("bitcast" in str(jax.make_jaxpr(jit(log))(1.0))) == (form == "cpu")
