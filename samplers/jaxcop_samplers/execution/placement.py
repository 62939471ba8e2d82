"""What a job's size means on an accelerator: where it runs, and how many chains are nearly free.

The sizes are in cells, which are a series' days. They are worked out from an H100's launch time and
bandwidth, and `bench.device` checks them on a card.
"""

import os
from contextlib import AbstractContextManager, nullcontext, suppress

import jax

from jaxcop_kernels.numerics import backend

# A GAS gradient waits about 0.2 ms for its launches. In that time a card does the arithmetic of
# this many cells, and one core of a CPU that of `_FEWEST_CELLS`.
_FREE_CELLS = 2**24
_FEWEST_CELLS = 20_000
# Beyond this many a device, the warm-up is nearly all of a run, which more would not shorten.
_MOST_CHAINS = 128
_MOST_IN_ALL = 1024


def placed(cells: float) -> AbstractContextManager[object]:
    """Work on the host's CPU if the job is too small to repay a GPU's launches.

    A device or a form that the user has chosen stands.
    """
    chosen = jax.default_device.value is not None or os.environ.get(backend.VARIABLE)
    if cells < _FEWEST_CELLS and jax.default_backend() == "gpu" and not chosen:
        with suppress(backend.BackendError):  # JAX_PLATFORMS has no cpu
            return jax.default_device(backend.host())
    return nullcontext()


def free_chains(cells: float) -> int:
    """How many chains of this size cost the devices hardly more than one. It is a power of two."""
    if backend.platform() == "cpu":
        return 1
    each = min(_FREE_CELLS / cells, _MOST_CHAINS)
    count = min(each * len(backend.devices()), _MOST_IN_ALL)
    return 1 << max(int(count).bit_length() - 1, 0)
