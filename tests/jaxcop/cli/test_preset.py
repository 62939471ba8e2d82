from pathlib import Path

import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.runs.config import gather

pytestmark = pytest.mark.usefixtures("unoptimised")
PRESET = jc.Model.preset("portfolio")


@pytest.mark.long
def test_from_prices_to_weights_risk_and_a_backtest(jaxcop, tmp_path):
    PRESET.simulate(330, 8, seed=1).returns.to_csv("returns.csv")
    reading = "returns.csv", "--set", "data.kind=log-returns", "--preset", "portfolio", "--quiet"
    assert jaxcop("fit", *reading, "--out", "run")[0] == 0
    fit = jc.load("run")
    assert fit.model == PRESET

    code, out, _ = jaxcop("forecast", "run")
    risk = pd.read_csv("run/risk.csv")
    assert code == 0 and "raw_var" in out and (risk["replayed"] == 250).all()
    assert list(risk["var"]) == pytest.approx(list(fit.forecast().risk()["var"]))
    assert jaxcop("forecast", "run", "--set", "portfolio.replay=0")[0] == 0
    assert list(pd.read_csv("run/risk.csv")["var"]) == pytest.approx(list(risk["raw_var"]))

    code, out, _ = jaxcop("optimize", "run", "--preset", "portfolio")
    best = jc.portfolio.min_variance(fit.forecast())
    assert code == 0 and f"risk of {best.attrs['risk_ratio']:.2f}." in " ".join(out.split())
    assert list(pd.read_csv("run/weights.csv")["weight"]) == pytest.approx(list(best))
    assert "flatters" not in jaxcop("forecast", "run", "--weights", "run/weights.csv")[2]
    expected = fit.forecast().risk(best)["cvar"]
    assert list(pd.read_csv("run/risk.csv")["cvar"]) == pytest.approx(list(expected))
    assert "times its forecast risk" in fit.report()

    assert jaxcop("backtest", *reading, "--set", "backtest.start=320", "--out", "past")[0] == 0
    assert jc.load("past").strategies == ["min-variance"]
    assert "raw_sd" in pd.read_csv("past/forecasts.csv")


def test_a_file_and_assignments_go_on_top(tmp_path):
    (tmp_path / "own.toml").write_text("[copula]\nhalf_life = 100\nfixed = { nu = 9 }\n")
    found = gather(tmp_path / "own.toml", [("portfolio.long_only", False)], "portfolio")
    assert found.copula == PRESET.copula.replace(
        half_life=100, fixed=PRESET.copula.fixed | {"nu": 9}
    )
    assert (found.portfolio.replay, found.portfolio.long_only) == (250, False)
    assert gather(None, [("copula.fixed", {})], "portfolio").copula.fixed == {}
    gaussian = gather(None, [("copula.family", "gaussian")], "portfolio").copula
    assert set(gaussian.fixed) == {"a", "b", "g"}


def test_another_model_takes_none_of_the_presets_settings():
    found = gather(None, [("margins.model", "gjr"), ("copula.dynamics", "dcc")], "portfolio")
    assert (found.margins, found.copula) == (jc.margins.Gjr(), jc.copulas.Dcc(dynamics="dcc"))


@pytest.mark.parametrize(
    ("given", "margins", "copula"),
    [
        ({}, PRESET.margins, PRESET.copula),
        ({"inference.seed": 1, "data.flip": "A"}, PRESET.margins, PRESET.copula),
        ({"margins.model": "gjr"}, jc.margins.Gjr(), PRESET.copula),
        ({"margins.ar": 0}, jc.margins.Garch(ar=0), PRESET.copula),
        ({"margins.half_life": 99}, PRESET.margins.replace(half_life=99), PRESET.copula),
        ({"copula.family": "t"}, jc.margins.Garch(), jc.copulas.GasFactor(family="t")),
        ({"copula.model": "dcc"}, jc.margins.Garch(), jc.copulas.Dcc()),
    ],
)
def test_settings_that_name_no_copula_get_the_presets(given, margins, copula):
    found = gather(None, given.items())
    assert (found.margins, found.copula) == (margins, copula)
    assert (found.portfolio.replay, found.backtest.portfolio) == (250, "equal")


def test_so_does_a_model_and_it_says_how_to_get_gas():
    gas = jc.copulas.GasFactor()
    assert jc.Model() == jc.Model(PRESET.margins, PRESET.copula)
    assert jc.Model(jc.margins.Gjr()).copula == jc.Model(None).copula == PRESET.copula
    assert jc.Model(copula=gas).margins == jc.margins.Garch()
    returns = jc.Model().simulate(120, 3).returns
    fit = jc.Model().fit(returns, progress=False)
    for call in (
        fit.loadings,
        lambda: fit.posterior,
        lambda: jc.Model().fit(returns, method="variational"),
        lambda: jc.Model().simulate(10, 3, {"copula.f_c": 1}),
        lambda: jc.Model().study(2, 100, 3, {"copula.f_c": 1}),
    ):
        with pytest.raises(jc.InputError, match="--copula gas"):
            call()


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 3000 + "]" * 3000, "a." * 3000 + "a = 1"], ids=["lists", "tables"]
)
def test_settings_that_nest_without_end_are_refused(text, tmp_path):
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(jc.InputError, match="deep.toml nests its values far too deeply"):
        gather(tmp_path / "deep.toml")


def test_an_unknown_preset_is_refused():
    with pytest.raises(jc.InputError, match="no preset 'portfolios'. Did you mean 'portfolio'"):
        jc.Model.preset("portfolios")


@pytest.mark.long
def test_the_tour_warns_of_nothing_and_ends_with_its_report(jaxcop, tmp_path):
    code, out, err = jaxcop("tour")
    assert (code, err) == (0, "")
    assert all(words in out for words in ("0 warnings", "CVaR", "shrinkage for min-variance"))
    assert "Largest R-hat 1.0" in out and out.count("Finance and industry") == 2
    assert jc.read_groups(tmp_path / "tour/sectors.csv")["XOM"] == "Energy"
    for name in ("correlation.png", "tails.png"):
        assert (tmp_path / "tour" / name).read_bytes().startswith(b"\x89PNG")
    assert "The fit gave no warning" in Path(out.split()[-1]).read_text(encoding="utf-8")
    (tmp_path / "tour/prices.csv").write_text("mine")
    assert jaxcop("tour")[0] == 2 and (tmp_path / "tour/prices.csv").read_text() == "mine"
