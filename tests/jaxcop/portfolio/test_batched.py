"""The batched solver, beside HiGHS and Clarabel, and its place in backtests and replays."""

from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxcop as jc
from jaxcop.core.schema import Portfolio
from jaxcop.portfolio import active_set, batched, solvers
from jaxcop.portfolio.batched import Constraints
from jaxcop.portfolio.limits import Limits
from jaxcop.risk.days import Forecast
from jaxcop.risk.measures import var_and_cvar
from jaxcop_kernels.numerics import backend

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
NAMES = np.array(list("ABCDEFGH"))
GROUPS = dict(zip(NAMES.tolist(), "xxxyyyzz", strict=True))
LEVEL = 0.07  # of 250 scenarios, so that the tail splits one
MOST_ROWS = 7
LIMITS = st.fixed_dictionaries(
    {
        "long_only": st.booleans(),
        "max_weight": st.sampled_from([None, 0.25, 0.4, {"A": 0.0, "B": 0.1}]),
        "min_weight": st.sampled_from([None, 0.0, 0.02, {"C": 0.2}]),
        "max_group": st.sampled_from([None, 0.45, {"x": 0.3}]),
        "min_group": st.sampled_from([None, 0.1, {"x": 0.3}]),
        "target_mean": st.sampled_from([None, 5e-4, 1e-3]),
    }
)
DAYS = st.tuples(
    st.integers(0, 1000),
    st.sampled_from(["plain", "copy", "riskless", "two factors"]),
    st.sets(st.sampled_from("DFH"), max_size=2),
    LIMITS,
)


def table(seed, flaw="plain"):
    random = np.random.default_rng(seed)
    common = random.standard_t(4, (250, 2)) @ random.uniform(0, 1, (2, 8))
    own = random.standard_t(4, (250, 8)) * (flaw != "two factors")
    returns = (common + own) * random.uniform(0.003, 0.03, 8) + np.linspace(0, 2e-3, 8)
    if flaw == "copy":
        returns[:, 4] = returns[:, 2]
    if flaw == "riskless":
        returns[:, 6] = 0
    return returns


def posed(seed, flaw, closed, limits, penalty=0.0):
    """The returns of all the series, the open ones' columns, and both solvers' limits."""
    returns, columns = table(seed, flaw), np.flatnonzero(~np.isin(NAMES, list(closed)))
    spec, means = Portfolio(**limits), returns.mean(0)[columns]
    rest = NAMES[columns].tolist(), means, GROUPS, None
    try:
        hosts = Limits(spec, *rest, penalty)
    except jc.InputError:
        assume(False)
    plain = Limits(spec.replace(target_mean=None), *rest)
    ours = Constraints.of(plain, columns, len(NAMES), means, spec.target_mean)
    return returns, columns, hosts, ours.padded(MOST_ROWS)


def solved(tables, limits, **cvar):
    with jax.enable_x64(True), backend.using("accelerator"):
        return batched.solved(tables, limits, **cvar)


def held(optimum, columns, limits):
    assert optimum is not None and not np.delete(optimum, columns).any()
    assert limits.missed_by(optimum[columns]) < 1e-9
    return optimum[columns]


@settings(max_examples=150)
@given(DAYS)
def test_the_least_variance_is_clarabels(day):
    returns, columns, limits, constraints = posed(*day)
    covariance = np.cov(returns.T)
    ours = held(solved([covariance], [constraints])[0], columns, limits)
    own = covariance[np.ix_(columns, columns)]
    with mock.patch.object(active_set, "least_variance", return_value=None):
        theirs, exact = solvers.least_variance(own, limits)
    assume(exact)
    slack = 1e-9 * np.diag(own).mean()
    assert ours @ own @ ours == pytest.approx(theirs @ own @ theirs, rel=1e-7, abs=slack)


@pytest.mark.parametrize("penalty", [0.0, 0.002])
@settings(max_examples=150)
@given(DAYS)
def test_the_least_cvar_is_that_of_highs(penalty, day):
    returns, columns, limits, constraints = posed(*day, penalty)
    ours = held(solved([returns], [constraints], level=LEVEL, penalty=penalty)[0], columns, limits)
    own = returns[:, columns]
    theirs = solvers.least_cvar(own, LEVEL * len(own), limits, np.ones(len(columns)))
    risks = [var_and_cvar(-own @ w, LEVEL)[1] + penalty * np.abs(w).sum() for w in (ours, theirs)]
    assert risks[0] == pytest.approx(risks[1], rel=1e-7, abs=1e-10)
    if day[1] == "plain":  # the optimum is unique
        np.testing.assert_array_equal(limits.swept(ours) == 0, limits.swept(theirs) == 0)


@given(st.integers(0, 1000))
def test_the_least_variance_is_as_sparse_as_an_active_sets(seed):
    returns, _, limits, constraints = posed(seed, "plain", (), {})
    covariance = np.cov(returns.T)
    ours = limits.swept(solved([covariance], [constraints])[0])
    theirs = active_set.least_variance(covariance, limits)
    np.testing.assert_array_equal(ours == 0, theirs == 0)
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.parametrize("cvar", [{}, {"level": LEVEL, "penalty": 0.0}], ids=["variance", "cvar"])
def test_a_day_with_no_optimum_is_not_certified_and_spoils_no_other(cvar):
    returns, _, _, constraints = posed(0, "plain", (), {"target_mean": 1e-4})
    good = returns if cvar else np.cov(returns.T)
    too_high = constraints._replace(ends=np.r_[returns.mean(0).max() * 1.0001, -np.ones(6)])
    optima = solved([good, good * np.nan, good], [too_high, constraints, constraints], **cvar)
    assert optima[0] is None and optima[1] is None
    np.testing.assert_allclose(optima[2], solved([good], [constraints], **cvar)[0], atol=1e-9)


START = 300
DAYS_AHEAD = 24
PRESET = jc.Model.preset("portfolio")


@pytest.fixture(scope="module")
def returns():
    """With a holiday and a delisting."""
    panel = PRESET.simulate(START + DAYS_AHEAD, NAMES[:5].tolist(), seed=1).returns
    panel.iloc[START + 2, 0] = panel.iloc[START + 5 :, 3] = np.nan
    return panel


def counting(monkeypatch):
    """The host's solves, each of which starts from the least variance."""
    spy = mock.Mock(wraps=solvers.least_variance)
    monkeypatch.setattr(solvers, "least_variance", spy)
    return spy


def backtests(returns, monkeypatch, portfolios, replay):
    """Under both forms, and how many days the accelerator's left to the host."""
    chosen = {"start": START, "draws": 500, "portfolio": portfolios, "progress": False}
    results = []
    for form in backend.FORMS:
        host = counting(monkeypatch)
        with backend.using(form):
            results.append(PRESET.backtest(returns, limits={"replay": replay}, **chosen))
    for one in portfolios:
        theirs, ours = (result[one["name"]] for result in results)
        pd.testing.assert_frame_equal(ours.weights, theirs.weights, atol=1e-4)
        pd.testing.assert_frame_equal(ours.weights == 0, theirs.weights == 0)
        pd.testing.assert_frame_equal(ours.forecasts, theirs.forecasts, rtol=1e-3, atol=1e-6)
        pd.testing.assert_frame_equal(ours.failures, theirs.failures)
    return results[1], host.call_count


def test_an_accelerators_backtest_needs_no_solver_or_scenario_on_the_host(monkeypatch):
    returns = PRESET.simulate(START + DAYS_AHEAD, NAMES[:5].tolist(), seed=1).returns
    returns.iloc[START - 1 :, 3] = np.nan  # so it is never bought, and never frozen
    fetch = Forecast.scenarios.fget

    def guarded(forecast):
        assert forecast.table is None or not backend.accelerated()
        return fetch(forecast)

    monkeypatch.setattr(Forecast, "scenarios", property(guarded))
    portfolios = [
        {"name": "cvar", "portfolio": "min-cvar", "max_weight": 0.5},
        {"name": "variance", "portfolio": "min-variance", "long_only": False, "max_weight": 0.4},
    ]
    result, on_the_host = backtests(returns, monkeypatch, portfolios, replay=20)
    assert result.failures.empty and on_the_host == 0


def test_the_host_takes_the_days_that_a_batch_cannot(returns, monkeypatch):
    """Frozen holdings, caps that conflict once a series is delisted, a target out of reach, and a
    trading cost.
    """
    portfolios = [
        {"name": "costly", "portfolio": "min-variance", "turnover_cost": 1e-3},
        {"name": "capped", "portfolio": "min-variance", "max_weight": 0.22},
        {"name": "frozen", "portfolio": "min-cvar", "min_weight": 0.05},
        {"name": "greedy", "portfolio": "min-variance", "target_mean": 0.05},
    ]
    result, on_the_host = backtests(returns, monkeypatch, portfolios[:3], replay=0)
    assert "fully invested" in result["capped"].failures["error"].iloc[0]
    assert on_the_host >= DAYS_AHEAD
    with backend.using("accelerator"), pytest.raises(jc.InputError, match="out of reach"):
        PRESET.backtest(returns, start=START, portfolio=portfolios[3:], progress=False)


def test_an_optimums_replay_is_the_same_in_a_batch(returns, monkeypatch):
    fit = PRESET.fit(returns[:START], progress=False)
    limits = {"groups": dict(zip("ABCDE", "xxyyy", strict=True)), "max_group": 0.55, "replay": 30}
    figures = []
    for form in backend.FORMS:
        host = counting(monkeypatch)
        with backend.using(form):
            figures.append(jc.portfolio.min_variance(fit.forecast(draws=500), **limits).attrs)
    assert host.call_count == 1  # today's
    for name in ("variance", "risk_ratio", "replayed"):
        assert figures[1][name] == pytest.approx(figures[0][name], rel=1e-6)
