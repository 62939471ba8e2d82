"""Which form a recursion over days takes. All of them run the same step, and agree to rounding.

| Form | Launches | Arithmetic | Suits |
|---|---|---|---|
| `scan` | A few a day | The least | A CPU, or a card that one day's work fills |
| `parallel` | A few dozen in all | Up to seven times that | A card that is nearly empty |
| `kernel` | One | The least | Hopper cards and later, at any width |
"""

from typing import Literal

from jaxcop_kernels.numerics import backend, trials

Form = Literal["scan", "parallel", "kernel"]
DAYS_A_TRIP = 8
"""An accelerator's loop over the days writes out this many, which then share launches."""
# A day of a scan waits about 2 microseconds for its launches. In that time an H100 moves 6 MB: the
# 200 bytes that Newton's passes take for each of 2^15 states, or a tree's 50 for each of 2^17.
NEWTON_STATES = 2**15
TREE_STATES = 2**17
# The kernel pads the series to blocks of 128, which for fewer than this is mostly waste.
_FEWEST_SERIES = 32


def chosen(states: int, most_in_parallel: int, kernel: bool = False) -> Form:
    """The form for a recursion that has so many `states` a day in each lane of the batch.

    `kernel` says that the step is one that `lane_scan` can take.
    """
    if not backend.accelerated():
        return "scan"
    if kernel and states >= _FEWEST_SERIES and trials.kernel_works():
        return "kernel"
    return "parallel" if states * backend.width() <= most_in_parallel else "scan"
