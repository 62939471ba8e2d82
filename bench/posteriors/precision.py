"""Each sampler's posterior in float32 beside float64, on real stocks.

    python -m bench.posteriors.precision PRICES.csv [MODEL...] [SEED...]

A gap is the difference of two posterior means over its Monte Carlo error, so about 1 is what chance
gives.
"""

import itertools
import sys
import warnings

import numpy as np

import jaxcop as jc
from jaxcop import copulas, margins


def main(path: str, *chosen: str) -> None:
    """Print the gaps' root mean square and largest size, and the ratio of the posterior sds."""
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    returns = jc.read_panel(path, quiet=True).iloc[:750, 2:14]
    groups = np.arange(12) // 4
    plain = margins.Garch(ar=0)
    first, second, third = returns.columns[:3]
    fixed = copulas.Dcc(dynamics="constant", targeting=True, family="gaussian")
    models = {
        "gas": (
            plain,
            copulas.GasFactor(family="skew-t", groups=groups),
            12,
            {"warmup": 150, "draws": 300},
        ),
        "sectors": (
            plain,
            copulas.GasFactor(groups=groups, sector_factors=True),
            12,
            {"warmup": 150, "draws": 300},
        ),
        "extra, hmc": (
            plain,
            copulas.GasFactor(groups=groups, sector_factors=True, extra_factors=1),
            12,
            {"method": "hmc"},
        ),
        "stochastic": (plain, copulas.StochasticFactor(), 12, {"draws": 3000}),
        "equicorrelation": (plain, copulas.Equicorrelation(), 12, {"draws": 2000}),
        "dcc, joint": (
            plain,
            copulas.Dcc(regularised=False),
            2,
            {"joint": True, "warmup": 250, "draws": 1000},
        ),
        "graphical": (
            plain,
            copulas.Graphical(
                factors=[first, second, third],
                graph=[(first, second), (first, third), (second, third)],
            ),
            3,
            {},
        ),
        "garch": (margins.Garch(ar=0, method="mcmc"), fixed, 6, {}),
        "sv": (margins.StochasticVolatility(filter_particles=256), fixed, 6, {"draws": 3000}),
    }
    seeds = [int(word) for word in chosen if word.isdigit()]
    wanted = set(chosen) & set(models)
    for (name, (margin, copula, series, settings)), base in itertools.product(
        models.items(), seeds or [0]
    ):
        if name in (wanted or [name]):
            wide, narrow = (
                jc.Model(margin, copula)
                .fit(
                    returns.iloc[:, :series],
                    chains=2,
                    kept=4,
                    seed=seed,
                    precision=precision,
                    progress=False,
                    **settings,
                )
                .summary()
                .dropna(subset="ess_bulk")
                for seed, precision in enumerate(("float64", "float32"), 2 * base)
            )
            gaps = (wide["estimate"] - narrow["estimate"]) / np.sqrt(
                sum(rows["sd"] ** 2 / rows["ess_bulk"] for rows in (wide, narrow))
            )
            ratio = (narrow["sd"] / wide["sd"]).median()
            print(
                f"{name}: {len(gaps)} parameters; gaps {np.sqrt((gaps**2).mean()):.2f}, at most "
                f"{gaps.abs().max():.1f}; sds {ratio:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
