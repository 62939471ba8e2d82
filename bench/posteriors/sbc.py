"""Simulation-based calibration of every sampler.

    python -m bench.posteriors.sbc --out DIR [--replications N] [--scheduler ADDRESS] [WORD...]

Words choose among the samplers by their names. DIR keeps each study and its report, so a second run
goes on, or adds replications. The GAS paper's Gibbs scheme and the variational fit are approximate,
and fail.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jaxcop as jc


class Sampler(NamedTuple):
    """A model whose prior is drawn from, its method, and the section that it samples."""

    model: jc.Model
    inference: dict[str, Any]
    series: int | list[str] = 3
    section: str = "copula"


def samplers() -> dict[str, Sampler]:
    """Each on a small model, with priors that suit daily data."""
    copulas = jc.copulas
    dynamics = {"a": "Uniform(0.01, 0.1)", "b": "Uniform(0.7, 0.89)"}
    scores = {"a": "Uniform(0.02, 0.4)", "b": "Uniform(0.5, 0.98)", "f_c": "Uniform(0.8, 2.4)"}
    gas = jc.Model(None, copulas.GasFactor(priors=scores))
    stochastic = jc.Model(None, copulas.StochasticFactor(priors={"mu": "Uniform(0.8, 3)"}))
    network = copulas.Graphical(factors=list("FGH"), graph=["F -> G", "G -> H"], priors=dynamics)
    stocks = copulas.Graphical(factors=["F"], stocks="mcmc", priors=dynamics)
    independent = copulas.Dcc(dynamics="constant", family="gaussian", fixed={"rho": 0})
    garch = jc.margins.Garch(
        ar=0,
        method="mcmc",
        priors={
            "mu": "Normal(0, 0.0005)",
            "omega": "Uniform(0.000005, 0.00002)",
            "alpha": "Uniform(0.03, 0.12)",
            "beta": "Uniform(0.7, 0.87)",
            "nu": "Uniform(5, 15)",
        },
    )
    sv = jc.margins.StochasticVolatility(
        ar=0,
        filter_particles=32,
        priors={
            "mu": "Normal(0, 0.0005)",
            "level": "Normal(-9, 0.5)",
            "persistence": "Uniform(0.85, 0.98)",
            "sigma2": "Uniform(0.01, 0.08)",
            "leverage": "Uniform(-0.7, 0)",
            "nu": "Uniform(5, 15)",
        },
    )
    return {
        "dcc-nuts": Sampler(jc.Model(None, copulas.Dcc(dynamics="dcc")), {"method": "nuts"}),
        "gas-hmc": Sampler(gas, {"method": "hmc"}, 4),
        "gas-nuts": Sampler(gas, {"method": "nuts", "warmup": 200, "draws": 300}, 4),
        "gas-gibbs": Sampler(gas, {"method": "gibbs"}, 4),
        "gas-variational": Sampler(gas, {"method": "variational"}, 4),
        "stochastic-particle-gibbs": Sampler(stochastic, {}, 4),
        "graphical-nuts": Sampler(jc.Model(None, network), {"method": "nuts"}, list("FGH")),
        "graphical-ram": Sampler(jc.Model(None, network), {"method": "ram"}, list("FGH")),
        "graphical-stocks": Sampler(jc.Model(None, stocks), {"method": "nuts"}, list("FAB")),
        "garch-mcmc": Sampler(jc.Model(garch, independent), {}, 2, "margins"),
        "sv-gibbs": Sampler(jc.Model(sv, independent), {}, 2, "margins"),
        "joint-nuts": Sampler(
            jc.Model(garch, copulas.Dcc()), {"joint": True, "warmup": 200, "draws": 300}, 2, ""
        ),
    }


def main() -> None:
    """Print each sampler's tests."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--days", type=int, default=100)
    parser.add_argument("--scheduler")
    given = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    for name, (model, inference, series, section) in samplers().items():
        if not any(word in name for word in given.words):
            continue
        folder = given.out / name
        study = model.study(
            given.replications,
            given.days,
            series,
            "prior",
            inference={"chains": 1, "kept": 2} | inference,
            out=folder,
            resume=True,
            progress=False,
            scheduler=given.scheduler,
        )
        study.report(folder / "report.html")
        tests = study.calibration()
        tests = tests[tests["parameter"].str.startswith(section)]
        verdict = "FAILS" if tests["adjusted_p_value"].min() <= 0.05 else "passes"
        print(f"{name} {verdict}, with {len(study.failures)} failed fits")
        print(tests.round(4).to_string(index=False), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
