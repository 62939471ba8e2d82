"""A single fit's chains on an accelerator: as many as are nearly free, in superchains."""

from jaxcop.core.schema import CHAINS, Inference
from jaxcop.model.specification import Specification
from jaxcop_samplers.execution import placement

# Fewer would hardly shorten the chains.
_FEWEST = 4 * CHAINS


def spread(model: Specification, cells: int, inference: Inference) -> Inference:
    """The settings for a panel of so many cells. A user's own `chains` or `draws` stand."""
    parts = [part for part in (model.margins, model.copula) if part]
    load = max(part.chain_load(inference) for part in parts)
    if "chains" in inference.model_fields_set or inference.draws or not load:
        return inference
    chains = placement.free_chains(load * cells)
    return inference.replace(chains=chains, superchains=CHAINS) if chains >= _FEWEST else inference
