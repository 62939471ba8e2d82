"""Print pip constraints that hold each direct dependency to its lower bound, for `make
test-oldest`.
"""

import re
import tomllib
from pathlib import Path

_BOUNDED = re.compile(r"([\w.-]+)(?:\[[\w,-]+\])?>=([\d.]+)")


def pins(pyproject: Path) -> list[str]:
    """`name==bound` for what jaxcop and its `cluster` extra need."""
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    found = []
    for requirement in project["dependencies"] + project["optional-dependencies"]["cluster"]:
        if not (match := _BOUNDED.fullmatch(requirement)):
            raise ValueError(f"{pyproject}: {requirement!r} is not of the form name>=version.")
        found.append(f"{match[1]}=={match[2]}")
    return found


if __name__ == "__main__":
    print(*pins(Path(__file__).parents[1] / "pyproject.toml"), sep="\n")
