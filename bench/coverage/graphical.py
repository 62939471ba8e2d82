"""How often the graphical copula's sequential 95% intervals hold the truth, on design S1.

python -m bench.coverage.graphical --panels 100 --stocks 100
"""

import argparse
import warnings

import pandas as pd

import jaxcop as jc
from bench.coverage.dcc import coverage
from bench.papers.workshop import config, true_values


def main() -> None:
    """Print a table for the factors' pairs, and one for the stocks' with its coverage by level."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=100)
    parser.add_argument("--stocks", type=int, default=100)
    given = parser.parse_args()
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    design = config("graphical_simulation")
    factors, graph = (design["copula"][name] for name in ("factors", "graph"))
    copula = jc.copulas.Graphical(factors=factors, graph=graph)
    model = jc.Model(jc.margins.Garch(**design["margins"]), copula)
    size = design["simulate"]["days"], len(factors) + given.stocks
    tables = []
    for seed in range(given.panels):
        returns, truth = model.simulate(*size, true_values(design), seed=seed)
        fit = model.fit(returns, method="mle", progress=False, kept=4, seed=seed)
        tables.append(fit.summary().merge(truth))
    rows = pd.concat(tables).set_index("parameter").filter(like="copula.", axis=0)
    of_factors = rows["label"].str.partition(",")[0].isin(factors)
    print("The factors' pairs", coverage(rows[of_factors]).round(3), sep="\n")
    if given.stocks:
        stocks = rows[~of_factors]
        print("The stocks' pairs", coverage(stocks).round(3), sep="\n")
        levels = stocks.groupby(stocks["label"].str.count("[,|]").to_numpy())
        print(pd.DataFrame({level: coverage(one)["coverage"] for level, one in levels}).round(3))


if __name__ == "__main__":
    main()
