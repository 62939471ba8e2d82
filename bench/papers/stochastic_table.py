"""Creal and Tsay's eight copulas on the whole panel of shares and spreads, with short chains.

    python -m bench.papers.stochastic_table SHARES_AND_SPREADS.csv

The margins are the paper's kind, and are fitted once. `bench.papers.stochastic` runs long chains.
"""

import sys
import warnings

import jaxcop as jc
from bench.papers.stochastic import VOLATILITY, copula_r_hat, eight_models, kinds_of

CHAINS = {"chains": 2, "warmup": 200, "draws": 300, "kept": 20, "progress": False}


def main(path: str) -> None:
    """Print each copula's criteria, and the largest R-hat of its parameters."""
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    returns = jc.read_panel(path, kind="prices", quiet=True)
    kinds = kinds_of(returns)
    spreads = [name for name, kind in kinds.items() if kind == "spreads"]
    margins = VOLATILITY
    for name, copula in eight_models(kinds).items():
        fit = jc.Model(margins, copula, spreads).fit(returns, **CHAINS)
        margins = None
        returns = fit.uniforms
        print(name, fit.criteria().round(1).to_dict(), f"R-hat {copula_r_hat(fit):.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
