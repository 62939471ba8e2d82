"""The 20-series block design of Zhao and Zhang, beside vectorised SciPy from as many starts.

    python -m bench.agreement.max_copula [DAYS]

jaxcop's times include its sandwich standard errors; SciPy computes none.
"""

import sys
import time

import numpy as np

import jaxcop as jc
from bench.peers import max_scipy

TRUTH = {
    "copula.alpha": [1.5, 1.75, 1.75, 2, 2],
    "copula.beta": [1, 1, 1.2, 1.2],
    "copula.gamma": [0.8, 0.8, 1, 1],
}


def main(days: str = "1000") -> None:
    """Print the times, and how far the two optima differ."""
    group = np.repeat(np.arange(4), 5)
    model = jc.Model(None, jc.copulas.Max(groups=group))
    ranks = model.simulate(int(days), 20, TRUTH).returns.rank() / (int(days) + 1)
    first, second = (model.fit(ranks, progress=False) for _ in range(2))
    began = time.perf_counter()
    theirs, value = max_scipy.fit_blocks(1 - ranks.to_numpy(), group, [0.5, 0.8, 0.2])
    peer = time.perf_counter() - began
    for name, fit in (("With compilation", first), ("Once compiled", second)):
        print(
            f"{name}: {(took := fit.info['seconds']['total']):.2f} s; SciPy {peer:.1f} s, "
            f"{peer / took:.1f} times as long"
        )
    print(
        "Largest difference in an estimate: "
        f"{np.abs(theirs - first.summary()['estimate']).max():.4f}"
    )
    print(f"Likelihood a pair: {first.criteria().iloc[0]:.4f}, and SciPy's {value:.4f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
