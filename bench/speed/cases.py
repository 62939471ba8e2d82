"""The benchmarks of `make bench`: for each, its data, jaxcop's work and a CPU baseline's.

All data are simulated. A sampler returns the effective draws of its slowest parameter family.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jaxcop as jc
from bench.designs import gas as gas_design
from bench.designs import stochastic as stochastic_design
from bench.designs import stocks
from bench.speed import pair_copulas
from jaxcop.margins.registry import MARGINS


class Case(NamedTuple):
    """`share` is the part of the work that the baseline is timed on. A case that `samples` is run
    with several seeds, which both sides take as a keyword.
    """

    data: Callable[[], Any]
    ours: Callable[[Any], Any]
    peer: str
    theirs: Callable[[Any], Any]
    share: float = 1.0
    samples: bool = False


# The baselines' lengths aim at well over 100 effective draws.
_GIBBS_ITERATIONS = 16_000
_PARTICLE_SWEEPS = 7_000
# All 200 would take over an hour and a half a seed.
_PARTICLE_SERIES = 6
STOCHASTIC_CHAINS = {"chains": 2, "warmup": 200, "draws": 1000}
_BLOCKS = np.repeat(np.arange(4), 5)


def _slowest(draws: dict[str, np.ndarray]) -> float:
    from jaxcop.inference.diagnostics import convergence

    return min(float(np.median(convergence(values)[0])) for values in draws.values())


def _fit(model: jc.Model, data: Any, **inference: Any) -> float | None:
    fit = model.fit(data, progress=False, **inference)
    rows = fit.summary().dropna(subset="ess_bulk")
    return rows.groupby("parameter")["ess_bulk"].median().min() if len(rows) else None


def _margins(returns: pd.DataFrame) -> None:
    import jax

    from jaxcop.core.schema import Inference
    from jaxcop.inference.job import Job

    with jax.enable_x64(True):
        MARGINS.estimator(jc.margins.Garch()).fit(
            returns.to_numpy(),
            list(returns),
            Job(Inference()),
            np.zeros((len(returns), 0, returns.shape[1])),
        )


def _arch(returns: pd.DataFrame) -> None:
    from arch import arch_model

    for name in returns:
        arch_model(100 * returns[name], mean="AR", lags=1, dist="t").fit(disp="off").std_err  # noqa: B018


def gas_model(design: gas_design.Design) -> jc.Model:
    """The paper's model of that panel."""
    return jc.Model(None, jc.copulas.GasFactor(family="skew-t", groups=design.groups))


def _gas(design: gas_design.Design, seed: int) -> float | None:
    return _fit(gas_model(design), design.uniforms, seed=seed)


def _gas_numba(design: gas_design.Design, seed: int, iterations: int = _GIBBS_ITERATIONS) -> float:
    """Numba's threads seed themselves, so each run is another whatever the `seed`."""
    from bench.peers import gas_numba

    group = np.unique(list(design.groups.values()), return_inverse=True)[1]
    return _slowest(gas_numba.sample(design.uniforms.to_numpy(), group, iterations))


def stochastic_model() -> jc.Model:
    """The model that the baseline samples too."""
    return jc.Model(None, jc.copulas.StochasticFactor(family="gaussian"))


def _stochastic(design: stochastic_design.Design, seed: int) -> float:
    uniforms = special.ndtr(design.scores)
    fit = stochastic_model().fit(uniforms, progress=False, seed=seed, **STOCHASTIC_CHAINS)
    return _slowest({"sigma2": fit.posterior["copula.sigma2"].to_numpy()})


def _stochastic_numba(
    design: stochastic_design.Design, seed: int, sweeps: int = _PARTICLE_SWEEPS
) -> float:
    from bench.peers import particle_gibbs_numba

    draws = particle_gibbs_numba.sample(design, sweeps, seed, _PARTICLE_SERIES)
    return _slowest({"sigma2": draws[None]})


def dcc_model() -> jc.Model:
    """The model that `multiarch` fits, by the same plain maximum of the likelihood."""
    copula = jc.copulas.Dcc(dynamics="dcc", shrinkage=0, regularised=False)
    return jc.Model(jc.margins.Garch(ar=0), copula)


def _dcc(returns: pd.DataFrame) -> None:
    _fit(dcc_model(), returns)


def _multiarch(returns: pd.DataFrame) -> None:
    import multiarch

    multiarch.DCC(returns, dist="t", copula="t", estimator="composite").fit(se="naive")


def ranks(series: int, days: int) -> pd.DataFrame:
    """Uniforms with the dependence of stock returns."""
    return stocks.returns(series, days).rank() / (days + 1)


def max_model() -> jc.Model:
    """Four blocks of five series."""
    return jc.Model(None, jc.copulas.Max(groups=_BLOCKS))


def _max(ranks: pd.DataFrame) -> None:
    _fit(max_model(), ranks)


def max_data(days: int = 1000) -> pd.DataFrame:
    """The ranks of a panel from Zhao and Zhang's block design."""
    from bench.agreement.max_copula import TRUTH

    return max_model().simulate(days, len(_BLOCKS), TRUTH).returns.rank() / (days + 1)


def _max_scipy(ranks: pd.DataFrame) -> None:
    from bench.peers import max_scipy

    max_scipy.fit_blocks(1 - ranks.to_numpy(), _BLOCKS, [0.5])


def _min_cvar(returns: pd.DataFrame) -> None:
    jc.portfolio.min_cvar(returns)


def _skfolio(returns: pd.DataFrame) -> None:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    MeanRisk(risk_measure=RiskMeasure.CVAR).fit(returns)


CASES = {
    "GARCH-t margins, 150 x 1,500": Case(
        partial(stocks.returns, 150, 1500), _margins, "arch", _arch
    ),
    "GAS skew-t, 100 x 1,000": Case(
        partial(gas_design.simulate, "skew-t"),
        _gas,
        "The paper's Gibbs in Numba",
        _gas_numba,
        samples=True,
    ),
    "Stochastic Gaussian, 200 x 1,299": Case(
        stochastic_design.simulate,
        _stochastic,
        "The paper's sampler in Numba",
        _stochastic_numba,
        _PARTICLE_SERIES / 200,
        samples=True,
    ),
    "DCC-t, composite, 100 x 1,500": Case(
        partial(stocks.returns, 100, 1500), _dcc, "multiarch", _multiarch
    ),
    "Graphical, 920 pairs x 1,500": Case(
        partial(ranks, 102, 1500),
        pair_copulas.ours,
        "pyvinecopulib, static pairs",
        pair_copulas.peer,
        pair_copulas.TIMED / pair_copulas.STOCKS,
    ),
    "Block max-copula, 20 x 1,000": Case(max_data, _max, "SciPy", _max_scipy, 1 / 3),
    "Minimum CVaR, 20,000 x 150": Case(
        partial(stocks.returns, 150, 20_000), _min_cvar, "skfolio", _skfolio
    ),
}
