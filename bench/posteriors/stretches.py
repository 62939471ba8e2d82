"""Effective draws a sweep of particle Gibbs: the accelerator's stretches beside the CPU's whole
path.

    python -m bench.posteriors.stretches

Each model is fitted to 20 series and 1,000 days of its own simulation, with 2 chains of 2,000
sweeps in each form. A figure is the median bulk ESS of one parameter over the series.
"""

import warnings

import pandas as pd

import jaxcop as jc
from jaxcop_kernels.numerics import backend

MODELS = {
    "stochastic loadings, t": jc.Model(None, jc.copulas.StochasticFactor()),
    "stochastic loadings, resampled daily": jc.Model(
        None, jc.copulas.StochasticFactor(family="gaussian", resample_every=1)
    ),
    "equicorrelation, t": jc.Model(None, jc.copulas.Equicorrelation()),
    "SV margins, t": jc.Model(
        jc.margins.StochasticVolatility(filter_particles=64), jc.copulas.Dcc(family="gaussian")
    ),
}


def sizes(model: jc.Model, data: pd.DataFrame, form: str) -> pd.Series:
    """By parameter."""
    with backend.using(form):
        rows = model.fit(data, chains=2, warmup=400, draws=2000, progress=False).summary()
    own = rows["parameter"].str.startswith("margins" if model.margins else "copula")
    return rows[own].groupby("parameter")["ess_bulk"].median()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    for name, model in MODELS.items():
        data = model.simulate(1000, 20)[0]
        table = pd.DataFrame({form: sizes(model, data, form) for form in backend.FORMS})
        table["ratio"] = table["accelerator"] / table["cpu"]
        print(name, table.round(2), sep="\n", flush=True)
