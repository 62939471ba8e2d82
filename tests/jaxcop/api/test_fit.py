import re
import warnings

import arviz
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.inference import diagnostics, estimates, parameters
from jaxcop.report import fit_risk
from jaxcop.report.page import Page


def test_summary_and_posterior_carry_the_names(fit):
    summary = fit.summary()
    assert list(summary.columns) == [*estimates.COLUMNS, "fixed"]
    assert summary.query("parameter == 'copula.nu'")["label"].tolist() == ["alone", "x", "y"]
    assert summary.query("parameter == 'margins.omega'")["label"].tolist() == list(
        fit.returns.columns
    )
    theirs = arviz.summary(fit.posterior, var_names=["copula.f_c"], round_to="none")
    theirs["ess_tail"] = arviz.ess(
        fit.posterior, var_names=["copula.f_c"], method="tail", prob=(0.05, 0.95)
    )["copula.f_c"].to_numpy()
    ours = summary.query("parameter == 'copula.f_c'")
    np.testing.assert_allclose(
        ours[["estimate", "ess_bulk", "ess_tail", "r_hat"]],
        theirs[["mean", "ess_bulk", "ess_tail", "r_hat"]],
        rtol=0.02,
    )
    assert not jax.config.jax_enable_x64


def test_missing_cells_stay_missing(fit):
    pd.testing.assert_frame_equal(fit.uniforms.isna(), fit.returns.isna())
    pd.testing.assert_frame_equal(fit.volatility().isna(), fit.returns.isna())
    assert (fit.margin_checks().filter(like="_p").median() > 0.05).all()


def test_paths_have_dates_and_ordered_bands(fit):
    loadings = fit.loadings()
    pair = fit.correlation("A", "NA")
    tails = fit.tail_dependence("x", quantile=0.01)
    for path in (
        pair,
        fit.correlation(),
        fit.correlation("x", "y"),
        fit.kendall_tau("A", "B"),
        tails["lower_tail"],
    ):
        assert path.index.equals(fit.returns.index)
        assert ((path["lower"] < path["estimate"]) & (path["estimate"] < path["upper"])).all()
    np.testing.assert_allclose(
        pair["estimate"], loadings["estimate"]["A"] * loadings["estimate"]["NA"], atol=0.01
    )
    pairs = [fit.correlation(*names)["estimate"] for names in ("AB", "AC", "BC")]
    np.testing.assert_allclose(fit.correlation("x")["estimate"], np.mean(pairs, 0))
    table = fit.tail_dependence_by_group(quantile=0.01)
    assert list(table.index) == ["x", "y"]
    assert table.loc["x", ("upper_tail", "estimate")] == pytest.approx(
        tails["upper_tail", "estimate"].mean()
    )
    with pytest.raises(jc.InputError, match="Did you mean 'alone'"):
        fit.correlation("alon")
    with pytest.raises(jc.InputError, match="name one group"):
        fit.kendall_tau()


def test_updates_agree_at_once_day_by_day_and_after_loading(fit, simulated, tmp_path):
    new = simulated[0].iloc[500:]
    at_once = fit.update(new)
    daily = fit
    for day in range(len(new)):
        daily = daily.update(new.iloc[day])
    fit.update(new.iloc[:20]).save(tmp_path / "run")
    reloaded = jc.load(tmp_path / "run").update(simulated[0].iloc[490:, ::-1])
    expected = at_once.forecast(2, 400).paths
    for other in (daily, reloaded):
        np.testing.assert_allclose(other.forecast(2, 400).paths, expected, rtol=1e-9)
        pd.testing.assert_frame_equal(other.uniforms, at_once.uniforms, check_freq=False)
        pd.testing.assert_frame_equal(other.summary(), fit.summary())
    pd.testing.assert_frame_equal(
        at_once.correlation().iloc[:500], fit.correlation(), check_freq=False
    )
    pd.testing.assert_frame_equal(at_once.log_score().iloc[500:], fit.log_score(new))
    assert len(fit.returns) == 500


@pytest.mark.filterwarnings("ignore:Likely unadjusted splits")
def test_a_huge_loss_raises_the_next_day_s_var_only(fit, simulated):
    day = simulated[0].iloc[500:501]
    with pytest.warns(jc.JaxcopWarning, match="clipped"):
        crashed = fit.update(0 * day - 3.0)
    before, after = (each.forecast(draws=4000).risk(intervals=False) for each in (fit, crashed))
    assert (after["var"] > 5 * before["var"]).all()
    assert (before["target"] == day.index[0]).all() and (after["origin"] == day.index[0]).all()
    pd.testing.assert_frame_equal(
        crashed.volatility().iloc[-1:], fit.update(day).volatility().iloc[-1:]
    )


def test_updates_refuse_a_changed_sample_and_pass_over_no_news(fit, simulated):
    with pytest.raises(jc.InputError, match="no update can change"):
        fit.update(simulated[0].iloc[495:505] + 0.01)
    assert fit.update(simulated[0].iloc[495:500]) is fit
    with pytest.raises(jc.InputError, match="no new day"):
        fit.log_score(simulated[0].iloc[495:500])
    with pytest.raises(jc.InputError, match="need dates"):
        fit.update(np.zeros((1, 6)))


def test_forecast_margins_are_the_fitted_ones(fit, simulated):
    scenarios = fit.forecast(draws=40_000)
    at = fit.summary().query("label == 'A'").set_index("parameter")["estimate"]
    nu = at["margins.nu"]
    sigma = fit.update(simulated[0].iloc[500:501]).volatility()["A"].iloc[-1]
    law = stats.t(
        nu,
        at["margins.mu"] + at["margins.phi1"] * fit.returns["A"].iloc[-1],
        sigma * np.sqrt(1 - 2 / nu),
    )
    assert stats.kstest(scenarios.returns("log")["A"], law.cdf).pvalue > 0.001
    tau = fit.update(simulated[0].iloc[500:501]).kendall_tau("NA", "=A1")["estimate"].iloc[-1]
    assert stats.kendalltau(
        *scenarios.returns()[["NA", "=A1"]].T.to_numpy()
    ).statistic == pytest.approx(tau, abs=0.01)


def test_a_delisted_series_leaves_the_forecast(fit, simulated):
    ended = fit.update(simulated[0].iloc[500:].assign(C=np.nan))
    with pytest.warns(jc.JaxcopWarning, match="C had no value"):
        scenarios = ended.forecast(draws=2000)
    assert "C" not in scenarios.assets and scenarios.paths.shape == (2000, 1, 5)
    with pytest.raises(jc.InputError, match="delisted"):
        scenarios.risk({"A": 0.5, "C": 0.5})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.assign(B=0.0), "B is constant"),
        (
            lambda r: r.assign(C=r["C"].where(r.index < r.index[20])),
            r"Too few observations for C \(20\)",
        ),
        (
            lambda r: r.assign(A=r["A"].mask(r.index == r.index[4], np.inf)),
            r"Row 5 \(2000-01-07\), column A",
        ),
        (lambda r: r.astype(object).assign(A="x"), "column A holds x"),
        (lambda r: r.rename(columns={"A": "Z"}), "No group is given for Z"),
        (lambda r: r.rename(columns={"A": "B"}), "Two series are called 'B'"),
        (lambda r: pd.concat([r, r.iloc[:1]]), "2000-01-03 appears twice"),
        (lambda r: np.exp(r.cumsum()), "look like prices"),
        (lambda r: r[["A"]], "two series or more"),
        (lambda r: r.iloc[:5], "rank"),
    ],
)
def test_bad_panels_are_refused(model, simulated, change, message):
    with pytest.raises(jc.InputError, match=message):
        model.fit(change(simulated[0]))


def var_of(fit, name):
    return fit.forecast(draws=4000).risk({name: 1.0}, [0.01], intervals=False)["var"].item()


@pytest.fixture(scope="module")
def faulty(model, simulated, quick_fit):
    """A is halted at the end, B's late listing is filled back, C seldom trades, and NA jumps."""
    returns = simulated[0].iloc[:500].copy()
    returns.iloc[-30:, 0] = returns.iloc[:40, 1] = 0.0
    prices = returns["C"].cumsum().mask(np.random.default_rng(0).random(500) < 0.7)
    returns["C"] = prices.ffill().diff().fillna(0)
    returns.iloc[-3, 3] += np.log(35)
    frame = pl.from_pandas(returns.rename_axis("date").reset_index())
    return quick_fit(model, frame, warmup=20, draws=20)


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_days_without_a_trade_do_not_make_a_series_riskless(faulty, fit):
    assert faulty.returns.index.equals(fit.returns.index)
    assert "A" not in faulty.forecast(draws=4000).assets
    assert faulty.uniforms["A"].isna().sum() == 30 and (faulty.returns["A"].iloc[-30:] == 0).all()
    np.testing.assert_allclose(faulty.volatility()["B"], fit.volatility()["B"], rtol=1e-6)
    assert var_of(faulty, "C") == pytest.approx(var_of(fit, "C"), rel=0.3)
    assert all("Stale prices" in faulty.flagged[name][0] for name in "ABC")
    assert "NA on 2001-11-28 (price times 3" in faulty.flagged["NA"][0]
    assert "=A1" not in faulty.flagged


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_warnings_stay_through_saving_and_updating(faulty, simulated, tmp_path):
    new = simulated[0].iloc[500:510].copy()
    new.iloc[:3, 0] = 0.0
    new.iloc[4, 4] = -0.9
    faulty.save(tmp_path / "run")
    loaded = jc.load(tmp_path / "run")
    assert loaded.flagged == faulty.flagged
    later = loaded.update(new)
    assert [one for one in later.warnings if one in faulty.warnings] == faulty.warnings
    assert "=A1 on 2001-12-07" in later.flagged["=A1"][0] and len(later.flagged["A"]) == 2
    assert later.uniforms["A"].iloc[-10:].isna().tolist() == [True] * 3 + [False] * 7
    assert set(sum(later.flagged.values(), ())) <= set(later.warnings)
    page = Page("", "")
    fit_risk.trust(page, later)
    assert "=A1 on 2001-12-07" in page.html() and re.search(
        "in doubt</td><td>[^<]*=A1", page.html()
    )


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_an_optimiser_names_the_doubtful_series_that_it_holds(faulty, fit, simulated):
    def said(scenarios, **limits):
        return " ".join(jc.portfolio.min_variance(scenarios, **limits).attrs.get("warnings", ()))

    for scenarios in (faulty.forecast(draws=4000), faulty.stress(quantile=0.05, draws=4000)):
        words = said(scenarios, min_weight={"C": 0.1}, max_weight={"B": 0})
        assert "holds C, " in words and "Stale prices" in words and "holds B" not in words
    halted = fit.update(simulated[0].iloc[500:503].assign(A=np.nan)).forecast(draws=4000)
    assert "A has no price at the origin" in said(halted, min_weight={"A": 0.1})


def test_a_halt_is_found_however_the_updates_are_batched(fit, simulated):
    new = simulated[0].iloc[500:520].copy()
    new.iloc[:15, 0] = 0.0
    new.iloc[15, 0] = 0.04
    with pytest.warns(jc.JaxcopWarning, match="from 2001-12-07, the days without a trade in A"):
        at_once = fit.update(new)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxcopWarning)
        daily = fit
        for day in range(len(new)):
            daily = daily.update(new.iloc[day])
            if day == 9:
                assert "A" not in daily.forecast(draws=4000).assets
    pd.testing.assert_frame_equal(daily.uniforms, at_once.uniforms, check_freq=False)
    assert daily.warnings == at_once.warnings and daily.flagged == at_once.flagged
    # The move that ends the halt covers 16 days, so it counts as a quarter of its size.
    blanked = new.assign(A=np.r_[np.zeros(4), np.full(11, np.nan), 0.01, new["A"].iloc[16:]])
    plain = fit.update(blanked)
    pd.testing.assert_frame_equal(plain.uniforms, at_once.uniforms)
    scores = [one.history.filtered.log_density[515, 0] for one in (plain, at_once)]
    assert scores[0] - scores[1] == pytest.approx(np.log(4))


def test_updates_take_any_frame_and_go_by_name_and_date(fit, simulated):
    new = simulated[0].iloc[495:505]
    table = new.iloc[:, ::-1].rename_axis("date").reset_index()
    late = new.set_axis(new.index + pd.Timedelta(hours=16))
    expected = fit.log_score(new)
    for given in (table, pl.from_pandas(table), pa.Table.from_pandas(table), late):
        pd.testing.assert_frame_equal(fit.log_score(given), expected, check_freq=False)
    with pytest.warns(jc.JaxcopWarning, match="45 trading days between 2001-11-30 and 2002-02-04"):
        assert "leaves out 45" in fit.update(simulated[0].iloc[545:]).warnings[0]


def test_a_uniform_above_one_is_refused_with_its_place():
    uniforms = np.random.default_rng(0).random((50, 3))
    uniforms[6, 1] = 1.2
    with pytest.raises(jc.InputError, match=r"Row 7, column S2 holds 1.2"):
        jc.Model(margins=None).fit(uniforms)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (np.ones((4, 500)), "never moved"),
        (np.arange(4)[:, None] + np.zeros(500), "never moved"),
        (
            np.arange(4)[:, None] + 1e-3 * np.random.default_rng(0).normal(size=(4, 500)),
            "chains disagree",
        ),
    ],
)
def test_stuck_chains_warn_and_never_look_efficient(draws, message):
    table = estimates.from_draws(
        "copula", {"a": (parameters.Axis("group", ["x"]), draws[..., None])}, {}
    ).table
    assert table["ess_bulk"].item() < 10
    assert message in diagnostics.verdicts("copula", table, {}, {})[0]
