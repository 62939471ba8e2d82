import numpy as np
import pandas as pd
import pytest

import jaxcop as jc


@pytest.fixture
def file(tmp_path):
    def write(content, name="p.csv"):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def closes():
    """Two stocks' prices over 24 days."""
    steps = np.random.default_rng(0).normal(0, 0.015, (24, 2))
    days = pd.bdate_range("2023-01-03", periods=24, name="date")
    return pd.DataFrame([51, 128] * np.exp(steps.cumsum(0)), days, ["AAA", "BBB"]).round(2)


@pytest.fixture
def reads_as(closes):
    """Asserts that sources give the log returns of the first stocks, under these names."""

    def check(sources, names, **settings):
        found = jc.read_panel(sources, quiet=True, **settings)
        assert list(found.columns) == names
        assert list(found.index) == list(closes.index[1:])
        np.testing.assert_allclose(found, np.log(closes).diff().iloc[1:, : len(names)], atol=1e-12)

    return check
