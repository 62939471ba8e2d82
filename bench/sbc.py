"""Simulation-based calibration of every sampler.

    python -m bench.sbc --out DIR [--replications N] [--scheduler ADDRESS] [WORD...]

Words choose among the samplers by their names. DIR keeps each study and its report, so a second run
goes on, or adds replications. The GAS paper's Gibbs scheme and the variational fit are approximate,
and may fail.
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
    gas = jc.Model(None, copulas.GasFactor(priors=dynamics | {"f_c": "Uniform(0.8, 2.4)"}))
    stochastic = jc.Model(None, copulas.StochasticFactor(priors={"mu": "Uniform(0.8, 1.6)"}))
    graphical = jc.Model(None, copulas.Graphical(factors=["F"], priors=dynamics))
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
    sv = jc.margins.StochasticVolatility(dist="normal")
    known = jc.Model(sv, independent).simulate(1, 2).truth.groupby("parameter")["truth"].first()
    drawn = {"persistence": "Uniform(0.85, 0.98)", "sigma2": "Uniform(0.01, 0.08)"}
    held = {name: known[f"margins.{name}"] for name in sv.parameters if name not in drawn}
    return {
        "dcc-nuts": Sampler(jc.Model(None, copulas.Dcc(dynamics="dcc")), {"method": "nuts"}),
        **{f"gas-{method}": Sampler(gas, {"method": method}, 4) for method in gas.copula.methods},
        "stochastic-particle-gibbs": Sampler(stochastic, {}, 4),
        **{
            f"graphical-{method}": Sampler(graphical, {"method": method}, ["F", "A", "B"])
            for method in ("nuts", "ram")
        },
        "garch-mcmc": Sampler(jc.Model(garch, independent), {}, 2, "margins"),
        "sv-gibbs": Sampler(
            jc.Model(sv.replace(priors=drawn, fixed=held), independent), {}, 2, "margins"
        ),
    }


def main() -> None:
    """Print each sampler's tests."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--days", type=int, default=300)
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
            inference=inference,
            out=folder,
            resume=True,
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
