"""The shrunk dynamics at known values, to simulate from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcop.copulas.dcc import structure
from jaxcop.copulas.dcc.settings import Dcc
from jaxcop.copulas.dcc.shrunk.fitted import ShrunkFit
from jaxcop.copulas.dcc.shrunk.structure import LIMITS, TYPICAL, fixed_values
from jaxcop.inference.parameters import SINGLE
from jaxcop.inference.truth import require_within, true_values, truth_table
from jaxcop_kernels.copulas.dcc import shrunk
from jaxcop_kernels.numerics.arrays import AnyArray

_RHO = 0.3


def example(
    spec: Dcc, names: Sequence[str], given: Mapping[str, Any]
) -> tuple[ShrunkFit, pd.DataFrame]:
    """A fit whose slow matrix stays at `copula.rho`. A fit estimates no such parameter, so the
    table leaves it out.
    """
    chosen = TYPICAL | fixed_values(spec)
    typical = {name: np.array([chosen[name]]) for name in spec.parameters}
    pairs = len(names) * (len(names) - 1) // 2
    values = true_values("copula", typical | {"rho": np.full(pairs, _RHO)}, given)
    rho = np.array(values.pop("rho"))
    require_within(values, LIMITS.__getitem__)
    structure.require_definite(rho, len(names), "copula.rho")
    fit = ShrunkFit.before_data(spec, names, {name: value[0] for name, value in values.items()})
    sums: AnyArray = np.array(
        [shrunk.first_sums(len(names), rho.mean(), spec.half_life / np.log(2))]
    )
    fit = fit.replace(
        states=fit.states._replace(sums=sums), known=structure.matrix(rho, len(names))
    )
    return fit, truth_table("copula", {name: (SINGLE, value) for name, value in values.items()})
