"""Named arrays as the bytes of an `.npz` file. Pickles are neither written nor read."""

import io
import zipfile
import zlib
from collections.abc import Mapping

import numpy as np

DAMAGE = (ValueError, EOFError, zipfile.BadZipFile, zlib.error, OSError, NotImplementedError)
"""What `from_bytes` raises for bytes that are not a whole file."""


def to_bytes(arrays: Mapping[str, np.ndarray]) -> bytes:
    """The file's contents, as `np.savez` writes them. Before NumPy 2.2 it cannot refuse pickles."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)
    return buffer.getvalue()


def from_bytes(content: bytes) -> dict[str, np.ndarray]:
    """The arrays."""
    with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as stored:
        return dict(stored)


def section(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """The arrays named `prefix/...`, without the prefix."""
    start = f"{prefix}/"
    return {name.removeprefix(start): v for name, v in arrays.items() if name.startswith(start)}
