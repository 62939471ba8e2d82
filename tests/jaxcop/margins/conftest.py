import numpy as np
import pytest

from jaxcop.core.schema import Inference
from jaxcop.inference.job import Job
from tests.models import estimator_of


@pytest.fixture(scope="session")
def estimate():
    def margins_alone(spec, returns, **inference):
        """The fit, the filtered sample, and the rows by label and parameter. Series are A, B..."""
        returns = np.asarray(returns).reshape(len(returns), -1)
        days, series = returns.shape
        job = Job(Inference(**inference))
        fitted, filtered, report, _ = estimator_of(spec).fit(
            returns, list("ABCDEF")[:series], job, np.zeros((days, 0, series))
        )
        names = report.table["parameter"].str.removeprefix("margins.")
        return (
            fitted,
            filtered,
            report.table.assign(parameter=names).set_index(["label", "parameter"]),
        )

    return margins_alone


@pytest.fixture(scope="session")
def garch_panel():
    """1,000 days of two GJR series with t shocks, in NumPy alone."""
    shocks = np.random.default_rng(3).standard_t(6, (1000, 2)) * np.sqrt(4 / 6)
    variance = np.full(2, 1e-4)
    for today in shocks:
        today *= np.sqrt(variance)
        variance = 4e-6 + (0.05 + 0.08 * (today < 0)) * today**2 + 0.87 * variance
    return 5e-4 + shocks
