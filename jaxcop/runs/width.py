"""How many fits run side by side: replications of a study, or windows of a backtest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from jaxcop.copulas.registry import COPULAS
from jaxcop.copulas.settings import Copula
from jaxcop.core import host
from jaxcop.core.errors import InputError
from jaxcop.core.schema import Inference
from jaxcop_kernels.numerics import backend
from jaxcop_samplers.execution import capacity

# The part of a fit's estimate that is the process itself.
_SHARED_BYTES = 2**30
# Where the device shares the host's memory, a batch is kept small enough for a kill to lose little.
_GIGABYTES = 4.0
_MOST_ON_A_CPU = 16
_MOST_VECTORISED_ON_A_CPU = 64
_MOST_ON_A_DEVICE = 1024
# Estimates are rough, and other workers may share the host.
_HOST_SHARE = 0.5


@dataclass(frozen=True)
class Demand:
    """The bytes that one more fit takes, and the user's limits on a batch, in gigabytes and in
    fits.
    """

    on_host: float
    on_device: float
    memory: float | None
    batch: int | None
    only_accelerated: bool = False
    """Whether fits go one by one unless the accelerator's forms are in force."""

    def width(self) -> int:
        """The most fits in a batch. Call it in the process that will run them."""
        try:
            vectorised = backend.accelerated()
        except backend.BackendError as error:
            raise InputError(str(error)) from None
        if self.only_accelerated and not vectorised:
            return 1
        if capacity.free_bytes() is None:
            usual = _MOST_VECTORISED_ON_A_CPU if vectorised else _MOST_ON_A_CPU
            return max(min(self._within(self.memory or _GIGABYTES), self.batch or usual), 1)
        on_device = min(capacity.width(self.on_device) * len(backend.devices()), _MOST_ON_A_DEVICE)
        by_memory = self._within(self.memory) if self.memory else min(self._on_host(), on_device)
        return max(min(by_memory, self.batch or on_device), 1)

    def _within(self, gigabytes: float) -> int:
        return int(gigabytes * 2**30 // self.on_host)

    def _on_host(self) -> int:
        """A power of two, like the device's figure, so that a little more or less free memory
        changes nothing.
        """
        count = min(_HOST_SHARE * host.free_memory() / self.on_host, _MOST_ON_A_DEVICE)
        return 2 ** int(math.log2(max(count, 1)))


def bytes_each(
    copula: Copula, days: int, names: Sequence[str], inference: Inference
) -> tuple[float, float]:
    """What one more fit takes on the host, and on the device, which does not hold the draws."""
    on_host, on_device = (
        max(
            COPULAS.estimator(copula.provisional(names)).memory(days, names, settings)
            - _SHARED_BYTES,
            1,
        )
        for settings in (inference, inference.replace(draws=1, kept=1))
    )
    return on_host, on_device
