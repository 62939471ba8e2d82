"""Grids, estimators, statistics and truths, and what is made of them."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.cli import actions, designs
from jaxcop.core.schema import Inference, Replications
from jaxcop.runs import config, monte_carlo
from jaxcop.study import accuracy, engine, panels
from jaxcop.study.design import Design
from tests.conftest import ROOT

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
T = jc.Model(None, jc.copulas.Dcc(dynamics="constant"))
NORMAL = jc.Model(None, jc.copulas.Dcc(dynamics="constant", family="gaussian"))
SMALL = {"days": 200, "series": 3, "inference": {"method": "mle", "kept": 4}, "progress": False}


def first_pair(fit):
    return {"rho": fit.summary().query("parameter == 'copula.rho'")["estimate"].iloc[0]}


DESIGN = SMALL | {
    "replications": 5,
    "grid": {"copula.rho": [0.6, 0.2]},
    "estimators": {"t": T, "normal": NORMAL},
    "statistics": {"first": first_pair, "corner_p": lambda fit: fit.returns.iloc[0, 0]},
}


@pytest.fixture(scope="module")
def study():
    return NORMAL.study(**DESIGN)


def test_each_row_is_the_users_own_fit_of_that_cells_panel(study):
    cell = {"copula.rho": 0.2}
    panel = study.panel(3, **cell)
    for_data, for_fit = np.random.SeedSequence([0, 3]).generate_state(2).tolist()
    pd.testing.assert_frame_equal(panel, NORMAL.simulate(200, 3, cell, for_data).returns)
    for name, model in DESIGN["estimators"].items():
        fit = model.fit(panel, seed=for_fit, progress=False, **SMALL["inference"])
        part = study.select(estimator=name, **cell)
        rows = part.estimates.query("replication == 3")
        np.testing.assert_allclose(rows["estimate"], fit.summary()["estimate"], rtol=1e-6)
        assert (rows["truth"].isna() == (rows["parameter"] == "copula.nu")).all()
        values = part.statistics.query("replication == 3").set_index("statistic")["value"]
        assert values["first.rho"] == pytest.approx(first_pair(fit)["rho"])
        assert values["corner_p"] == panel.iloc[0, 0]


def test_a_cell_is_the_plain_study_whose_tables_gain_no_column(study):
    plain = NORMAL.study(5, parameters={"copula.rho": 0.2}, **SMALL)
    part = study.select(estimator="normal", **{"copula.rho": 0.2})
    assert list(part.estimates) == ["copula.rho", "estimator", *plain.estimates]
    pd.testing.assert_frame_equal(part.estimates.iloc[:, 2:], plain.estimates)
    assert list(plain.failures) == ["replication", "error"] and plain.statistics is None
    assert not plain.summary().filter(like="_se").shape[1]
    assert plain.info["settings"]["study"] == {"replications": 5}


def test_monte_carlo_errors_and_paired_differences(study):
    part = study.select(**{"copula.rho": 0.6})
    rows = part.estimates.query("parameter == 'copula.rho'")
    t, normal = (
        (rows.query("estimator == @name")["estimate"].to_numpy() - 0.6).reshape(5, 3)
        for name in ("t", "normal")
    )
    line = part.summary(by_label=False).query("parameter == 'copula.rho'").iloc[0]
    rmse = np.sqrt((t**2).mean())
    assert line[["bias", "bias_se", "rmse", "rmse_se"]].tolist() == pytest.approx(
        [t.mean(), stats.sem(t.mean(1)), rmse, stats.sem((t**2).mean(1)) / (2 * rmse)]
    )
    (gap,) = part.differences(by_label=False).itertuples()
    other = np.sqrt((normal**2).mean())
    effect = (normal**2).mean(1) / (2 * other) - (t**2).mean(1) / (2 * rmse)
    assert (gap.estimator, gap.replications) == ("normal", 5)
    assert [gap.bias, gap.bias_se, gap.rmse, gap.rmse_se] == pytest.approx(
        [(normal - t).mean(), stats.sem((normal - t).mean(1)), other - rmse, stats.sem(effect)]
    )
    assert (
        part.summary().query("parameter == 'copula.nu'")[["bias", "coverage"]].isna().all(axis=None)
    )
    rejects = [part.panel(number).iloc[0, 0] <= 0.5 for number in range(1, 6)]
    rates = part.statistics_summary(0.5).dropna(subset="rejection_rate")
    assert rates["statistic"].tolist() == ["corner_p"] * 2
    np.testing.assert_allclose(rates["rejection_rate"], np.mean(rejects))
    np.testing.assert_allclose(rates["rejection_rate_se"], stats.sem(rejects))


def test_accuracy_has_the_normal_closed_forms(study):
    part = study.select(estimator="normal", **{"copula.rho": 0.6})
    rows = part.statistics.query("replication == 1").set_index("statistic")
    rho = part.estimates.query("replication == 1")["estimate"]
    corner = [special.ndtri(0.05)] * 2
    tail = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]).cdf(corner) / 0.05
    assert rows.loc["correlation", "truth"] == pytest.approx(0.6, abs=0.01)
    assert rows.loc["correlation", "value"] == pytest.approx(rho.mean(), abs=0.02)
    np.testing.assert_allclose(rows.loc[["lower_tail", "upper_tail"], "truth"], tail, atol=0.025)
    # The mean log density of a normal copula is minus half its log determinant.
    scores = part.statistics.query("statistic == 'log_score'")
    entropy = -np.linalg.slogdet(0.4 * np.eye(3) + 0.6)[1] / 2
    assert scores["truth"].mean() == pytest.approx(entropy, abs=0.1)
    assert scores["truth"].nunique() == 5 and (scores["value"] - scores["truth"]).abs().max() < 0.1


def benchmark(model, series=3, parameters=None):
    design = Design(model, 150, series, parameters or {}, Inference(), Replications())
    (replicate,) = panels.simulate(design, [1])
    with jax.enable_x64():
        return replicate, accuracy.Benchmark.of(design, replicate, 7)


def test_the_true_preset_is_scored_under_the_matrix_that_it_simulates():
    still = {"a": 0, "b": 0.9, "g": 0, "nu": 7}
    copula = jc.copulas.Dcc(dynamics="shrunk", decoupling=0, fixed=still)
    _, true = benchmark(jc.Model(None, copula))
    x = stats.t(7).ppf(true.fresh)
    joint = stats.multivariate_t(shape=0.7 * np.eye(3) + 0.3, df=7).logpdf(x)
    assert true.log_score == pytest.approx((joint - stats.t(7).logpdf(x).sum(1)).mean(), rel=1e-5)


def test_each_key_of_a_p_value_has_a_rejection_rate():
    names = ["p_value.overall", "test.p_value", "lb_p", "mean_price.a"]
    rows = pd.DataFrame({"statistic": names, "value": 0.01, "truth": np.nan})
    rates = monte_carlo.of_statistics(rows, 0.05)["rejection_rate"]
    np.testing.assert_array_equal(rates, [1, 1, 1, np.nan])


def test_the_true_var_and_log_score_follow_the_panels_own_volatility():
    truth = {"mu": 0, "omega": 4e-6, "alpha": 0.15, "beta": 0.8}
    model = jc.Model(jc.margins.Garch(ar=0, dist="normal"), NORMAL.copula)
    replicate, true = benchmark(model, parameters={f"margins.{k}": v for k, v in truth.items()})
    days = np.r_[replicate.frame, true.fresh]
    variance = [np.full(3, 4e-6 / 0.05)]
    for day in days:
        variance.append(4e-6 + 0.15 * day**2 + 0.8 * variance[-1])
    sd, matrix = np.sqrt(variance), 0.5 * np.eye(3) + 0.5
    total = np.sqrt(sd[150] @ matrix @ sd[150]) / 3
    assert true.tomorrow.figures["var_0.01"] == pytest.approx(2.326 * total, rel=0.04)
    assert true.tomorrow.figures["cvar_0.05"] == pytest.approx(2.063 * total, rel=0.04)
    density = stats.multivariate_normal(cov=matrix).logpdf(true.fresh / sd[150:-1])
    assert true.log_score == pytest.approx((density - np.log(sd[150:-1]).sum(1)).mean(), rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        jc.Model(),
        jc.Model(jc.margins.Gjr(), jc.copulas.GasFactor(), flip="B"),
        jc.Model(jc.margins.StochasticVolatility(), jc.copulas.StochasticFactor()),
        jc.Model(None, jc.copulas.Graphical(factors=["A"])),
        jc.Model(jc.margins.Garch(dist="empirical"), jc.copulas.Max()),
    ],
    ids=lambda model: model.copula.model,
)
def test_any_model_may_be_the_truth(model):
    _, true = benchmark(model, list("ABC"))
    scores = stats.norm.ppf(stats.rankdata(true.fresh, axis=0) / 251)
    sample = np.corrcoef(scores.T)[np.triu_indices(3, 1)]
    np.testing.assert_allclose(true.tomorrow.correlations, sample, atol=0.4)
    assert np.isfinite(list(true.tomorrow.figures.values())).all()
    assert np.isfinite(true.log_score) != (model.copula.model == "max")


def one_factor(key, days, series, share):
    z = jax.random.normal(key, (days, series + 1))
    x = share**0.5 * z[:, :1] + (1 - share) ** 0.5 * z[:, 1:]
    return jax.scipy.special.ndtr(x), {"copula.rho": share, "first.rho": share}


def test_a_function_may_be_the_truth(tmp_path):
    design = SMALL | {"truth": one_factor, "grid": {"share": [0.2, 0.8]}, "out": tmp_path}
    study = NORMAL.study(5, statistics={"first": first_pair}, **design)
    for table in (study.summary(by_label=False), study.statistics_summary()):
        assert table["truth"].tolist() == pytest.approx([0.2, 0.8])
        assert table["bias"].abs().max() < 0.08
    sample = np.corrcoef(special.ndtri(study.panel(2, share=0.8)).T)[0, 1]
    assert study.select(share=0.8).statistics["value"][1] == pytest.approx(sample, abs=0.04)
    with pytest.raises(jc.InputError, match="one_factor, and a folder holds no code"):
        jc.load(tmp_path).panel(2, share=0.8)
    unknown = NORMAL.study(
        2, truth=lambda *key, **size: one_factor(*key, **size, share=0.5)[0], **SMALL
    )
    assert unknown.summary()["bias"].isna().all() and "Coverage" in unknown.report()


def test_a_finished_study_grows_without_repeating_a_fit(study, tmp_path, monkeypatch):
    asked = []
    run_batch = engine.run_batch

    def noting(design, numbers):
        asked.append((design.cell["copula.rho"], numbers))
        if len(asked) == 2:
            raise KeyboardInterrupt
        return run_batch(design, numbers)

    first = DESIGN | {"replications": 2, "grid": {"copula.rho": [0.2]}, "out": tmp_path}
    NORMAL.study(**first)
    monkeypatch.setattr(engine, "run_batch", noting)
    with pytest.raises(KeyboardInterrupt):
        NORMAL.study(out=tmp_path, resume=True, **DESIGN)
    assert repr(jc.load(tmp_path)) == "<Study: 2 replications, 1 cell, 2 estimators, 0 failed>"
    NORMAL.study(out=tmp_path, resume=True, **DESIGN)
    assert asked == [(0.6, [1, 2, 3, 4, 5]), (0.2, [3, 4, 5]), (0.2, [3, 4, 5])]
    grown = jc.load(tmp_path)
    pd.testing.assert_frame_equal(grown.estimates, study.estimates)
    pd.testing.assert_frame_equal(grown.statistics, study.statistics)
    cell = {"copula.rho": 0.6}
    pd.testing.assert_frame_equal(grown.panel(5, **cell), study.panel(5, **cell))
    assert len(pd.read_csv(tmp_path / "statistics.csv")) == len(study.statistics)
    with pytest.raises(jc.InputError, match=r"only grow. Replication 5 \(copula.rho = 0.6"):
        NORMAL.study(resume=True, **first)
    with pytest.raises(jc.InputError, match="study.grid.days was None"):
        NORMAL.study(
            out=tmp_path, resume=True, **DESIGN | {"grid": DESIGN["grid"] | {"days": [99]}}
        )
    assert not (tmp_path / "unfinished").exists()


def test_a_finished_study_gains_an_estimator_and_keeps_its_series(study, tmp_path, monkeypatch):
    design = DESIGN | {"out": tmp_path, "resume": True}
    NORMAL.study(**design | {"estimators": {"t": T}})
    asked = []
    run_batch = engine.run_batch

    def noting(design, numbers):
        asked.extend(design.estimators)
        return run_batch(design, numbers)

    monkeypatch.setattr(engine, "run_batch", noting)
    grown = NORMAL.study(**design)
    assert asked == ["normal"] * 2
    pd.testing.assert_frame_equal(grown.estimates, study.estimates)
    pd.testing.assert_frame_equal(grown.statistics, study.statistics)
    with pytest.raises(jc.InputError, match="study.estimators.normal was"):
        NORMAL.study(**design | {"estimators": {"t": T}})
    with pytest.raises(jc.InputError, match="series have other names"):
        NORMAL.study(**design | {"replications": 6, "series": list("ABC")})


def test_an_estimator_that_unfinished_work_gained_cannot_change(tmp_path, monkeypatch):
    def stopped(design, numbers):
        raise KeyboardInterrupt

    monkeypatch.setattr(engine, "run_batch", stopped)
    design = DESIGN | {"out": tmp_path, "resume": True}
    for estimators in ({"t": T}, {"t": T, "other": NORMAL}):
        with pytest.raises(KeyboardInterrupt):
            NORMAL.study(**design | {"estimators": estimators})
    with pytest.raises(jc.InputError, match="estimators.other.copula.family was 'gaussian'"):
        NORMAL.study(**design | {"estimators": {"t": T, "other": T}})


def test_cells_of_one_shape_share_their_compilations(study, caplog):
    with jax.log_compiles():
        NORMAL.study(**DESIGN | {"grid": {"copula.rho": [0.1, 0.4]}})
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_a_statistic_has_the_truth_of_a_parameter_whose_labels_agree():
    design = SMALL | {"statistics": {"copula.rho": lambda fit: first_pair(fit)["rho"]}}
    same, differing = (
        NORMAL.study(5, parameters={"copula.rho": rho}, **design).statistics["truth"]
        for rho in (0.3, [0.3, 0.4, 0.5])
    )
    assert (same == 0.3).all() and differing.isna().all()


def test_only_the_estimator_that_failed_is_tried_again(tmp_path):
    fitted = []

    def fussy(fit):
        fitted.append(fit.model.copula.family)
        return np.nan if len(fitted) == 1 else 1

    design = DESIGN | {"grid": None, "statistics": {"fussy": fussy}, "accuracy": False}
    study = NORMAL.study(out=tmp_path, **design | {"replications": 2})
    assert study.failures.to_numpy().tolist() == [
        ["t", 1, "The statistic 'fussy' gave nan, not a finite number."]
    ]
    assert study.warnings[0].startswith("Replication 1 (estimator = t) failed")
    assert study.differences()["replications"].tolist() == [1] * 3
    study = NORMAL.study(out=tmp_path, resume=True, **design | {"replications": 3})
    assert fitted[4:] == ["t", "t", "gaussian"] and study.failures.empty
    assert not any("failed" in one for one in study.warnings)


def test_the_report_and_plots(study):
    page = study.report()
    assert "Paired differences from t" in page and "5 replications, 2 cells" in page
    axes = jc.plots.across_grid(study, "rmse").axes[0]
    rows = study.summary(by_label=False).query("estimator == 't' and parameter == 'copula.rho'")
    np.testing.assert_allclose(axes.containers[0][0].get_ydata().astype(float), rows["rmse"][::-1])
    with pytest.raises(jc.InputError, match="one copula.rho. Choose it with Study.select"):
        jc.plots.recovery(study)
    assert r"rmse\_se" in study.summary().to_latex(escape=True)
    assert "normal" in study._repr_html_()


def test_the_manuals_file_and_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/designs.md").read_text(), re.S)[1]
    (tmp_path / "study.toml").write_text(text)
    (tmp_path / "my_statistics.py").write_text("def aic(fit):\n    return fit.criteria()['aic']\n")
    settings = config.gather(
        tmp_path / "study.toml", [("study.estimators.right.copula.fixed.nu", 5)]
    )
    given = designs.keywords(jc.Model(settings.margins, settings.copula), settings.study)
    assert given["grid"] == {"days": [500, 2000], "copula.nu": [4, 12]}
    assert [(model.copula, own) for model, own in given["estimators"].values()] == [
        (jc.copulas.Dcc(dynamics="dcc", fixed={"nu": 5}), {}),
        (jc.copulas.Dcc(dynamics="dcc", family="gaussian"), {}),
        (jc.copulas.GasFactor(family="t"), {"method": "variational"}),
    ]
    changes = {
        "data.kind": "uniforms",
        "copula.dynamics": "constant",
        "simulate.series": 3,
        "inference": SMALL["inference"],
        "study.replications": 2,
        "study.grid.days": [200],
        "study.estimators.factor": {},
    }
    actions.study(
        config.gather(tmp_path / "study.toml", changes.items()),
        tmp_path / "out",
        False,
        False,
        False,
        None,
    )
    rows = pd.read_csv("out/statistics.csv").query("statistic == 'aic'")
    assert list(rows)[:3] == ["days", "copula.nu", "estimator"] and len(rows) == 2 * 3 * 2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"grid": {"nu": [4]}}, "cannot vary 'nu'"),
        ({"grid": {"copula.nu": [4]}}, "With copula.nu = 4: This model has no parameter"),
        ({"grid": {"days": [200, 3]}}, "With days = 3: Too few observations"),
        ({"grid": {"days": 200}}, "days needs a list"),
        ({"grid": {"days": [200, 200]}}, "distinct"),
        ({"grid": {"series": [2, 3]}, "series": list("ABC")}, "no list of names"),
        ({"grid": {"sd": [1]}, "truth": one_factor}, "the name of a column"),
        ({"estimators": {"x": T.copula}}, "'x' needs a name, and must be a Model"),
        ({"estimators": {"x": (T, {"method": "gibbs"})}}, "With estimator = x: inference.method"),
        ({"statistics": {"x": 3}}, r"statistics\['x'\] must be a function"),
        ({"statistics": {"x": lambda fit: 1 / 0}}, "statistic 'x' failed. ZeroDivisionError"),
        ({"truth": lambda key, days, series: np.ones(3)}, r"shape \(3,\), not \(200, 3\)"),
        ({"truth": one_factor, "accuracy": True}, "no forecast to measure"),
        ({"parameters": "priors"}, 'a dict or "prior"'),
    ],
)
def test_a_bad_design_is_refused(settings, words):
    with pytest.raises(jc.InputError, match=words):
        NORMAL.study(1, **SMALL | settings)


def test_a_panel_needs_a_cell_that_the_study_has(study):
    for cell, words in [({}, "Name the cell"), ({"copula.rho": 0.3}, "only"), ({"rho": 1}, "vary")]:
        with pytest.raises(jc.InputError, match=words):
            study.panel(1, **cell)
    with pytest.raises(jc.InputError, match="has 5 replications"):
        study.panel(6, **{"copula.rho": 0.2})


@pytest.mark.long
def test_a_cluster_takes_a_whole_design_with_its_lambdas(study):
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    design = DESIGN | {"statistics": {"corner_p": lambda fit: fit.returns.iloc[0, 0]}, "batch": 3}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        spread = NORMAL.study(scheduler=client, **design)
    pd.testing.assert_frame_equal(spread.estimates, study.estimates)
    expected = study.statistics.query("statistic != 'first.rho'").reset_index(drop=True)
    pd.testing.assert_frame_equal(spread.statistics, expected)
