"""What a Dask worker runs.

Importing this does not start JAX, so a scheduler never touches a device. Everything travels as
bytes, or Dask would read tuples and dicts as tasks.
"""

import pickle
from typing import Any

from jaxcop.core import allocation


def unpack(content: bytes) -> Any:
    """What the client sent. Reading it may start JAX."""
    allocation.share_the_card()
    return pickle.loads(content)


def call(task: bytes, *shared: object) -> object:
    """A function of what all tasks share, and then of its own arguments."""
    function, *arguments = unpack(task)
    return function(*shared, *arguments)
