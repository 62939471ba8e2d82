"""A given graph's fit is the same alone, in a batch and inside a caller's `vmap`."""

import numpy as np
import pytest

import jaxcop as jc
from jaxcop.copulas import Graphical
from jaxcop.copulas.graphical import mle
from jaxcop.inference import sandwich
from jaxcop_kernels.numerics.compilation import jit
from tests import batches

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
NAMES = list("SABT")
SPEC = Graphical(factors=["A", "B"], graph=["A -> B"], family="gaussian", fixed={"b": 0.8})
SEQUENTIAL = {"method": "mle", "kept": 2}
SAMPLED = {"method": "ram", "chains": 2, "warmup": 5, "draws": 10, "kept": 2}


@pytest.mark.long_when("accelerator")
def test_a_batch_equals_its_fits_run_singly_and_a_failure_leaves_the_rest_whole(form):
    scores = batches.panels(3, 120, 4)
    scores[1, 15:, 3] = np.nan
    batch = batches.fit_batch(SPEC, NAMES, dict(enumerate(scores)), **SEQUENTIAL)
    assert isinstance(batch[1], jc.InputError) and "T,A" in str(batch[1])
    for seed in (0, 2):
        (alone,) = batches.fit_batch(SPEC, NAMES, {seed: scores[seed]}, **SEQUENTIAL)
        batches.assert_same_fit(batch[seed], alone, 1e-4)


@pytest.mark.parametrize("settings", [SEQUENTIAL, SAMPLED], ids=["sequential", "sampled"])
@pytest.mark.long_when("sampled")
def test_a_callers_vmap_gives_the_engines_estimates(settings):
    batches.assert_traced_agrees(SPEC, NAMES, batches.panels(2, 120, 4), 1e-4, **settings)


def test_a_steps_rank_influence_is_the_hosts():
    rng = np.random.default_rng(0)
    slopes, scores = rng.normal(size=(3, 50)), rng.normal(size=50)
    scores[[4, 30]] = np.nan
    expected = sandwich.rank_influence(slopes[..., None], scores[:, None])
    np.testing.assert_allclose(jit(mle.rank_influence)(slopes, scores), expected, atol=1e-12)
