"""The eight models of Creal and Tsay's Table 2, ranked on the uniforms of a shares-and-CDS run.

    python -m bench.model_ranking RUN [DRAWS]

RUN is a fit of configs/stochastic_shares_cds.toml. The two blocks are the shares and the spreads.
"""

import sys

import pandas as pd

import jaxcop as jc
from jaxcop.copulas import Equicorrelation, StochasticFactor
from jaxcop.copulas.settings import Copula


def main(path: str, draws: str = "400") -> None:
    """Fit each with two chains, and print the criteria, best first."""
    run = jc.load(path)
    flip = run.model.flip
    groups = run.model.copula.groups
    blocks = {name: "spreads" if name in flip else "shares" for name in run.returns}
    copulas: dict[str, Copula] = {
        f"{name}, {'moving' if dynamic else 'constant'} loadings": StochasticFactor(
            family=family, groups=by, dynamic=dynamic, anchors=["JPM"]
        )
        for dynamic in (False, True)
        for name, family, by in (
            ("Gaussian", "gaussian", None),
            ("t", "t", None),
            ("Grouped t", "t", groups),
        )
    }
    copulas |= {"t, one block": Equicorrelation(), "t, two blocks": Equicorrelation(groups=blocks)}
    rows = {}
    for name, copula in copulas.items():
        fit = jc.Model(None, copula, flip).fit(
            run.uniforms, chains=2, warmup=200, draws=int(draws), progress=False
        )
        rows[name] = {
            **fit.criteria(),
            "r_hat": fit.summary()["r_hat"].max(),
            "seconds": fit.info["seconds"]["total"],
        }
    print(pd.DataFrame(rows).T.sort_values("bic").round(2).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
