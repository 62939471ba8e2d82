import numpy as np
import pandas as pd
import pyarrow
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc
from jaxcop.risk.measures import var_and_cvar
from jaxcop.risk.weights import as_weights


def test_ten_equally_likely_losses():
    assert var_and_cvar(np.arange(1.0, 11), 0.15) == (9, pytest.approx(29 / 3))


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=60), st.floats(0.01, 0.5))
def test_cvar_is_the_minimum_of_rockafellar_and_uryasev_s_function(losses, level):
    losses = np.array(losses)
    var, cvar = var_and_cvar(losses, level)
    assert cvar == pytest.approx(
        min(x + np.maximum(losses - x, 0).mean() / level for x in losses), abs=1e-8
    )
    assert (losses > var).mean() <= level + 1e-9 and (losses >= var).mean() > level


def test_risk_is_that_of_the_compounded_portfolio(fit):
    scenarios = fit.forecast(horizon=3, draws=4000)
    weights = {"A": 0.7, "=A1": 0.3}
    losses = -(np.exp(scenarios.paths).prod(1) - 1)[:, [0, 4]] @ [0.7, 0.3]
    row = scenarios.risk(weights, 0.05).iloc[0]
    assert row["cvar"] == pytest.approx(np.sort(losses)[-200:].mean())
    assert (row["horizon"], row["sd"]) == (3, pytest.approx(losses.std()))
    assert row["target"] == fit.returns.index[-1] + pd.offsets.BDay(3)
    for name in ("var", "cvar", "sd"):
        # 500 days leave today's volatilities uncertain by some 15% either way.
        assert 0.6 < row[f"{name}_lower"] / row[name] < 0.93
        assert 1.07 < row[f"{name}_upper"] / row[name] < 1.5
    logs = scenarios.risk(weights, 0.05, kind="log", intervals=False)
    assert logs["sd"].item() == pytest.approx(
        (scenarios.paths.sum(1)[:, [0, 4]] @ [0.7, 0.3]).std()
    )


def test_the_stated_simulation_error_is_the_spread_across_seeds(fit):
    rows = pd.concat(
        fit.forecast(draws=4000, seed=seed).risk(levels=0.05, intervals=False, replay=0)
        for seed in range(30)
    )
    assert rows["var"].std() == pytest.approx(rows["var_mcse"].mean(), rel=0.35)


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
def test_no_long_only_loss_exceeds_everything(fit, simulated):
    wild = jc.read_panel(150 * simulated[0].iloc[500:], kind="log-returns", percent=False)
    scenarios = fit.update(wild).forecast(horizon=12, draws=2000)
    assert 0.9 < scenarios.risk(levels=0.01, intervals=False)["cvar"].item() <= 1


def test_one_scenario_keeps_its_axes(fit):
    scenarios = fit.forecast(draws=1)
    assert scenarios.paths.shape == (1, 1, 6)
    with pytest.warns(jc.JaxcopWarning, match="too few"):
        assert len(scenarios.risk()) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": {"Q": 1}}, "'Q', which is not an asset"),
        ({"weights": [0.5, 0.5]}, "There are 6 assets"),
        ({"weights": {"A": np.nan}}, "weight of A"),
        ({"levels": 0.95}, "tail probability"),
        ({"kind": "gross"}, "kind must be"),
    ],
)
def test_bad_requests(fit, arguments, message):
    with pytest.raises(jc.InputError, match=message):
        fit.forecast(draws=2000).risk(**arguments)
    with pytest.raises(jc.InputError, match="horizon must be a whole number"):
        fit.forecast(horizon=0)


def test_weights_in_any_frame():
    assets = ["101", "102", "103"]
    weights = {103: 0.7, 101: 0.3}
    for form in (
        weights,
        pd.Series(weights).to_frame("w"),
        pd.DataFrame([weights]),
        pd.Series([0.35, 0.3, 0.35], [103, 101, 103]),
        pd.DataFrame({"w": [0.3, 0, 0.7]}),
        pyarrow.table({"w": [0.3, 0, 0.7]}),
        pyarrow.table({"name": [103, 101], "w": [0.7, 0.3]}),
        pyarrow.table({"w": [0.7, 0.3], "name": ["103", "101"]}),
        np.array([[0.3], [0], [0.7]]),
    ):
        assert as_weights(form, assets).tolist() == [0.3, 0, 0.7]
    assert as_weights(pd.Series([0.3, 0.7]), ["1", "0"]).tolist() == [0.7, 0.3]
    for form, words in (
        (pd.DataFrame(np.eye(3)), "table of 3 columns"),
        ({101: np.float64("nan")}, "The weight of 101 is nan,"),
    ):
        with pytest.raises(jc.InputError, match=words):
            as_weights(form, assets)


def test_polars_weights():
    polars = pytest.importorskip("polars")
    for form in (polars.DataFrame({"w": [0.3, 0.7]}), polars.Series([0.3, 0.7])):
        assert as_weights(form, ["1", "0"]).tolist() == [0.3, 0.7]


def test_an_empty_portfolio_has_no_contributions(fit):
    with pytest.warns(jc.JaxcopWarning, match="sum to 0"):
        assert (fit.forecast(draws=2000).contributions({"A": 0}) == 0).all(axis=None)
