import warnings

import pytest

import jaxcop as jc

GROUPS = {"A": "x", "B": "x", "C": "x", "NA": "y", "=A1": "y", "<b>": "alone"}


@pytest.fixture(scope="session")
def model():
    return jc.Model(jc.margins.Garch(), jc.copulas.GasFactor(family="skew-t", groups=GROUPS))


@pytest.fixture(scope="session")
def simulated(model):
    """550 days, with a late listing and a holiday."""
    returns, truth = model.simulate(550, list(GROUPS), seed=1)
    returns.iloc[:40, 1] = returns.iloc[[200, 510], 3] = float("nan")
    return returns, truth


@pytest.fixture(scope="session")
def quick_fit():
    def fit(model, returns, **settings):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.JaxcopWarning)
            short = {"chains": 2, "warmup": 100, "draws": 100, "kept": 40, "progress": False}
            return model.fit(returns, **short | settings)

    return fit


@pytest.fixture(scope="session")
def fit(model, simulated, quick_fit):
    return quick_fit(model, simulated[0].iloc[:500])
