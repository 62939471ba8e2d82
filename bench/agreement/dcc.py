"""GARCH-t margins and a t-copula DCC on 100 series, beside `multiarch` with the same estimator.

    python -m bench.agreement.dcc jaxcop PRICES.csv composite
    python -m bench.agreement.dcc multiarch PRICES.csv composite

The estimator is `composite` (all pairs) or `full`. Each program gets a fresh process, and its time
includes compilation. Both compute standard errors: jaxcop its two-step ones, and
multiarch the cheaper kind that ignores the first step.
"""

import sys
import time
from typing import Any

import jaxcop as jc


def main(program: str, path: str, estimator: Any) -> None:
    """Fit, and print the time and the copula's estimates."""
    returns = jc.read_panel(path, quiet=True).iloc[:, :100]
    began = time.perf_counter()
    if program == "jaxcop":
        copula = jc.copulas.Dcc(
            dynamics="dcc", likelihood=estimator, shrinkage=0, target="sample", regularised=False
        )
        fit = jc.Model(jc.margins.Garch(ar=0), copula).fit(returns, progress=False)
        found = (
            fit.summary()
            .set_index("parameter")
            .loc[["copula.a", "copula.b", "copula.nu"], "estimate"]
        )
    else:
        import multiarch

        found = (
            multiarch.DCC(returns, dist="t", copula="t", estimator=estimator)
            .fit(se="naive")
            .corr_params
        )
    print(
        f"{program}, {estimator}: {time.perf_counter() - began:.1f} s; a, b, nu =",
        *(f"{value:.4f}" for value in found),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
