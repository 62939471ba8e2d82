"""Basel's zones, against the Committee's table and SciPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcop.risk import traffic_light


def test_the_committees_table():
    """Table 2 of the supervisory framework for backtesting (January 1996)."""
    rows = traffic_light.zones(np.arange(12), np.full(12, 250), 0.01)
    percent = [8.11, 28.58, 54.32, 75.81, 89.22, 95.88, 98.63, 99.60, 99.89, 99.97, 99.99]
    assert (100 * rows["cumulative_probability"][:11]).round(2).tolist() == percent
    assert rows["zone"].tolist() == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 2
    assert rows["plus_factor"].tolist() == [0] * 5 + [0.4, 0.5, 0.65, 0.75, 0.85, 1, 1]
    assert rows[["yellow_from", "red_from"]].drop_duplicates().to_numpy().tolist() == [[5, 10]]


@given(st.integers(1, 600), st.sampled_from([0.001, 0.01, 0.025, 0.3]))
def test_any_size_and_level_against_scipy(size, level):
    counts = np.arange(size + 1)
    rows = traffic_light.zones(counts, np.full(size + 1, size), level)
    chances = stats.binom.cdf(counts, size, level)
    np.testing.assert_allclose(rows["cumulative_probability"], chances, 1e-9, 1e-200)
    zones = np.select(
        [counts == 0, chances < 0.95, chances < 0.9999], ["green"] * 2 + ["yellow"], "red"
    )
    assert rows["zone"].tolist() == zones.tolist()
    assert rows["plus_factor"].notna().all() == ((size, level) == (250, 0.01))


@pytest.mark.parametrize("horizon", [1, 10])
def test_a_violation_counts_for_250_forecasts(horizon):
    realized = np.zeros(300)
    realized[20:30] = -2
    realized[40] = -1  # a loss equal to the VaR is no violation
    days = pd.bdate_range("2020-01-01", periods=300, tz="Asia/Tokyo")
    forecasts = pd.DataFrame({"target": days, "level": 0.01, "var": 1.0, "realized": realized})
    rows = traffic_light.path(forecasts, 250, horizon)
    assert rows["target"].tolist() == days.tolist()
    assert rows["violations"].tolist() == [
        (realized[max(day - 249, 0) : day + 1] < -1).sum() for day in range(300)
    ]
    assert rows["zone"][[0, 269, 270, 274, 275]].tolist() == [
        "green",
        "red",
        *["yellow"] * 2,
        "green",
    ]
    assert rows["plus_factor"].count() == (51 if horizon == 1 else 0)
