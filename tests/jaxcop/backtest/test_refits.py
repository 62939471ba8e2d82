"""A backtest's refit, with its empty rows in front, is a plain fit of its window."""

import numpy as np
import pytest

import jaxcop as jc
from jaxcop import copulas, margins
from jaxcop.backtest.plan import Plan
from jaxcop.core.schema import Backtesting, Inference
from jaxcop.fitting.pipeline import fit_models

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
NAMES = list("ABCDE")
NORMAL = margins.Garch(ar=0, dist="normal")
CHAINS = {"chains": 2, "warmup": 200, "draws": 400, "kept": 4}
SWEEPS = CHAINS | {"draws": 3000}
OPTIMUM = {"method": "mle", "kept": 4}
GRAPH = {"factors": ["A", "B", "C"], "family": "gaussian", "iterations": 100}


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def refitted(plan, end, first):
    return fit_models([plan.request(end, first)])[0]


def shuffled_at_first(margin):
    """800 days for this margin, with each series shuffled over the first 400."""
    truth = jc.Model(NORMAL, copulas.Dcc(dynamics="dcc"))
    given = {"copula.a": 0.05, "copula.b": 0.9, "copula.nu": 5}
    if margin.model == "sv":  # its chains settle only where the volatility plainly moves
        truth = jc.Model(margin, truth.copula)
        given |= {"margins.persistence": 0.93, "margins.sigma2": 0.15}
    returns = truth.simulate(800, NAMES, given, seed=1).returns
    returns.iloc[:400] = np.random.default_rng(0).permuted(returns.iloc[:400], axis=0)
    return returns


@pytest.mark.parametrize(
    ("margin", "copula", "settings"),
    [
        (NORMAL, copulas.Dcc(family="gaussian"), OPTIMUM),
        long(margins.Gjr(ar=0), copulas.Dcc(dynamics="adcc"), OPTIMUM),
        long(margins.Egarch(ar=0), copulas.Max(), {"kept": 4}),
        long(NORMAL, copulas.Mixture(), {"kept": 4}),
        long(NORMAL, copulas.Graphical(**GRAPH), CHAINS),
        long(NORMAL, copulas.GasFactor(), CHAINS),
        long(NORMAL, copulas.StaticFactor(family="gaussian"), CHAINS),
        long(NORMAL, copulas.StochasticFactor(family="gaussian"), SWEEPS),
        long(NORMAL, copulas.Equicorrelation(family="gaussian"), SWEEPS),
        long(margins.StochasticVolatility(), copulas.StaticFactor(family="gaussian"), SWEEPS),
    ],
    ids=lambda value: getattr(value, "model", ""),
)
def test_a_refit_agrees_with_a_plain_fit(margin, copula, settings):
    """The first window is all but independent, so a fit that kept anything of it would differ."""
    returns = shuffled_at_first(margin)
    model = jc.Model(margin, copula)
    rolling = Backtesting(window=400)
    plan = Plan(model, returns, None, rolling, None, Inference(**settings), 400, longest=440)

    refit = refitted(plan, 800, refitted(plan, 400, None)).estimates
    plain = model.fit(returns.iloc[400:], progress=False, **settings).summary()

    rows = ["parameter", "label"]
    assert refit[rows].equals(plain[rows])
    gap = (refit["estimate"] - plain["estimate"]).abs()
    assert (gap <= 0.5 * plain["sd"].fillna(0) + 1e-3).all(), (gap / plain["sd"]).nlargest(3)


@pytest.mark.long
def test_refits_of_the_max_copula_choose_among_its_optima(shared_data):
    """Started from the first window's estimate, these refits end at alpha = 1."""
    returns = jc.read_panel(shared_data / "c_ge_pfe_1995_2012.csv", quiet=True)
    model = jc.Model(margins.Garch(dist="empirical"), copulas.Max())
    plan = Plan(model, returns, None, Backtesting(window=1000), None, Inference(), 1000, 1000)
    first = refitted(plan, 1000, None)
    for end in (1500, 2250, 3000):
        refit = refitted(plan, end, first).estimates["estimate"]
        plain = model.fit(returns.iloc[end - 1000 : end], progress=False).summary()["estimate"]
        np.testing.assert_allclose(refit, plain)
        assert refit.iloc[-4] > 1.5  # alpha


@pytest.mark.long
def test_a_filter_that_breaks_down_beside_its_estimate_is_named():
    """EGARCH on returns with no volatility clusters, as in a quiet first window."""
    returns = shuffled_at_first(NORMAL).iloc[:400]
    fit = jc.Model(margins.Egarch(ar=0), copulas.Max()).fit(returns, progress=False, kept=4)
    assert any("breaks down next to its estimate" in warning for warning in fit.warnings)
