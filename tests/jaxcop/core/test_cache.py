"""Compiled programs outlive their process, and a stale or broken one is never run."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxcop.copulas.dcc.structure import Form
from jaxcop.copulas.dcc.targets import Targets
from jaxcop.core import programs, sizes
from jaxcop_kernels.distributions import student_scores
from jaxcop_kernels.numerics import compilation, recall

SCALE = 2.0


def outside(x):
    return {"scaled": SCALE * x}


def in_a_new_process(cache, code, **variables):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= variables | {"XDG_CACHE_HOME": str(cache)}
    return subprocess.check_output(
        [sys.executable, "-c", code], env=environment, text=True
    ).splitlines()


@pytest.fixture
def store(tmp_path, monkeypatch):
    store = programs.Programs(tmp_path)
    packages = frozenset(["builtins", "jax", "jaxlib", "jaxcop_kernels", "numpy"])
    monkeypatch.setattr(compilation, "_memory", recall.Memory(store, "origin", packages))
    monkeypatch.setattr(compilation, "may_recall", lambda: True)
    return store


def test_an_outside_function_is_known_by_its_text(store, monkeypatch):
    assert compilation.jit(lambda x: outside(x))(np.float32(3))["scaled"] == 6
    assert compilation.jit(lambda x: outside(x))(np.float32(4))["scaled"] == 8
    assert len(list(store.path.iterdir())) == 1
    monkeypatch.setitem(globals(), "SCALE", 5.0)
    assert compilation.jit(lambda x: outside(x))(np.float32(3))["scaled"] == 15


def test_programs_that_read_different_arguments_are_kept_apart(store):
    assert compilation.jit(lambda x, y: 2 * x)(np.float32(1), np.float32(5)) == 2
    assert compilation.jit(lambda x, y: 2 * y)(np.float32(1), np.float32(5)) == 10


def test_a_transformed_function_is_not_taken_for_the_one_that_it_wraps(store):
    at = np.float32(5), np.float32(2)
    plain = compilation.jit(student_scores.to_score)(*at)
    assert compilation.jit(jax.grad(student_scores.to_score))(*at) < plain / 10


def test_a_static_keyword_after_starred_arguments_has_no_place(store):
    def powers(first, *rest, power):
        return first + sum(rest) ** power

    assert compilation.jit(powers, static_argnames="power")(*np.ones((4, 1)), power=2) == 10


def test_a_recalled_program_gives_back_a_module(store, compiled):
    form = Form("adcc", 0, "gaussian", False)
    given = (
        form,
        {"a": np.full(1, 0.25, np.float32)},
        Targets(*np.ones((len(Targets._fields), 2, 2))),
    )
    packages = compilation._memory.packages | {"jaxcop"}
    compilation._memory = compilation._memory._replace(packages=packages)
    made = compilation.jit(Form.recursion, static_argnums=0)(*given)
    compiled.clear()
    recalled = compilation.jit(Form.recursion, static_argnums=0)(*given)
    assert "jit(recursion)" not in compiled and recalled.weight == 0.25
    assert jax.tree.structure(recalled) == jax.tree.structure(made)


def test_a_numpyro_prior_is_never_known_by_its_shapes_alone(tmp_path):
    """Under these hash seeds NumPyro gives a distribution's two arrays in either order."""
    code = """
import numpy as np, numpyro.distributions as dist
from jaxcop.core import cache
from jaxcop.inference.parameters import Parameter
from jaxcop_kernels.numerics.compilation import jit
cache.switch_on()
prior = Parameter(dist.Gamma(2.0, 0.4), *np.array([[0.0], [9], [0], [0], [0]]), (0,))
print(jit(Parameter.log_prior)(prior, np.ones(1))[0])
"""
    found = [in_a_new_process(tmp_path, code, PYTHONHASHSEED=seed)[0] for seed in "12"]
    np.testing.assert_allclose([float(one) for one in found], np.log(0.16) - 0.4, rtol=1e-5)


def test_the_command_line_s_setting_of_jax_s_own_cache_changes_no_program_s_name(store):
    name = "jax_persistent_cache_min_compile_time_secs"
    usual = jax.config.values[name]
    for seconds in (usual + 1, usual):
        jax.config.update(name, seconds)
        compilation.jit(student_scores.to_score)(np.float32([5]), np.float32([2]))
    assert len(list(store.path.iterdir())) == 1


def test_each_shape_precision_and_static_value_has_its_own_program(store):
    power = compilation.jit(lambda x, by: x**by, static_argnames="by")
    assert power(np.full(2, 2.0), 3).tolist() == [8, 8]
    assert power(np.full(1, 2.0), by=2).tolist() == [4]
    with jax.enable_x64(True):
        assert power(np.full(1, 2.0), by=2).dtype == np.float64
    assert len(list(store.path.iterdir())) == 3


def test_an_entry_that_was_cut_short_is_replaced(store):
    def score():
        return compilation.jit(student_scores.to_score)(np.float32([5]), np.float32([2.015048]))

    score()
    (entry,) = store.path.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    np.testing.assert_allclose(score(), 1.644854, rtol=1e-5)
    assert store.get(entry.stem) is not None


def test_the_least_recently_used_entries_make_room(tmp_path):
    store = programs.Programs(tmp_path, limit=3200)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, name in enumerate("abc"):
        store.put(name, bytes(1000))
        os.utime(tmp_path / f"{name}.program", (age, age))
    store.get("a")
    store.put("d", bytes(1000))
    assert sorted(one.stem for one in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert programs.usual().path == tmp_path / "jaxcop"
    (tmp_path / "jaxcop").chmod(0o777)
    assert programs.usual() is None


@pytest.mark.parametrize("count", [1, 32, 1000, 1025, 1510, 99_999])
def test_padding_is_slight(count):
    assert 0 <= sizes.rounded_up(count) - count <= max(31, count / 16)
    assert sizes.rounded_up(sizes.rounded_up(count)) == sizes.rounded_up(count)


FIT = """
import os, warnings, jax, numpy as np, jaxcop as jc
warnings.simplefilter("ignore")
made = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: "backend_compile" in event and made.append(more["fun_name"])
)
rng = np.random.default_rng(0)
returns = 0.01 * (rng.normal(size=(201, 3)) + rng.normal(size=(201, 1)))[: int(os.environ["DAYS"])]
model = jc.Model(jc.margins.Garch(dist="normal"), jc.copulas.GasFactor(family="gaussian"))
fit = model.fit(returns, chains=2, warmup=20, draws=20, progress=False)
print(jax.config.jax_compilation_cache_dir)
print(sorted(set(made)))
print(fit.summary()["estimate"].tolist())
"""


@pytest.mark.long
def test_a_new_process_compiles_nothing_for_the_same_data_or_the_next_days(tmp_path):
    first, again, later = (in_a_new_process(tmp_path, FIT, DAYS=n) for n in ("200", "200", "201"))
    assert first[0] == "None" and "jit(__call__)" in first[1]
    assert again[1] == later[1] == "['jit(log)']"  # NumPyro's check of a prior
    assert again[2] == first[2] != later[2]


def test_a_users_own_cache_is_left_to_jax():
    assert jax.config.jax_compilation_cache_dir and not compilation.may_recall()


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        "margins.Gjr(), copulas.Dcc(dynamics='dcc')",
        "margins.Pooled(), copulas.Dcc(dynamics='shrunk')",
        "margins.Egarch(), copulas.Graphical(factors=['A', 'B'], graph=['A -> B'])",
        "margins.Garch(dist='evt'), copulas.Max(starts=1)",
        "margins.StochasticVolatility(filter_particles=64), copulas.StochasticFactor()",
    ],
)
def test_every_model_gives_the_same_numbers_from_recalled_programs(model, tmp_path):
    """The rest of the suite uses JAX's cache, and so never meets jaxcop's own."""
    code = f"""
from jaxcop import Model, copulas, margins
returns = Model(copula=copulas.Dcc()).simulate(202, list("ABCDE")).returns
fit = Model({model}).fit(returns[:200], progress=False, chains=2, warmup=10, draws=10, kept=4)
fit = fit.update(returns[200:201]).update(returns[201:])
print(fit.forecast(1, 400).paths.sum(), fit.correlation().to_numpy().sum())
"""
    first, second = (in_a_new_process(tmp_path, code) for _ in range(2))
    assert first == second and "nan" not in first[0]
