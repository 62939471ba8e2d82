import numpy as np
import pytest

import jaxcop as jc


@pytest.fixture(scope="module")
def approximate(model, simulated, quick_fit):
    return quick_fit(model, simulated[0].iloc[:500], method="variational", warmup=600)


@pytest.mark.long
def test_it_is_near_the_sampler(approximate, fit, simulated):
    rows = fit.summary().merge(approximate.summary(), on=["parameter", "label"])
    rows = rows[rows["approximate"]]
    assert (np.abs(rows["estimate_y"] - rows["estimate_x"]) < rows["sd_x"]).mean() >= 0.9
    assert 0.6 < np.median(rows["sd_y"] / rows["sd_x"]) < 1.2
    ours, exact = (
        one.log_score(simulated[0].iloc[500:])["copula"].mean() for one in (approximate, fit)
    )
    assert abs(ours - exact) < 0.05


@pytest.mark.long
def test_every_interval_is_labelled_and_stays_so_when_saved(approximate, tmp_path):
    approximate.save(tmp_path / "run")
    fit = jc.load(tmp_path / "run")
    rows = fit.summary()
    assert (rows["approximate"] == rows["parameter"].str.startswith("copula.")).all()
    assert rows["r_hat"].isna().all()  # independent draws would always pass
    assert "approximate" in (tmp_path / "run/summary.csv").read_text().splitlines()[0]
    assert "approximate" in repr(fit) and "approximate" in fit.posterior.attrs
    scenarios = fit.forecast(draws=2000)
    assert scenarios.risk()["approximate"].all()
    weights = jc.portfolio.weight_intervals(scenarios, "variance")
    for table in (fit.correlation(), fit.loadings(), fit.tail_dependence_by_group(), weights):
        assert "approximate" in repr(table) and table.attrs["approximate"]
    for figure in (jc.plots.correlation(fit), jc.plots.parameters(fit), jc.plots.weights(weights)):
        assert "approximate" in figure.get_supxlabel()
    assert "every interval and band is approximate" in fit.report()


def test_a_samplers_intervals_have_no_label(fit):
    assert not fit.approximate and "approximate" not in fit.summary()
    assert "approximate" not in repr(fit.correlation())


def test_other_copulas_refuse_it(simulated):
    with pytest.raises(jc.InputError, match="'variational' does not apply to the dcc copula"):
        jc.Model(copula=jc.copulas.Dcc()).fit(simulated[0], method="variational")
