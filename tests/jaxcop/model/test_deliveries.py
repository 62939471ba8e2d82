"""Late, corrected and repeated data end in the run that one right file would have given."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcop as jc
from jaxcop.api.model import as_fit
from jaxcop.core.schema import Inference
from jaxcop.data import panel
from jaxcop.data.settings import DataSettings
from jaxcop.fitting.pipeline import fit_model
from jaxcop.model import deliveries
from jaxcop.model.revisions import Filters
from tests.jaxcop.runs.test_formats import PATHS

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
FITTED, EAST, WEST = 300, ["A", "B"], ["C", "D"]


def _prices():
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(FITTED + 8, 5))
    moves = 0.007 * (normals[:, :4] + normals[:, 4:])
    moves[1:, :2] += 0.7 * moves[:-1, 2:]  # the east closes first
    days = pd.bdate_range("2020-01-01", periods=len(moves), name="date")
    prices = pd.DataFrame(100 * np.exp(moves.cumsum(0)), days, EAST + WEST).round(2)
    prices.iloc[[FITTED - 1, FITTED + 3], 3] = np.nan
    prices.iloc[FITTED + 2, 0] = prices.iloc[FITTED + 1, 0]
    return prices


PRICES = _prices()
NEW = PRICES[FITTED:]
RETURNS = np.log(PRICES / PRICES.ffill().shift())[1:]


def fitted(prices):
    """As `jaxcop fit` makes it."""
    reading = panel.read([prices], DataSettings())
    return as_fit(fit_model(jc.Model(), reading.returns, Inference(), False, None, reading.source))


@pytest.fixture(scope="module")
def run():
    return fitted(PRICES[:FITTED])


@pytest.fixture(scope="module")
def right(run):
    return run.update(RETURNS)


def priced(fit, *files, revise=False):
    """The fit after each table of prices in turn."""
    for file in files:
        reading = deliveries.read(fit, [file], DataSettings(), revise)
        fit = deliveries.take(fit, reading, None, revise).fit
    return fit


def assert_same(fit, other, rtol=1e-9):
    pd.testing.assert_frame_equal(
        fit.returns, other.returns, check_freq=False, check_index_type=False, rtol=0, atol=1e-14
    )
    assert (fit.returns == 0).equals(other.returns == 0)
    ours, theirs = (
        Filters(one.margins, one.copula).to_arrays()
        | one.history.filtered._asdict()
        | {"copula_scores": one.history.copula_scores}
        for one in (fit, other)
    )
    assert ours.keys() == theirs.keys()
    for name, values in ours.items():
        np.testing.assert_allclose(values, theirs[name], rtol, 1e-11, err_msg=name)
    assert (fit.warnings, fit.flagged) == (other.warnings, other.flagged)
    last = (one.info["source"].get("last_prices", {}) for one in (fit, other))
    assert next(last) == pytest.approx(next(last), rel=1e-12)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    files=st.lists(st.integers(0, 4), min_size=16, max_size=16),
    order=st.lists(st.integers(0, 4), max_size=2).flatmap(
        lambda repeats: st.permutations([*range(5), *repeats])
    ),
    as_prices=st.booleans(),
)
def test_any_order_and_split_gives_the_same_run(run, right, files, order, as_prices):
    """Each market's day goes to one of five files, of which some come twice."""
    file_of = np.repeat(np.reshape(files, (8, 2)), 2, axis=1)
    table = NEW if as_prices else RETURNS[-8:]
    fit = run
    for number in order:
        part = table.where(file_of == number).dropna(how="all").dropna(how="all", axis=1)
        if not part.empty:
            fit = priced(fit, part) if as_prices else fit.update(part)
    assert_same(fit, right)
    assert fit.info["source"]["last_prices"] == pytest.approx(NEW.iloc[-1].to_dict(), rel=1e-12)


def test_the_run_allows_for_closing_times(run):
    assert run.history.timing.looks_back


@pytest.mark.long_when("format_1", "equicorrelation", "mixed", "stochastic", "targeted")
@pytest.mark.parametrize("path", PATHS, ids=lambda at: f"{at.parent.name}/{at.name}")
def test_every_model_s_filters_go_back_exactly(path, tmp_path):
    """These runs are of earlier formats too."""
    fit = jc.load(path)
    new = fit.simulate(6)
    first, second = new.iloc[:, :1], new.iloc[:, 1:]
    later = fit.update(first[:2]).update(second[:1]).update(first[3:])
    later.update(second[3:].shift(1).bfill()).save(tmp_path)
    later = jc.load(tmp_path).update(second[3:], revise=True).update(new[1:3])
    assert_same(later, fit.update(new), rtol=1e-6)  # some paths are kept in float32


@pytest.mark.long
def test_random_margins_go_back_with_their_covariates(tmp_path):
    margins = jc.margins.StochasticVolatility(covariates=["x"], filter_particles=128)
    copula = jc.copulas.StochasticFactor(family="gaussian", covariates=["x"])
    x = pd.DataFrame({"x": np.random.default_rng(1).normal(size=len(RETURNS))}, RETURNS.index)
    short = {"chains": 2, "warmup": 10, "draws": 10, "kept": 2, "progress": False}
    fit = jc.Model(margins, copula).fit(RETURNS[:-8], covariates=x, **short)
    new = RETURNS[-8:]
    together = fit.update(new, covariates=x)
    early = fit.update(new[:4][EAST], covariates=x[-8:-4]).update(new[4:], covariates=x[-4:] + 1)
    early.save(tmp_path)
    late = jc.load(tmp_path).update(new[WEST])
    assert_same(late.update(new, covariates=x, revise=True), together, rtol=1e-6)


def test_old_states_give_way_and_the_first_stays(run, right):
    fit = priced(run, NEW[:1][EAST], *(NEW[day : day + 1] for day in range(1, 8)))
    assert list(fit.revisable.states) == [FITTED - 1 + day for day in (0, 5, 6, 7)]
    assert_same(priced(fit, NEW[:1][WEST]), right)


def test_a_missed_day_splits_the_return_that_spanned_it(run, right):
    gappy = priced(run, NEW[:1], NEW[5:])
    assert "leaves out 4 trading days" in gappy.warnings[0]
    assert_same(priced(gappy, NEW[1:5]), right)
    assert_same(gappy.update(RETURNS), right)


@pytest.mark.parametrize("factor", [10, 1.03])
@pytest.mark.parametrize("rows", [slice(4, 5), slice(4, 6), slice(2, 5), slice(0, 8)])
def test_a_wrong_price_is_revised_with_both_of_its_returns(run, right, rows, factor):
    wrong = NEW.copy()
    wrong.iloc[4, 1] *= factor
    spoilt = priced(run, wrong[:4], wrong[4:5], wrong[5:])
    assert ("B" in spoilt.flagged) == (factor == 10)
    with pytest.raises(jc.InputError, match=f"^B on {NEW.index[4].date()} differs.*--revise"):
        priced(spoilt, NEW[rows])
    mended = priced(spoilt, NEW[rows], revise=True)
    assert_same(mended, right)
    assert priced(mended, NEW[rows]) is mended is priced(mended, NEW[rows], revise=True)


@pytest.mark.parametrize("factor", [10, 0.1, 0.97])
def test_a_wrong_last_price_does_not_pass_for_an_adjustment(run, right, factor):
    spoilt = priced(run, NEW[:4], NEW[4:5] * [1, factor, 1, 1])
    with pytest.raises(jc.InputError, match="--revise"):
        priced(spoilt, NEW[4:])
    assert_same(priced(spoilt, NEW[4:], revise=True), right)
    assert_same(priced(priced(spoilt, NEW[4:5], revise=True), NEW[5:]), right)


def test_revising_one_value_keeps_the_warnings_of_others(run):
    wrong = RETURNS[-8:].copy()
    wrong.iloc[1, 0] = wrong.iloc[6, 1] = wrong.iloc[5, 2] = -0.9
    spoilt = run.update(wrong[:2]).update(wrong[2:])
    assert set(spoilt.flagged) == {"A", "B", "C"}
    mended = spoilt.update(RETURNS[-2:], revise=True)
    assert set(mended.flagged) == {"A", "C"} and "B on" not in " ".join(mended.warnings)


def test_a_small_difference_is_taken_only_as_a_revision(right):
    close = RETURNS[-1:] + 1e-4
    assert right.update(close) is right
    np.testing.assert_array_equal(right.update(close, revise=True).returns[-1:], close)


@pytest.mark.parametrize("revise", [False, True])
def test_the_fitted_sample_cannot_change(right, revise):
    last = PRICES[FITTED - 1 : FITTED]
    for file in (last * 1.05, last.fillna(100.0)):
        with pytest.raises(jc.InputError, match=f"on {last.index[0].date()} differs.*Fit again"):
            priced(right, file, revise=revise)
    assert priced(right, PRICES, revise=revise) is right


@pytest.mark.parametrize(
    ("factor", "shared", "revise"),
    [(0.98, 1, False), (0.98, 3, False), (0.98, 3, True), (0.5, 1, True), (0.98, 9, True)],
)
def test_prices_that_were_adjusted_afresh_are_no_correction(run, factor, shared, revise):
    adjusted = PRICES * [1, factor, 1, 1]
    files = NEW[:3], adjusted[FITTED + 3 - shared : FITTED + 5], adjusted[FITTED + 5 :]
    fit = priced(run, *files, revise=revise)
    np.testing.assert_allclose(fit.returns, RETURNS, rtol=0, atol=1e-14)
    assert priced(fit, *files[1:]) is fit


def test_prices_go_on_from_returns_that_came_late(run, right):
    fit = priced(run, NEW[:3][EAST]).update(RETURNS[-8:-5][WEST])
    assert_same(priced(fit, NEW[3:]), right)


def test_a_correction_that_passed_for_a_dividend_can_still_be_made(run, right):
    fit = priced(run, NEW[:4], NEW[4:5] * [1, 1.03, 1, 1], NEW[4:])
    assert_same(priced(fit, NEW[4:5], revise=True), right)


def test_a_price_that_takes_back_a_large_rise_is_no_dividend(run, right):
    fit = priced(run, NEW[:4], NEW[4:5] * [1, 1.1, 1, 1])
    with pytest.raises(jc.InputError, match="revise"):
        priced(fit, NEW[4:])
    assert_same(priced(fit, NEW[4:], revise=True), right)


def test_a_fit_of_returns_needs_a_day_of_overlap_once(run, right):
    fit = priced(replace(run, info={**run.info, "source": {}}), PRICES[FITTED - 1 : -4][EAST])
    with pytest.raises(jc.InputError, match="no earlier price of C, D"):
        priced(fit, NEW)
    assert_same(priced(fit, PRICES[FITTED - 2 : -4][WEST], NEW[4:]), right)


def test_undated_prices_may_come_twice():
    table = PRICES.ffill().reset_index(drop=True)
    first, last = table[FITTED:-1].to_numpy(), table[-1:].to_numpy()
    fit = priced(fitted(table[:FITTED].to_numpy()), first, first, last, last)
    np.testing.assert_allclose(fit.returns, np.log(table).diff()[1:], atol=1e-14)


def test_a_month_that_markets_close_on_different_days():
    months = PRICES.set_axis(pd.date_range(end="2021-02-26", periods=len(PRICES), freq="BME"))
    west = months[-1:][WEST].set_axis(pd.to_datetime(["2021-02-28"]))
    fit = priced(fitted(months[:-1]), months[-1:][EAST], west, west)
    np.testing.assert_allclose(fit.returns, RETURNS, atol=1e-14)


def test_files_update_a_fit_in_python(run, right, tmp_path):
    for market in EAST, WEST:
        NEW[market].to_csv(tmp_path / f"{market[0]}.csv")
    with pytest.warns(jc.JaxcopWarning, match="lack C, D"):
        east = run.update(tmp_path / "A.csv")
    assert_same(east.update(str(tmp_path / "C.csv")), right)
    assert_same(run.update([tmp_path / "A.csv", tmp_path / "C.csv"]), right)
