"""The accelerator's form of each kernel equals the CPU's."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcop_kernels.copulas.gas import likelihood
from jaxcop_kernels.copulas.gas.recursion import Recursion
from jaxcop_kernels.numerics import arrays, backend, compilation, factorisations, forms, nonlinear
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_kernels.smc import resampling
from tests.kernels.copulas.test_gas import problem

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")


def assert_forms_agree(work, tolerance=1e-10):
    found = []
    for name in backend.FORMS:
        with backend.using(name):
            found.append(jax.tree.leaves(work()))
    for cpu, accelerator in zip(*found, strict=True):
        np.testing.assert_allclose(accelerator, cpu, rtol=tolerance, atol=tolerance)
    return found[0]


def test_the_form_follows_the_device_unless_the_environment_says(monkeypatch):
    which = jit(lambda: jnp.asarray(backend.accelerated()))
    monkeypatch.delenv(backend.VARIABLE, raising=False)
    assert not which()
    monkeypatch.setenv(backend.VARIABLE, "accelerator")
    assert which()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setenv(backend.VARIABLE, "cpu")
    assert backend.form() == "cpu"
    monkeypatch.delenv(backend.VARIABLE)
    assert backend.form() == "accelerator"
    monkeypatch.setenv(backend.VARIABLE, "gpu")
    with pytest.raises(backend.BackendError, match="JAXCOP_KERNELS is 'gpu'"):
        backend.form()


def test_a_guard_that_xla_lacks_is_not_dropped_in_silence(monkeypatch):
    renamed = compilation.Option("cpu", "xla_cpu_no_such_option", "", "wrong sums")
    monkeypatch.setattr(compilation, "GUARDS", (renamed,))
    with pytest.warns(RuntimeWarning, match="xla_cpu_no_such_option.*wrong sums"):
        assert jit(lambda: 1)() == 1
    assert compilation.unknown_options() == [renamed]


def days_of(length, series, dtype=float):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=length)
    y = 0.6 * factor[:, None] + 0.8 * rng.standard_t(8, (length, series))
    return tuple(part.astype(dtype) for part in (y, factor, rng.random(y.shape) > 0.05))


@jit
def run_and_slopes(recursion, days):
    def run(recursion, y):
        last, path = recursion.run(recursion.f_c, y, *days[1:])
        return jnp.sin(path[:60]).sum(), (last, path)

    return jax.grad(run, (0, 1), has_aux=True)(recursion, days[0])


@given(st.floats(-0.05, 0.2), st.floats(0, 0.995), st.floats(-3, 3))
def test_the_gas_recursion_and_its_slopes(a, b, f_c):
    recursion = Recursion(np.full(3, f_c), np.full(3, a), np.full(3, b))
    assert_forms_agree(lambda: run_and_slopes(recursion, days_of(60, 3)), 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_a_lane_too_unstable_for_newton_is_exact_and_leaves_the_others_alone(dtype):
    days = days_of(1500, 20, dtype)
    ones = np.ones((2, 20), dtype)
    lanes = Recursion(1.5 * ones, ones * dtype([[0.05], [0.45]]), 0.98 * ones)

    def over_lanes(solve):
        step = lambda recursion, state, day: recursion.step(state, *day)  # noqa: E731
        return jit(jax.vmap(lambda lane: solve(step, lane, lane.f_c, days)))(lanes)

    guess, settled, passes = over_lanes(nonlinear.newton)
    assert settled.tolist() == [True, False] and passes[0] <= 5
    path = over_lanes(nonlinear.parallel)[1]
    exact = over_lanes(nonlinear.sequential)[1]
    assert not np.allclose(guess[1, :-1], exact[1], atol=0.1)
    np.testing.assert_array_equal(path[0], guess[0, :-1])
    np.testing.assert_allclose(path[0], exact[0], atol=200 * np.finfo(dtype).eps)
    # Such a path is chaotic, so it is held to the recursion itself, a step at a time.
    stepped = jax.vmap(jax.tree.map(lambda part: part[1], lanes).step)(path[1], *days)
    np.testing.assert_allclose(path[1, 1:], stepped[:-1], atol=1000 * np.finfo(dtype).eps)


def test_an_overflow_is_not_taken_for_a_path_that_has_settled():
    def work():
        drive = jnp.array([0, 0, np.inf, 0, 0])[:, None]
        return nonlinear.recur(lambda _, state, day: state / 2 + day, None, np.zeros(1), drive)

    assert np.isinf(assert_forms_agree(work)[0])


@pytest.mark.parametrize("kind", ["one factor", "sectors", "moving sectors", "extra factors"])
@pytest.mark.long_when("moving", "extra")
def test_the_gas_density_and_gradient(kind):
    group = np.arange(45) % 3
    parameters, factor, log_mixing, scores, table = problem("skew-t", 300, group)
    rng = np.random.default_rng(1)
    shocks = rng.normal(size=log_mixing.shape) if kind == "moving sectors" else None
    if kind != "one factor":
        moves = np.full(45, 1.0 * (shocks is not None))
        sectors = Recursion(rng.uniform(0, 1, 45), 0.03 * moves, 0.95 * moves)
        parameters = parameters._replace(sectors=sectors)
    if kind == "extra factors":
        parameters = parameters._replace(w=rng.normal(0, 0.2, (2, 45)))

    def work():
        panel = jit(likelihood.prepare, static_argnums=2)(scores, group, 3, table)
        both = jit(jax.value_and_grad(likelihood.total, (0, 1, 2, 5)))
        return both(parameters, factor, log_mixing, panel, table, shocks)

    assert all(np.isfinite(part).all() for part in assert_forms_agree(work, 1e-8))


def test_the_start_s_slopes_are_those_of_the_quantiles(form):
    parameters, _, _, scores, table = problem("skew-t")
    panel = likelihood.prepare(jnp.array(scores), np.array([0, 1, 0, 1, 1]), 2, table)

    def slopes(transform):
        def total(parameters):
            x, value = transform(parameters, panel, table)
            return jnp.sin(x).sum() + (value**2).sum()

        return np.concatenate(jit(jax.grad(total))(parameters)[3:5])

    np.testing.assert_allclose(*map(slopes, (likelihood.sloped_transform, likelihood.transform)))


def test_logs_and_gathers():
    x = np.r_[np.geomspace(1e-300, 1e300, 50), 0, -1, np.inf, np.nan]
    assert_forms_agree(lambda: jit(arrays.log)(x), 1e-14)
    values = np.arange(6.0).reshape(2, 3)
    index = np.array([2, 0, 0, -1])
    both = jit(jax.value_and_grad(lambda values: jnp.sin(arrays.gather(values, index)).sum()))
    assert_forms_agree(partial(both, values))
    np.testing.assert_array_equal(
        arrays.segment_sum(x[:4], index % 3, 3), np.bincount(index % 3, x[:4])
    )


@pytest.mark.parametrize("count", [5, 200])
def test_resampling(count):
    rng = np.random.default_rng(0)
    given = rng.normal(size=(2, count, 7)), rng.random((count, 7)), rng.random((9, 7))
    assert_forms_agree(lambda: jit(resampling.pick)(*given), 0)


def test_a_batch_that_fills_the_card_goes_a_day_at_a_time_with_the_same_numbers():
    days = days_of(60, 3)
    recursion = Recursion(np.full(3, 1.5), np.full(3, 0.1), np.full(3, 0.97))
    with backend.using("cpu"):
        expected = run_and_slopes(recursion, days)
    for lanes, newton in ((4, True), (forms.NEWTON_STATES, False), (forms.TREE_STATES, False)):
        with backend.using("accelerator"), backend.widened(lanes):
            assert ("while[" in str(jax.make_jaxpr(run_and_slopes)(recursion, days))) == newton
            got = run_and_slopes(recursion, days)
        jax.tree.map(partial(np.testing.assert_allclose, atol=1e-8), got, expected)


@pytest.mark.parametrize("size", [0, 1, 5, 37])
def test_a_triangular_solve(size):
    rng = np.random.default_rng(0)
    lower = np.tril(rng.normal(size=(size, size)), -1) / 2 + np.diag(rng.uniform(0.5, 2, size))
    x = rng.normal(size=size)
    (solved,) = assert_forms_agree(lambda: jit(factorisations.solve_lower)(lower, lower @ x), 1e-9)
    np.testing.assert_allclose(solved, x, atol=1e-9)


@pytest.mark.parametrize("size", [1, 4])
def test_whitening_and_its_slope(size):
    root = np.random.default_rng(0).normal(size=(3, size, 6))

    def whitened(root):
        whiten = factorisations.whitening(root @ root.mT)
        return jnp.sin(whiten).sum(), whiten

    whiten = assert_forms_agree(lambda: jit(jax.grad(whitened, has_aux=True))(root))[1]
    np.testing.assert_allclose(np.linalg.inv(whiten), np.linalg.cholesky(root @ root.mT), atol=1e-9)


def test_a_log_determinant_of_badly_scaled_columns_and_its_slope():
    matrix = np.random.default_rng(0).normal(size=(6, 6))
    matrix[0, 0] = 0
    scales = np.geomspace(1e-9, 1, 6)
    both = jit(jax.value_and_grad(lambda at: factorisations.log_determinant(at * scales)))
    value, slope = assert_forms_agree(partial(both, matrix))
    assert value == pytest.approx(np.linalg.slogdet(matrix * scales)[1])
    np.testing.assert_allclose(slope, np.linalg.inv(matrix).T)
