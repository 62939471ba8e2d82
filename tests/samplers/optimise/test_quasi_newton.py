"""Many small problems at once."""

import numpy as np
from scipy import optimize

from jaxcop_samplers.optimise import quasi_newton


def test_quasi_newton_solves_each_problem_and_drops_finished_ones():
    shifts = np.arange(5.0)[:, None]
    sizes = []

    def objective(x, which):
        sizes.append(len(which))
        at = x - shifts[which]
        return np.array([optimize.rosen(row) for row in at]), np.array(
            [optimize.rosen_der(row) for row in at]
        )

    found = quasi_newton.minimise(objective, np.ones((5, 2)))
    assert found.converged.all()
    np.testing.assert_allclose(found.position, 1 + shifts + np.zeros(2), atol=2e-3)
    assert sizes[-1] < 5


def test_quasi_newton_reports_failure():
    found = quasi_newton.minimise(
        lambda x, _: (np.array([np.nan, x[-1, 0]])[-len(x) :], np.ones_like(x)),
        np.zeros((2, 1)),
        calls=20,
    )
    assert not found.converged.any()
