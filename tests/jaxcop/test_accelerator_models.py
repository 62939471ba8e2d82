"""The accelerator's forms of the GARCH margins and of the dcc, graphical and max copulas equal the
CPU's.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcop import copulas, margins
from jaxcop.copulas.graphical import construction, structure
from jaxcop.copulas.graphical import mle as sequential
from jaxcop.copulas.maximum import likelihood, uncertainty
from jaxcop.copulas.maximum.structure import Structure
from jaxcop.copulas.shocks import Shocks
from jaxcop.margins.garch import posterior
from jaxcop.margins.garch.fitted import GarchFit
from jaxcop.margins.garch.structure import Structure as GarchStructure
from jaxcop.margins.packing import pack, unpack
from jaxcop_kernels.copulas.graphical import pair_network
from jaxcop_kernels.margins import garch
from jaxcop_kernels.numerics import backend, lagged
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers import execution
from jaxcop_samplers.execution import capacity
from jaxcop_samplers.graphs import dags
from tests.dcc import Applied
from tests.models import estimator_of, restored

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
long = pytest.mark.long
NAMES = list("ABCDEF")
GROUPS = dict(zip(NAMES, "xxxyyy", strict=True))
KEYS = np.arange(6, dtype=np.uint32).reshape(3, 2)
DRAWS = np.array([2, 0, 1])
# `noise` makes its normals in float32, whose last bit can differ between two programs.
FLOAT32_SHOCKS = 1e-5


def panel(days=70, series=6):
    """Correlated scores with a late listing, holidays, an early end and an empty day."""
    rng = np.random.default_rng(0)
    scores = 0.6 * rng.normal(size=(days, 1)) + 0.8 * rng.normal(size=(days, series))
    scores[:9, 1] = np.nan
    scores[[20, 21, 40], 0] = np.nan
    scores[-4:, 2] = np.nan
    scores[30] = np.nan
    return scores


def assert_same(one, other, tolerance=1e-9):
    for left, right in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        assert np.shape(left) == np.shape(right)
        assert not np.size(left) or np.isfinite(left).any()
        np.testing.assert_allclose(left, right, rtol=tolerance, atol=tolerance)


def assert_forms_agree(work, tolerance=1e-9):
    with backend.using("cpu"):
        expected = jax.device_get(work())
    with backend.using("accelerator"):
        assert_same(work(), expected, tolerance)


def simulated(fit, days=3):
    """Some draws' paths, by the method that forecasts use in the form in force."""
    if backend.accelerated():
        return fit.simulate_draws(KEYS, DRAWS, 4, days)
    return np.stack([fit.simulate(*one, 4, days) for one in zip(KEYS, DRAWS, strict=True)])


@pytest.fixture(params=["roomy", pytest.param("cramped", marks=long)])
def device(request, monkeypatch):
    """A cramped device holds so little that days, pairs and draws go in pieces."""
    if request.param == "cramped":
        monkeypatch.setattr(capacity, "free_bytes", lambda: 100_000)


def garch_vectors(form, sets):
    free = form.start(0.95, 0.08)[:, None]
    shifts = 0.03 * np.random.default_rng(1).normal(size=(sets, len(free), 3))
    return np.stack([form.constrain(free + shift, closed=True) for shift in shifts])


GARCH_FORMS = [
    GarchStructure("gjr", 2, 2, 3, "normal"),
    pytest.param(GarchStructure("egarch", 1, 1, 1, "normal"), marks=long),
    GarchStructure("egarch", 0, 3, 2, "normal"),
    pytest.param(GarchStructure("egarch", 0, 1, 0, "normal"), marks=long),
    pytest.param(GarchStructure("egarch", 0, 1, 2, "t"), marks=long),
    pytest.param(GarchStructure("garch", 0, 2, 0, "t"), marks=long),
    pytest.param(GarchStructure("garch", 1, 1, 1, "skew-t"), marks=long),
]


@pytest.mark.parametrize(
    "form", [*GARCH_FORMS, GarchStructure("egarch", 0, 1, 1, "normal")], ids=str
)
def test_garch_likelihoods_and_their_gradients(form):
    packed = pack(panel(45, 3))
    vector = garch_vectors(form, 1)[0]
    found = jit(jax.value_and_grad(lambda at: form.log_likelihood(at, *packed).sum()))
    assert_forms_agree(lambda: found(vector))


@pytest.mark.parametrize("form", [GARCH_FORMS[0], GARCH_FORMS[2]], ids=str)
def test_several_lags_in_a_batch_that_fills_the_card(form):
    packed = pack(panel(45, 3))
    both = jit(jax.value_and_grad(lambda at: form.log_likelihood(at, *packed).sum()))

    def work():
        with backend.widened(10**6):
            return both(garch_vectors(form, 1)[0])

    assert_forms_agree(work)


@pytest.mark.parametrize("form", GARCH_FORMS, ids=str)
@pytest.mark.long_when("egarch")
def test_garch_filters_and_forecasts(form, device):
    returns = panel(series=3)
    kind = {"garch": margins.Garch, "gjr": margins.Gjr, "egarch": margins.Egarch}[form.model]
    spec = kind(ar=form.ar, p=form.p, q=form.q, dist=form.dist)
    vectors = garch_vectors(form, 4)
    scores = np.random.default_rng(2).normal(size=(3, 2, 4, 3))

    def first_state(vector):
        return garch.start(form.split(vector)[0], *pack(returns), form.exponential)[0]

    def work():
        first = jax.device_get(jit(jax.vmap(first_state))(vectors))
        fit, trained = GarchFit(spec, NAMES[:3], vectors, first).advance(
            KEYS[0], returns[:67], 0, None
        )
        fit, later = fit.advance(KEYS[0], returns[67:], 67, None)  # one series has none of these
        if backend.accelerated():
            paths = fit.simulate_draws(KEYS, DRAWS, scores)
        else:
            paths = np.stack([fit.simulate(*one) for one in zip(KEYS, DRAWS, scores, strict=True)])
        return fit.to_arrays(), tuple(trained), tuple(later), paths

    assert_forms_agree(work)


def test_a_recursion_that_newtons_method_cannot_settle_is_still_exact():
    def step(rate, lags, day):
        return rate * jnp.sin(lags[0]) + 0.1 * lags[1] + day

    days = np.random.default_rng(0).normal(size=(40, 1))
    rates = np.array([0.3, 2.5])
    found = jit(jax.vmap(lambda rate: lagged.recur(step, rate, jnp.ones((2, 1)), days)))(rates)
    path = [np.ones(2), np.ones(2)]
    for day in days:
        path.append(rates * np.sin(path[-1]) + 0.1 * path[-2] + day)
    assert_same(found[..., 0].T, np.array(path[2:]))


def test_a_joint_posterior_finds_each_days_score_among_the_packed_ones():
    returns = panel(series=3)
    packed, seen = pack(returns)
    rows = posterior.joint_data(GarchStructure("garch", 0, 1, 1, "t"), returns, packed, seen).rows
    found = np.where(np.isnan(returns), np.nan, np.take_along_axis(packed, rows, 0))
    np.testing.assert_array_equal(found, unpack(packed, returns))
    assert (np.arange(len(rows)) == np.sort(rows, 0).T).all()


def dcc_problem(series=6, **settings):
    return Applied(panel(series=series), **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"series": 3, "family": "gaussian", "window": 3},
        {"dynamics": "adcc", "family": "gaussian"},
        {"likelihood": "composite", "dynamics": "dcc"},
        pytest.param({"series": 4, "dynamics": "adcc"}, marks=long),
        pytest.param({"window": 3}, marks=long),
        pytest.param({"likelihood": "composite", "window": 3}, marks=long),
        pytest.param({"likelihood": "composite", "dynamics": "adcc", "series": 5}, marks=long),
    ],
    ids=str,
)
@pytest.mark.long_when("adcc", "composite")
def test_dcc_likelihoods_and_their_gradients(settings):
    problem = dcc_problem(**settings)

    def work():
        slopes = problem.evaluate(problem.prepared.start, problem.steps.offsets)
        return slopes._replace(moments=slopes.moments + slopes.moments.mT)

    assert_forms_agree(work)


@pytest.mark.parametrize(
    ("settings", "joint"),
    [
        ({"family": "gaussian", "window": 3}, True),
        pytest.param({"dynamics": "adcc"}, False, marks=long),
    ],
    ids=str,
)
def test_dcc_scores_paths_and_forecasts(settings, joint, device):
    problem = dcc_problem(**settings)
    values = {"a": 0.05, "b": 0.85, "g": 0.02, "nu": 7.0}
    kept = {name: values[name] * np.array([[0.9], [1], [1.05]]) for name in problem.data.parameters}
    own = problem.data.scores * np.array([0.9, 1, 1.1])[:, None, None] if joint else None
    new = panel()[18:23]

    def work():
        fit, several = problem.fitted(kept, own).advance(KEYS[0], new, 70, None)
        fit, one = fit.advance(KEYS[0], new[2:3], 75, None)
        return several, one, fit.correlation(np.arange(3), np.arange(2, 5))

    assert_forms_agree(work)
    assert_forms_agree(lambda: simulated(problem.fitted(kept, own)), FLOAT32_SHOCKS)


def test_a_dcc_fit_with_nothing_estimated_scores_days():
    problem = dcc_problem(family="gaussian", dynamics="constant")
    assert_forms_agree(lambda: problem.fitted({}).advance(KEYS[0], panel()[:5], 70, None)[1])


EDGES = [("A", "B"), ("A", "C"), ("B", "C"), ("A", "D"), ("B", "D")]


def test_a_complete_graph_takes_a_round_for_each_factor_but_one():
    names = [f"F{i}" for i in range(8)]
    graph = dags.from_adjacency(np.arange(8)[:, None] < np.arange(8))
    wiring = construction.Layout(names, names, graph).wiring
    for table in (wiring.rounds, wiring.backward_rounds):
        assert sorted(table[table < 28]) == list(range(28))
        assert (table[:, 0] < 28).sum() == 7


@pytest.mark.parametrize("size", [3, pytest.param(4, marks=long)])
def test_the_graphs_likelihood_and_its_gradient(size):
    graph = construction.given_graph(NAMES[:4], EDGES)
    wiring = construction.Layout(NAMES, NAMES[:4], graph).wiring
    low = [0.01, 0.5, -0.6, 4]
    values = np.random.default_rng(0).uniform(low, [0.1, 0.85, 0.6, 9], (6, 1, 4))[..., :size]

    @jit
    @jax.value_and_grad
    def found(values, wiring):
        return pair_network.log_likelihood(3, wiring, structure.as_pairs(values), panel()[:, :4])

    assert_forms_agree(lambda: found(values, wiring))


def test_pair_copulas_estimates_and_draws(device):
    scores = panel().T
    limits = structure.limits(copulas.Graphical(family="gaussian"), NAMES[1:])[0]
    own = scores[1:], limits

    def estimated():
        shared = scores[0], sequential.BOTH_STARTS
        return execution.mapped(sequential.maximise, own, *shared, bytes_each=20_000, window=2)

    optima = estimated()[0]

    def uncertainty():
        given = (*own, optima, np.arange(5)), scores[0], KEYS[0]
        return execution.mapped(sequential.uncertainty, *given, bytes_each=20_000, window=2)

    assert_forms_agree(estimated, 1e-3)  # the optimiser's tolerance
    assert_forms_agree(uncertainty, 1e-4)  # its Hessian divides rounding by 1e-6


def graphical_fit(family):
    """Three draws, of which the last has another graph."""
    fits = [
        estimator_of(copulas.Graphical(family=family, factors=NAMES[:4], graph=edges)).example(
            NAMES, given
        )[0]
        for edges, given in ((EDGES, {}), (EDGES, {"b": 0.5}), ([("C", "A"), ("C", "D")], {}))
    ]
    arrays = {
        name: np.concatenate([fit.to_arrays()[name] for fit in fits])
        for name in fits[0].to_arrays()
    }
    return restored(fits[0].spec, NAMES, arrays | {"graph_of": np.arange(3)})


@pytest.mark.parametrize("family", ["gaussian", pytest.param("t", marks=long)])
def test_graphical_scores_paths_and_forecasts(family, device):
    start = graphical_fit(family)

    def work():
        fit, terms = start.advance(None, panel(140), 0, None)
        paths = fit.correlation(np.array([1, 5]), np.arange(3)), fit.loadings(np.array([5, 0]), 1)
        return fit.to_arrays(), terms, paths

    assert_forms_agree(work)
    assert_forms_agree(
        lambda: simulated(start.advance(None, panel(140), 0, None)[0]), FLOAT32_SHOCKS
    )


@long
def test_graphical_scenarios_given_a_series():
    start = graphical_fit("t")

    def work():
        fit = start.advance(None, panel(), 0, None)[0]
        shocks = Shocks((2, 5), np.array([-2.0, -1.0]), None)
        given = fit.simulate_shocked(KEYS[0], 0, shocks, 9).scores
        return given, fit._scenarios, fit._pair(np.array([4]), np.array([5]))[1]

    assert_forms_agree(work, FLOAT32_SHOCKS)


MAX_FAMILIES = ["gaussian-gumbel", pytest.param("t-clayton", marks=long)]


@pytest.mark.parametrize("family", MAX_FAMILIES)
@pytest.mark.long
def test_the_max_copulas_likelihood_gradient_and_sandwich(family):
    space = Structure(copulas.Max(family=family, groups=GROUPS), NAMES).space
    position = np.random.default_rng(0).uniform(0.5, 0.85, len(space.free))
    offsets = np.array([1, 2, 3, 0])

    given = position, jit(likelihood.losses_of)(panel(), space.circle), offsets, space

    # First differences divide rounding by 1e-6, and second ones by 1e-8.
    assert_forms_agree(lambda: jit(likelihood.value_and_gradient)(*given), 1e-6)
    assert_forms_agree(lambda: jit(uncertainty.derivatives)(*given), 1e-4)


@pytest.mark.parametrize("family", MAX_FAMILIES)
@pytest.mark.long
def test_the_max_copulas_scores_measures_and_forecasts(family, device):
    spec = copulas.Max(family=family, groups=GROUPS)
    space = Structure(spec, NAMES).space
    positions = np.random.default_rng(0).uniform(0.5, 0.85, (3, len(space.free)))
    arrays = space.values(positions) | {"position": positions[0], "days": np.array(0)}

    def work():
        fit, terms = restored(spec, NAMES, arrays).advance(KEYS[0], panel(), 0, None)
        return terms, fit.tail_dependence(np.arange(2), np.arange(4), 0.05)

    assert_forms_agree(work)
    assert_forms_agree(lambda: simulated(restored(spec, NAMES, arrays)), FLOAT32_SHOCKS)
