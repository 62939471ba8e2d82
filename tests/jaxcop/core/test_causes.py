import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxcop.core.causes import Said, cause_of, gathered, worst_first
from jaxcop.core.errors import SeriesWarning, by_series, with_series
from jaxcop.data import jumps
from jaxcop.inference.diagnostics import sampler_verdicts
from jaxcop.margins import bounds
from jaxcop.portfolio.caveats import about_holdings


def on_a_bound(*names):
    return bounds.warnings(names, {"nu at 2.05": np.ones(len(names), bool)})[0]


def jump(name, day):
    return jumps.warnings([jumps.Jump(name, day, 0.9)])[0]


def test_a_cause_is_given_once_with_its_other_places_and_series():
    said = [Said.at(f"From {day}", on_a_bound("A", *"BC"[: day // 5])) for day in range(12)]
    assert gathered(said) == [
        f"From 0: {on_a_bound('A')} It recurs 11 times (From 1, From 2, From 3 and 8 more). "
        "It also concerns B, C."
    ]


def test_a_window_does_not_repeat_what_was_said_of_all_the_data():
    whole = Said.at("", jump("A", "Monday"))
    assert gathered([whole, Said.at("From 1", jump("A", "Monday"))]) == [whole.words]
    [both] = gathered([whole, Said.at("From 1", jump("B", "Friday"))])
    assert both.endswith("It recurs 1 time (From 1). It also concerns B.")


def test_two_stages_of_one_fit_keep_their_own_warnings():
    said = [Said("1", f"The chains disagree on {part}.") for part in ("margins.nu", "copula.a")]
    assert gathered(said) == list(map(str, said))


def test_unlisted_causes_are_told_apart_by_their_words():
    said = [Said("1", "It took 3 tries."), Said("2", "It took 40 tries."), Said("3", "It rained.")]
    assert gathered(said) == ["1: It took 3 tries. It recurs 1 time (2).", "3: It rained."]
    optimisers = (f"The {part}'s optimiser did not settle." for part in ("margin", "copula"))
    assert len(set(map(cause_of, optimisers))) == 2


@given(st.permutations(range(4)))
def test_what_makes_a_figure_wrong_comes_first(order):
    messages = [jump("A", "Monday"), on_a_bound("B"), "Something else.", "Stale prices: C."]
    assert worst_first(messages[place] for place in order * 2) == messages


def test_an_optimum_warns_once_however_many_series_are_in_doubt():
    reasons = [
        "Stale prices: from Monday, A.",
        "Stale prices: from Friday, B.",
        jump("C", "Sunday"),
    ]
    [message] = about_holdings(list("ABC"), reasons)
    assert "holds A, B, C" in message and message.count("Stale prices") == 1
    assert message.index("Jumps") < message.index("Stale")


def test_a_saved_warning_gets_its_series_back():
    messages = [SeriesWarning("Both.", "AB"), SeriesWarning("One.", "B"), "None."]
    again = with_series(map(str, messages), by_series(messages))
    assert [message.series for message in again] == [("A", "B"), ("B",), ()]


def test_rare_divergences_pass_unless_they_fall_on_one_series():
    diverging = np.zeros((4, 500, 100), bool)
    diverging[0, :2] = True
    assert not sampler_verdicts("margins", {"diverging": diverging})
    diverging[0, :40, 7] = True
    assert "divergence" in sampler_verdicts("margins", {"diverging": diverging})[0]
