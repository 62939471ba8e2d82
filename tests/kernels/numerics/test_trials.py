"""A card's features are used only once they have given right numbers on it."""

import jax
import numpy as np
import pytest

from jaxcop_kernels.numerics import backend, compilation, forms, trials


@pytest.fixture
def on_a_card(monkeypatch):
    """The trials then run on the CPU, which takes no heed of a GPU's options."""
    monkeypatch.setattr(trials, "_capability", lambda: 9.0)
    yield monkeypatch
    trials._graphs_win.cache_clear()
    trials._kernel_works.cache_clear()


def test_a_cpu_tries_nothing(monkeypatch):
    monkeypatch.setattr(trials, "_seconds", None)
    assert not trials.graphs_win() and not trials.kernel_works()


def test_a_right_recursion_passes_with_the_graphs_options_in_both_precisions():
    assert trials._seconds(trials._scanned, trials.ONE_GRAPH) > 0
    assert trials._seconds(trials._scanned, {}, np.float64) > 0


@pytest.mark.parametrize("in_a_graph", [0.5, 2.0])
def test_loops_go_in_a_graph_only_where_that_wins(on_a_card, in_a_graph):
    on_a_card.setattr(trials, "_seconds", lambda _, options: in_a_graph if options else 1.0)
    assert compilation._options((), "gpu") == (trials.ONE_GRAPH if in_a_graph < 1 else None)


def test_wrong_numbers_turn_a_feature_off_with_a_warning_even_while_tracing(on_a_card):
    on_a_card.setattr(trials, "_graphs_win", trials.functools.cache(lambda: False))
    on_a_card.setattr(trials, "_by_kernel", lambda days: trials._scanned(days).at[-1].set(0))
    on_a_card.setattr(jax, "__version_info__", (0, 11, 2))
    chosen = []
    with backend.using("accelerator"), pytest.warns(RuntimeWarning, match="kernel.*wrong numbers"):
        jax.make_jaxpr(lambda: chosen.append(forms.chosen(100, forms.NEWTON_STATES, True)))()
    assert chosen == ["parallel"]


def test_a_card_before_hopper_keeps_the_other_forms(on_a_card):
    on_a_card.setattr(trials, "_capability", lambda: 8.0)
    on_a_card.setattr(trials, "_seconds", None)
    assert not trials.kernel_works()
