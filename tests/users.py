"""The environment of a user's process, without what the tests set for their own."""

import os
from pathlib import Path

_THE_TESTS_OWN = ("JAX_", "JAXCOP_", "XLA_", "XDG_", "PYTEST_", "OMP_", "OPENBLAS_", "MKL_")


def environment(home: Path) -> dict[str, str]:
    """With no setting of JAX's or XLA's, so that the cache is the default one in this home."""
    kept = {key: value for key, value in os.environ.items() if not key.startswith(_THE_TESTS_OWN)}
    return kept | {"HOME": str(home)}
