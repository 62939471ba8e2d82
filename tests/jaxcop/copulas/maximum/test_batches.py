"""A max-copula's fit is the same alone, in a batch and inside a caller's `vmap`."""

import numpy as np
import pytest

import jaxcop as jc
from jaxcop.copulas import Max
from jaxcop.copulas.maximum import estimate
from tests import batches

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
NAMES = list("ABC")


@pytest.mark.parametrize(
    "spec", [Max(family="gumbel"), Max(bootstrap=3)], ids=["gumbel", "bootstrap"]
)
@pytest.mark.long_when("bootstrap")
def test_a_batch_equals_its_fits_run_singly_and_a_failure_leaves_the_rest_whole(spec, form):
    scores = batches.panels(3, 150, 3)
    scores[1, 0, 0] = 100  # no loss has so small a probability
    batch = batches.fit_batch(spec, NAMES, dict(enumerate(scores)))
    assert isinstance(batch[1], jc.InputError) and "not finite" in str(batch[1])
    for seed in (0, 2):
        (alone,) = batches.fit_batch(spec, NAMES, {seed: scores[seed]})
        batches.assert_same_fit(batch[seed], alone, 1e-3)


@pytest.mark.long
def test_a_refit_follows_a_flat_ridge_to_its_peak(monkeypatch):
    scores = {2: batches.panels(3, 150, 3)[2]}
    (usual,) = batches.fit_batch(Max(bootstrap=3), NAMES, scores)
    monkeypatch.setattr(estimate, "_REFIT", estimate._REFIT._replace(tolerance=1e-10))
    batches.assert_same_fit(usual, *batches.fit_batch(Max(bootstrap=3), NAMES, scores), 1e-2)


def test_a_callers_vmap_gives_the_engines_estimate():
    batches.assert_traced_agrees(Max(family="gumbel"), NAMES, batches.panels(2, 150, 3), 1e-6)


def test_a_climb_over_parts_of_the_pairs_reaches_the_same_optimum(monkeypatch):
    spec = Max(family="gumbel", groups=list("xxxyyy"))
    scores = dict(enumerate(batches.panels(2, 150, 6)))
    whole = batches.fit_batch(spec, list("ABCDEF"), scores)
    monkeypatch.setattr(estimate, "_FINE_PART", (1, 2, 2))
    for one, other in zip(whole, batches.fit_batch(spec, list("ABCDEF"), scores), strict=True):
        batches.assert_same_fit(one, other, 1e-4)


def test_a_fit_with_nothing_free_has_the_likelihood_of_its_days():
    scores = batches.panels(1, 150, 3)[0]
    scores[3] = np.nan
    ((fit, report),) = batches.fit_batch(
        Max(family="gumbel", fixed={"alpha": 1.5}), NAMES, {0: scores}
    )
    assert report.table[["estimate", "sd"]].to_numpy().tolist() == [[1.5, 0]]
    total = fit.advance(None, scores, 0, None)[1].sum()
    assert fit.criteria()["composite_log_likelihood_per_pair"] == pytest.approx(total)
