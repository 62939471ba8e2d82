"""Many short chains beside four long ones, on the GAS paper's skew-t design.

    python -m bench.posteriors.short_chains

It takes about seven minutes of a CPU's time.
"""

import numpy as np
import pandas as pd

import jaxcop as jc
from bench.designs import gas as gas_design


def summary(design: gas_design.Design, **inference: int) -> pd.DataFrame:
    """One fit's, after a line on its chains."""
    model = jc.Model(None, jc.copulas.GasFactor(family="skew-t", groups=design.groups))
    fit = model.fit(design.uniforms, progress=False, **inference)
    table, steps = fit.summary(), fit.sample_stats["n_steps"].values
    print(
        f"{len(steps)} chains of {steps.shape[1]} draws: R-hat {table['r_hat'].max():.3f}, ESS "
        f"{table['ess_bulk'].min():,.0f}; {steps.mean():.1f} gradients a draw, and "
        f"{steps.max(0).mean():.1f} for the slowest chain"
    )
    return table


def main() -> None:
    """Compare the two posteriors."""
    design = gas_design.simulate("skew-t")
    long, short = summary(design, draws=2500), summary(design, chains=128, superchains=4)
    error = np.sqrt(sum(one["sd"] ** 2 / one["ess_bulk"] for one in (long, short)))
    gaps, ratios = (short["estimate"] - long["estimate"]) / error, short["sd"] / long["sd"]
    print(
        f"Gaps in Monte Carlo errors: {np.sqrt((gaps**2).mean()):.2f} in root mean square, "
        f"{gaps.abs().max():.1f} at most. Ratios of sds: {ratios.min():.2f} to {ratios.max():.2f}."
    )


if __name__ == "__main__":
    main()
