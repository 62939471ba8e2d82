"""A stochastic copula's fit is the same alone, in a batch and inside a caller's `vmap`."""

import numpy as np
import pytest

from jaxcop.copulas import Equicorrelation, StochasticFactor
from tests import batches

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
NAMES = list("ABC")
SHORT = {"chains": 2, "warmup": 4, "draws": 8, "kept": 4}
SPEC = StochasticFactor(family="gaussian", fixed={"phi": 0.9})


@pytest.mark.long_when("accelerator")
def test_a_batch_equals_its_fits_run_singly_whatever_another_panel_holds(form):
    scores = batches.panels(3, 30, 3)
    scores[1, :, 2] = 0  # it has no principal axes
    with np.errstate(invalid="ignore"):
        batch = batches.fit_batch(SPEC, NAMES, dict(enumerate(scores)), **SHORT)
    for seed in (0, 2):
        (alone,) = batches.fit_batch(SPEC, NAMES, {seed: scores[seed]}, **SHORT)
        batches.assert_same_fit(batch[seed], alone, 1e-5)
        assert (alone[0].phi == 0.9).all()


@pytest.mark.parametrize(
    "spec", [SPEC, Equicorrelation(groups=list("xxy"), particles=8)], ids=["factor", "blocks"]
)
@pytest.mark.long_when("blocks")
def test_a_callers_vmap_gives_the_engines_draws(spec):
    batches.assert_traced_agrees(spec, NAMES, batches.panels(2, 30, 3), 1e-5, **SHORT)
