"""Single files whose names the user chose. Only an earlier output of the same kind is replaced."""

import os
from pathlib import Path
from typing import Literal

from jaxcop.core.errors import InputError
from jaxcop.storage import folder, ledger, signatures
from jaxcop.storage.ledger import Entry
from jaxcop.storage.names import MANIFEST, RUN_FILES
from jaxcop.storage.ownership import contents, in_the_way

Kind = Literal["panel", "groups", "report"]


def _entries(path: Path) -> set[Entry]:
    return {entry for entry in ledger.read(path.parent) if entry.name == path.name}


def _replaceable(path: Path, kind: Kind, new: bytes) -> bool:
    content = contents(path)
    if content is None:
        return False
    if not content or content == new:  # nothing is lost
        return True
    if entries := _entries(path):
        torn = kind == "report" and signatures.is_torn(".html", content)
        return any(
            entry.matches(content)
            or (len(content) < entry.size and (torn or new.startswith(content)))
            for entry in entries
            if entry.kind == kind
        )
    if kind == "panel":
        of_a_run = path.name in RUN_FILES and path.with_name(MANIFEST).exists()
        return not of_a_run and signatures.is_panel(content, new)
    if kind == "groups":
        return signatures.is_made_up_groups(content)
    return signatures.is_report(content)


def require_free(path: Path, kind: Kind, new: bytes = b"", overwrite: bool = True) -> None:
    """Refuse a name that is taken, unless by an earlier output that may be overwritten."""
    if not os.path.lexists(path):
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder. Choose another name.")
    if not _replaceable(path, kind, new):
        if any(entry.kind != kind for entry in _entries(path)):
            raise InputError(f"{path} holds another kind of output. Choose another name.")
        raise in_the_way([path], "choose another name")
    if not overwrite:
        raise InputError(
            f"{path} already exists. Choose another name, or replace it with --overwrite."
        )


def write(path: Path, kind: Kind, content: bytes, overwrite: bool = True) -> None:
    """Write the file, and record it in its folder's ledger."""
    require_free(path, kind, content, overwrite)
    earlier = _entries(path)
    new = {Entry.of(path.name, kind, content)}
    present = contents(path)
    old = set() if present is None else {Entry.of(path.name, kind, present)}
    with folder.naming(path):
        ledger.enter(path.parent, (old | new) - earlier)
    folder.write_file(path, content)
    ledger.strike(path.parent, (earlier | old) - new)
