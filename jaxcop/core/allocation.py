"""How a process that jaxcop runs in takes a GPU's memory. This module must not import JAX."""

import os

_SWITCH = "XLA_PYTHON_CLIENT_PREALLOCATE"
VARIABLES = (_SWITCH, "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")
"""Those by which a user chooses. JAX has deprecated the last for the second, and reads both."""


def share_the_card() -> None:
    """Take memory as it is needed, not 75% of the card at first use, unless the user has chosen.

    JAX reads this when it first touches a device, so later calls change nothing.
    """
    if not any(os.environ.get(name) for name in VARIABLES):
        os.environ[_SWITCH] = "false"
