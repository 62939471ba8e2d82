"""BlackJAX's low-rank metric beside jaxcop's coordinates, under NUTS, on one simulated panel.

python -m bench.low_rank [SERIES]

Both get the same posterior and the same first guess. The measure is the slowest parameter family's
median bulk ESS for each thousand gradients after the warm-up.
"""

import sys
import warnings

import blackjax
import jax
import numpy as np
from scipy import special

import jaxcop as jc
from jaxcop.copulas import families
from jaxcop.copulas.gas import coordinates, start
from jaxcop.copulas.gas.posterior import Data, Posterior
from jaxcop.copulas.gas.structure import Structure
from jaxcop.core.schema import Inference
from jaxcop.inference.diagnostics import convergence
from jaxcop.inference.executors import Traced
from jaxcop.inference.pure import Panel
from jaxcop_samplers import execution

CHAINS = 2
WARMUP = 300
DRAWS = 300


def _report(who: str, draws: dict[str, np.ndarray], gradients: np.ndarray) -> None:
    size = min(np.median(convergence(values)[0]) for values in draws.values())
    print(
        f"{who}: {gradients.mean():.0f} gradients a draw, ESS {size:.0f}, "
        f"{1000 * size / gradients.sum():.1f} a thousand gradients"
    )


def _theirs(key: jax.Array, first: coordinates.Start) -> tuple[dict[str, jax.Array], jax.Array]:
    def place(white: jax.Array) -> jax.Array:
        return first.position + first.scale * white

    def log_density(white: jax.Array) -> jax.Array:
        return Posterior().log_density(place(white), first.data)

    for_start, for_warmup, for_draws = jax.random.split(key, 3)
    warmup = blackjax.window_adaptation_low_rank(blackjax.nuts, log_density, max_num_doublings=7)
    state, tuned = warmup.run(for_warmup, jax.random.normal(for_start, first.scale.shape), WARMUP)[
        0
    ]
    kernel = blackjax.nuts(log_density, **tuned)

    def step(state: object, key: jax.Array) -> tuple[object, object]:
        state, info = kernel.step(key, state)
        values = Posterior().describe(place(state.position), first.data)[0]
        return state, (values, info.num_integration_steps)

    return jax.lax.scan(step, state, jax.random.split(for_draws, DRAWS))[1]


def main(series: str = "12") -> None:
    """Print a line for each."""
    warnings.simplefilter("ignore", jc.JaxcopWarning)
    model = jc.Model(None, jc.copulas.GasFactor(groups=list(np.arange(int(series)) % 2)))
    uniforms = model.simulate(500, int(series)).returns
    fit = model.fit(
        uniforms, method="nuts", chains=CHAINS, warmup=WARMUP, draws=DRAWS, progress=False
    )
    draws = {str(name): values.to_numpy() for name, values in fit.posterior.items()}
    _report("jaxcop", draws, fit.sample_stats["n_steps"].to_numpy())
    with jax.enable_x64(True):
        shared = Data.before_scores(Structure(model.copula, list(uniforms)), families.table("t"))
        scores = special.ndtri(uniforms.to_numpy())
        panel = Panel(scores, np.zeros((len(scores), 0, int(series))), np.array(len(scores)))
        data, *guessed = start.search(
            Traced(Inference(), jax.random.key(0)), panel, shared, 0, True
        )
        first = coordinates.flattened(data, start.completed(data, *guessed), ["f_c"])
        keys = np.asarray(jax.random.key_data(jax.random.split(jax.random.key(0), CHAINS)))
        _report("BlackJAX", *execution.mapped(_theirs, (keys,), first))


if __name__ == "__main__":
    main(*sys.argv[1:])
