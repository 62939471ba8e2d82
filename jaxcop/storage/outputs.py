"""Single files whose names the user chose. Only an earlier output of the same kind is replaced."""

import os
from pathlib import Path

from jaxcop.core.errors import InputError
from jaxcop.storage.ledger import Kind
from jaxcop.storage.ownership import Inventory, in_the_way, only_adds


def require_free(path: Path, kind: Kind, new: bytes = b"", overwrite: bool = True) -> None:
    """Refuse a name that is taken, unless by an earlier output that may be overwritten."""
    if not os.path.lexists(path):
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder. Choose another name.")
    if not only_adds(path, new):
        entry = Inventory(path.parent).entry(path.name)
        if entry is None:
            raise in_the_way([path], "choose another name")
        if entry.kind != kind:
            raise InputError(f"{path} holds another kind of output. Choose another name.")
    if not overwrite:
        raise InputError(
            f"{path} already exists. Choose another name, or replace it with --overwrite."
        )


def write(*files: tuple[Path, Kind, bytes], overwrite: bool = True) -> None:
    """Write the files, or none of them, and record each in its folder's ledger."""
    for path, kind, content in files:
        require_free(path, kind, content, overwrite)
    for path, kind, content in files:
        path.parent.mkdir(parents=True, exist_ok=True)
        Inventory(path.parent).write(path.name, content, kind)
