"""A single fit's chains on an accelerator: as many as are nearly free, in superchains."""

from collections.abc import Sequence

from jaxcop.copulas.registry import COPULAS
from jaxcop.core import host
from jaxcop.core.schema import CHAINS, Inference
from jaxcop.model.specification import Specification
from jaxcop_samplers.execution import placement

# Fewer would hardly shorten the chains.
_FEWEST = 4 * CHAINS
_HOST_SHARE = 0.5


def spread(
    model: Specification, days: int, names: Sequence[str], inference: Inference
) -> Inference:
    """The settings for a panel of this size. A user's own `chains` or `draws` stand."""
    parts = [part for part in (model.margins, model.copula) if part]
    load = max(part.chain_load(inference) for part in parts)
    if "chains" in inference.model_fields_set or inference.draws or not load:
        return inference
    estimator = COPULAS.estimator(model.copula.provisional(names))
    chains = placement.free_chains(load * days * len(names))
    while chains >= _FEWEST:
        many = inference.replace(chains=chains, superchains=CHAINS)
        if estimator.memory(days, names, many) <= _HOST_SHARE * host.total_memory():
            return many
        chains //= 2
    return inference
