"""Folders that a release wrote still open. The fixtures are never made again."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("unoptimised")

FIRST = ROOT / "tests/fixtures/format_1"
KINDS = ROOT / "tests/fixtures/format_1_kinds"
FITS = ("dcc", "joint", "graphical", "max", "sectors", "extra", "stochastic")


@pytest.mark.parametrize("path", [FIRST, *(KINDS / name for name in FITS)], ids=lambda at: at.name)
def test_a_fit_gives_its_stored_summary_and_risk(path):
    fit = jc.load(path)
    summary, risk = (pd.read_csv(path / f"{name}.csv") for name in ("summary", "risk"))
    np.testing.assert_allclose(fit.summary()["estimate"], summary["estimate"])
    np.testing.assert_allclose(fit.forecast().risk(intervals=False)["var"], risk["var"], rtol=0.06)


def test_a_stored_fit_takes_new_days():
    fit = jc.load(FIRST)
    assert len(fit.update(fit.simulate(3)).correlation()) == len(fit.returns) + 3


def test_a_backtest_gives_its_stored_tables():
    backtest = jc.load(KINDS / "backtest")
    for name, table, column in (
        ("forecasts", backtest.forecasts, "var"),
        ("weights", backtest.weights.stack().to_frame("weight"), "weight"),
        ("wealth", backtest.wealth(), "wealth"),
    ):
        np.testing.assert_allclose(
            table[column], pd.read_csv(KINDS / f"backtest/{name}.csv")[column]
        )


def test_a_study_gives_its_stored_summary():
    stored = pd.read_csv(KINDS / "study/summary.csv")
    np.testing.assert_allclose(jc.load(KINDS / "study").summary()["rmse"], stored["rmse"])
