"""The securities behind a frame's names, by which an update follows a change of ticker."""

import json
from collections.abc import Mapping

import pandas as pd

_ATTRIBUTE = "securities"


def attach(frame: pd.DataFrame, labels: Mapping[str, str]) -> None:
    """Record each security's name, as text: pandas copies `attrs` deeply in every operation."""
    frame.attrs[_ATTRIBUTE] = json.dumps(dict(labels))


def labels_of(frame: pd.DataFrame) -> dict[str, str]:
    """The name of each security that is a column of a frame from the reader."""
    labels = json.loads(frame.attrs.get(_ATTRIBUTE, "{}"))
    return {security: name for security, name in labels.items() if name in frame.columns}


def as_known(frame: pd.DataFrame, known: Mapping[str, str]) -> pd.DataFrame:
    """The frame under the `known` names of its securities. No other security keeps such a name."""
    schemes = {security.split()[0] for security in known}
    taken = set(known.values())
    names = {}
    for security, name in labels_of(frame).items():
        scheme, code = security.split(maxsplit=1)
        if scheme in schemes:
            names[name] = known.get(security, f"{name}.{code}" if name in taken else name)
    return frame.rename(columns=names) if names else frame
