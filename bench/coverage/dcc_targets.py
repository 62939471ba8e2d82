"""Long-run correlations beside a truth of 0.5: by the sample's target, the corrected one, and none.

python -m bench.coverage.dcc_targets
"""

import pandas as pd

import jaxcop as jc

_TRUTH = {"copula.a": 0.04, "copula.b": 0.95, "copula.rho": 0.5}
_ASYMMETRIC = {"copula.a": 0.025, "copula.g": 0.02}


def main() -> None:
    """Three panels of 5 series and 20,000 days for each kind of dynamics."""
    for dynamics in ("tse-tsui", "dcc", "adcc"):
        truth = _TRUTH | (_ASYMMETRIC if dynamics == "adcc" else {})
        model = jc.Model(None, jc.copulas.Dcc(dynamics=dynamics))
        panels = [model.simulate(20_000, 5, truth, seed=seed).returns for seed in range(3)]
        for target in ({"target": "sample"}, {"target": "consistent"}, {"targeting": False}):
            model = jc.Model(None, jc.copulas.Dcc(dynamics=dynamics, regularised=False, **target))
            table = pd.concat(model.fit(one, progress=False, kept=4).summary() for one in panels)
            rho = table[table["parameter"] == "copula.rho"]
            held = ((rho["estimate"] - 0.5).abs() < 1.96 * rho["sd"]).sum()
            print(f"{dynamics}, {target}: mean {rho['estimate'].mean():.3f}; {held} of {len(rho)}")


if __name__ == "__main__":
    main()
