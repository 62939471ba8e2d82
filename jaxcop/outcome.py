"""What a finished backtest and a finished study have in common."""

import os
from collections.abc import Mapping
from importlib import import_module
from typing import Any, ClassVar


class Outcome:
    """A dataclass of DataFrames and `info`. `_kind` names its folder's kind and its report."""

    _kind: ClassVar[str]
    info: Mapping[str, Any]

    @property
    def warnings(self) -> list[str]:
        """Every reason found to doubt a part of it."""
        return list(self.info["warnings"])

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write its folder. What is there already is replaced only with `overwrite`."""
        from jaxcop.storage import results

        results.save(self, path, overwrite)

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """One self-contained HTML page, also written to `path` if that is given."""
        from jaxcop.report import page

        return page.deliver(import_module(f"jaxcop.report.{self._kind}_page").build(self), path)
