"""The GAS copula with a factor for each group: density, gradient, sampler, recovery, and learnt
groups.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.copulas import GasFactor, bifactor
from jaxcop.copulas.gas import nonequilibrium
from jaxcop.copulas.gas.posterior import Data, Posterior, slices
from jaxcop.copulas.gas.structure import Structure
from jaxcop.inference import tables
from jaxcop_kernels.copulas.gas import likelihood, predictive
from jaxcop_kernels.copulas.gas import model as gas
from jaxcop_kernels.copulas.gas.recursion import Recursion
from jaxcop_kernels.distributions import tabulated
from jaxcop_kernels.numerics.compilation import jit
from jaxcop_samplers.mcmc import hmc
from jaxcop_samplers.variational.transport import Carried, Frame, Transport, Transported
from tests import geweke


def correlation_matrix(f, h, group):
    market = np.tanh(f / 2)
    own = np.tanh(h / 2) / np.cosh(f / 2)
    return np.where(
        np.eye(len(f)), 1, np.outer(market, market) + (group[:, None] == group) * np.outer(own, own)
    )


@pytest.mark.parametrize(("series", "shock"), [(7, 0.0), (120, -3.0)])
def test_the_predictive_density_against_brute_force(series, shock, x64):
    """Gaussian and two groups' t: the mixing variables by a dense grid, and the normals in closed
    form.
    """
    rng = np.random.default_rng(0)
    group = np.arange(series) % 2
    nu = np.array([5.0, 9.0])
    f = rng.uniform(0.5, 2, series)
    h = rng.uniform(-0.5, 1.5, series)
    scores = 0.6 * rng.normal(size=series) + 0.6 * shock
    parameters = gas.Parameters(f, nu * 0, nu * 0, nu, nu * 0, Recursion(h, 0 * h, 0 * h))
    matrix = correlation_matrix(f, h, group)
    day = jit(
        lambda curve: predictive.filter_day(
            jax.random.key(0), parameters, curve, jnp.stack([f, h]), scores, group
        )[2]
    )
    assert day(None) == pytest.approx(
        stats.multivariate_normal(cov=matrix).logpdf(scores) - stats.norm.logpdf(scores).sum()
    )
    x = stats.t.ppf(special.ndtr(scores), nu[group])
    w = np.linspace(-4, 5, 226)
    grid = np.stack(np.meshgrid(w, w), -1).reshape(-1, 2)
    terms = (
        stats.multivariate_normal(cov=matrix).logpdf(x * np.exp(-grid[:, group] / 2))
        - grid[:, group].sum(1) / 2
    )
    terms += (stats.invgamma.logpdf(np.exp(grid), nu / 2, scale=nu / 2) + grid).sum(1) + 2 * np.log(
        0.04
    )
    expected = special.logsumexp(terms) - stats.t.logpdf(x, nu[group]).sum()
    assert day(jit(tabulated.curve)(tables.table("t"), nu, 0 * nu)) == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.long_when("True")
def test_the_written_gradient_over_several_blocks(dynamic, x64):
    rng = np.random.default_rng(1)
    group = np.arange(100) % 3
    table = tables.table("skew-t") if dynamic else None
    scores = rng.normal(size=(301, 100))
    by_group = np.ones(3)
    shocks = rng.normal(size=(301, 3)) if dynamic else None
    scores[:40, 1] = np.nan
    second = Recursion(rng.uniform(-0.5, 1.5, 100), np.full(100, 0.05), np.full(100, 0.9))
    parameters = gas.Parameters(
        rng.uniform(0.5, 2, 100),
        0.05 * by_group,
        0.9 * by_group,
        8 * by_group,
        -0.2 * by_group,
        second,
    )
    point = parameters, rng.normal(size=301), 0.2 * rng.normal(size=(301, 3)), shocks
    panel = jit(likelihood.prepare, static_argnums=2)(scores, group, 3, table)
    panel = panel._replace(pivot=rng.uniform(0, 1, 100) if dynamic else None)
    value, gradient = jit(
        jax.value_and_grad(lambda at: likelihood.total(*at[:3], panel, table, at[3]))
    )(point)
    plain = jit(lambda at: likelihood.by_group(*at[:3], panel, table, at[3]).sum())
    leaves, tree = jax.tree.flatten(point)
    assert value == pytest.approx(float(plain(point)))
    for index, slope in enumerate(jax.tree.leaves(gradient)):
        away = rng.normal(size=slope.shape)
        ends = [
            plain(
                tree.unflatten(
                    [leaf + step * away if i == index else leaf for i, leaf in enumerate(leaves)]
                )
            )
            for step in (1e-6, -1e-6)
        ]
        assert float((slope * away).sum()) == pytest.approx(
            float(ends[0] - ends[1]) / 2e-6, rel=1e-4, abs=1e-4
        )


def dragged(data, new_data, size, to_uniforms):
    """The test of a drag before each short trajectory, through a map and a metric of low rank."""
    rng = np.random.default_rng(0)
    drivers = np.zeros((1, 3, slices(data)["factor"].start))
    drivers[0, [0, 1], np.r_[slices(data)["a_sector"]]] = 1
    frame = Frame(np.full(size, 0.8), drivers)
    plain = Transport.at(np.zeros(size), frame, len(data.panel.seen))
    transport = jax.tree.map(lambda leaf: jnp.array(0.1 * rng.normal(size=leaf.shape)), plain)

    def fresh(key, white, wrong):
        data, position = new_data(key, transport.place(white, frame), wrong)
        white = transport.normals(position - transport.centre, frame)
        return Carried(data, frame, transport), white

    settings = {
        "kind": hmc.Hmc,
        "auxiliary": nonequilibrium.SectorMove(1.0),
        "max_depth": 1,
        "stages": 2,
    }
    soft = jnp.array(0.12 * rng.normal(size=(1, size)))
    start = np.zeros(size), np.ones(size)
    geweke.check_nuts(
        Transported(Posterior()), fresh, *start, 24_000, to_uniforms, soft=soft, **settings
    )


@pytest.mark.parametrize("case", ["constant", "moving", "dragged"])
@pytest.mark.long
def test_the_samplers_pass_gewekes_test(case, x64):
    dynamic = case != "constant"
    days = 4
    labels = list("xxxyyz")
    priors = {"f_c": "Uniform(-2, 2)", "h_c": "Uniform(-2, 2)"}
    structure = Structure(
        GasFactor(
            family="gaussian",
            groups=labels,
            sector_factors=True,
            sector_dynamic=dynamic,
            priors=priors,
        ),
        list("ABCDEF"),
    )
    group = jnp.array(structure.group)
    target = Posterior()
    data = Data(
        likelihood.prepare(jnp.zeros((days, 6)), group, 3, None),
        None,
        structure.parameters(),
        structure.owner,
        structure.home,
        {"f_c": 0.0, "h_c": 0.2},
        forgetting={"a_sector": 0.03},
        sectors=structure.sectors,
    )
    where = slices(data)
    scale = np.full(where["mixing"].stop, 0.8)

    pivot = jnp.array([0.5, -1, 0.2, 1, 1, 0]) if case == "dragged" else None

    def new_data(key, position, wrong):
        keys = jax.random.split(key)
        values = target.describe(position, data)[0]
        factor = position[where["factor"]]
        parameters = data.expand(values)
        sector = jax.random.normal(keys[0], (days, 1, 3))
        scores = gas.observe(
            keys[1],
            parameters,
            None,
            parameters.first_state(),
            group,
            factor[:, None],
            0 * sector,
            sector * (1 + wrong),
        )[:, 0]
        panel = likelihood.prepare(scores.at[-1, 0].set(jnp.nan), group, 3, None)
        fresh = data._replace(panel=panel._replace(pivot=pivot))
        if dynamic:  # the shocks that stand for these factors
            at = [
                likelihood.sector_factors(
                    parameters,
                    factor,
                    0 * sector[:, 0],
                    fresh.panel,
                    None,
                    shock + 0 * sector[:, 0],
                )[0]
                for shock in (0, 1)
            ]
            position = position.at[where["shocks"]].set(
                ((sector[:, 0] - at[0]) / (at[1] - at[0])).ravel()
            )
        return fresh, position

    def to_uniforms(draws):
        shifted = {"a": 0.5, "b": 0, "a_sector": 0.5, "b_sector": 0}
        flat = [draws[name] + shift for name, shift in shifted.items() if name in draws]
        return [
            *flat,
            draws["f_c"] / 4 + 0.5,
            draws["h_c"] / 4 + 0.5,
            *(special.ndtr(draws[name]) for name in ("factor", "sector") if name in draws),
        ]

    if case == "dragged":
        dragged(data, new_data, len(scale), to_uniforms)
    else:
        geweke.check_nuts(target, new_data, 0 * scale, scale, 12_000, to_uniforms)


@pytest.fixture
def moving(x64):
    """A position of two groups with moving loadings, and its data with a poor pivot."""
    rng = np.random.default_rng(0)
    spec = GasFactor(
        family="gaussian", groups=list("xxxyyy"), sector_factors=True, sector_dynamic=True
    )
    structure = Structure(spec, list("ABCDEF"))
    panel = likelihood.prepare(rng.normal(size=(20, 6)), structure.group, 2, None)
    data = Data(
        panel._replace(pivot=np.full(6, 2.0)),
        None,
        structure.parameters(),
        structure.owner,
        structure.home,
        sectors=structure.sectors,
    )
    return 0.1 * rng.normal(size=slices(data)["mixing"].stop), data


@pytest.mark.long
def test_the_kept_shocks_are_free_of_the_pivot_as_the_criteria_need(moving):
    position, data = moving
    plain = data._replace(panel=data.panel._replace(pivot=None))
    describe = jit(Posterior().describe)

    latent = describe(position, data)[1]
    position[slices(data)["shocks"]] = np.ravel(latent["shocks"])

    np.testing.assert_allclose(describe(position, plain)[1]["sector"], latent["sector"], atol=1e-6)


@pytest.mark.long
def test_a_drag_that_breaks_down_in_one_group_leaves_the_other_free(moving):
    position, data = moving
    where = slices(data)
    scale = np.full(len(position), 0.2)
    wild = scale.copy()
    wild[where["shocks"]][::2] = 1e4
    drag = jit(nonequilibrium.move)

    sound, broken = (
        np.array([drag(jax.random.key(seed), position, sds, data) for seed in range(10)])
        for sds in (scale, wild)
    )

    b = where["b_sector"]
    assert np.isfinite(broken).all() and (sound[:, b] != position[b]).any(0).all()
    assert (broken[:, b][:, 0] == position[b][0]).all()
    np.testing.assert_allclose(broken[:, b][:, 1], sound[:, b][:, 1], atol=1e-5)


GROUPS = dict(zip("ABCDEFGHIJKL", "xxxxxyyyyzzw", strict=True))


@pytest.fixture(scope="module")
def simulated():
    model = jc.Model(
        None, GasFactor(family="gaussian", groups=GROUPS, sector_factors=True, sector_dynamic=True)
    )
    return model, *model.simulate(
        410, 12, {"copula.h_c": [2, 1.8, 1.6, 1.8, 2, 1.8, -1.2, 1.5, 1.5, 1.4], "copula.f_c": 1.6}
    )


@pytest.mark.long
def test_recovery_paths_and_updates(simulated, quick_fit, tmp_path):
    model, uniforms, truth = simulated
    fit = quick_fit(model, uniforms.iloc[:400])
    rows = fit.summary().merge(truth).set_index("parameter").loc[["copula.f_c", "copula.h_c"]]
    assert rows.loc["copula.h_c", "label"].tolist() == [*"ABCDEFGHI", "z"]
    assert ((rows["estimate"] - rows["truth"]).abs() < 3.5 * rows["sd"]).all()
    assert not any("residuals" in message for message in fit.warnings)
    sample = special.ndtri(uniforms).corr()
    for pair in ("AB", "AF", "FG", "JK", "KL"):
        assert fit.correlation(*pair)["estimate"].mean() == pytest.approx(
            sample.loc[tuple(pair)], abs=0.08
        )
    fit.save(tmp_path / "run")
    whole = fit.update(uniforms)
    stepwise = jc.load(tmp_path / "run").update(uniforms.iloc[:401]).update(uniforms)
    pd.testing.assert_frame_equal(whole.loadings("x", factor=2), stepwise.loadings("x", factor=2))


@pytest.mark.long
def test_one_factor_says_what_it_leaves_and_learnt_groups_are_saved(simulated, quick_fit, tmp_path):
    fit = quick_fit(
        jc.Model(None, jc.copulas.StaticFactor(family="gaussian", groups="auto")),
        simulated[1],
        warmup=40,
        draws=20,
    )
    assert any(
        "strong dependence" in message and "copula.sector_factors=true" in message
        for message in fit.warnings
    )
    fit.save(tmp_path / "run")
    assert (
        jc.load(tmp_path / "run").model.copula.groups
        == fit.model.copula.groups
        == jc.read_groups(tmp_path / "run" / "groups.csv")
    )


def test_groups_and_their_number_are_learnt():
    rng = np.random.default_rng(2)
    group = np.arange(40) % 5
    scores = (
        0.6 * rng.normal(size=(1000, 1))
        + 0.45 * rng.normal(size=(1000, 5))[:, group]
        + 0.66 * rng.normal(size=(1000, 40))
    )
    scores[:300, 3] = np.nan
    learnt = pd.crosstab(
        group, np.array(list(bifactor.learn_groups(scores, list(map(str, range(40))))[0].values()))
    )
    assert learnt.shape == (5, 5) and (learnt.max() == 8).all()
    with pytest.raises(jc.InputError, match="two groups or more"):
        jc.Model(None, GasFactor(sector_factors=True)).fit(special.ndtr(scores))
