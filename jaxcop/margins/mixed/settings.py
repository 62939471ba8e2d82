"""The settings of margins that differ by series or group."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator

from jaxcop.core.errors import InputError, shown, suggest
from jaxcop.core.schema import Inference
from jaxcop.margins.registry import MARGINS, add_built_in
from jaxcop.margins.settings import Margin


def _as_margin(given: object) -> Margin:
    margin = MARGINS.settings(given) if isinstance(given, Mapping) else given
    if not isinstance(margin, Margin) or isinstance(margin, Mixed):
        raise ValueError(f"a part must be like jaxcop.margins.Garch(), not {shown(given)}.")
    return margin


class Mixed(Margin):
    """Margins that differ by series or by group.

    Parameters
    ----------
    default : margin or dict, default Garch()
        The margin of every series that no key of `by` fits. A dict holds a margin's settings, as in
        `{"model": "gjr"}`.
    by : dict, optional
        A margin for each key. A key is a series, a group, or a pattern such as `"*_CDS"`, and must
        fit some series. A series' own name comes first, and then the first key that fits.
    groups : dict, optional
        Each series' group, by name. The default is the copula's groups. Learnt groups cannot serve,
        since they follow from the margins.

    Notes
    -----
    Each part is fitted as it would be alone, and its own class gives its equations and sources.
    Every series needs as many days as the most demanding part. A part cannot itself be `Mixed`, and
    a joint fit cannot take mixed margins.

    Examples
    --------
    >>> margins = jc.margins.Mixed(
    ...     default=jc.margins.Gjr(), by={"*_CDS": jc.margins.StochasticVolatility(ar=0)}
    ... )
    >>> mixed = jc.Model(margins, jc.copulas.Dcc())
    >>> [part.model for part in mixed.margins.parts]
    ['gjr', 'sv']
    """

    model = "mixed"

    default: Margin = Field(default_factory=lambda: MARGINS.settings({}))
    by: dict[str, Margin] = Field(default_factory=dict)
    groups: dict[str, str] | None = None

    @field_validator("default", mode="before")
    @classmethod
    def _one(cls, given: object) -> Margin:
        return _as_margin(given)

    @field_validator("by", mode="before")
    @classmethod
    def _each(cls, given: object) -> object:
        if not isinstance(given, Mapping):
            return given
        return {key: _as_margin(margin) for key, margin in given.items()}

    @property
    def parts(self) -> list[Margin]:
        """The default, and then each key's."""
        return [self.default, *self.by.values()]

    @property
    def fewest_days(self) -> int:
        """The most that any part needs."""
        return max(part.fewest_days for part in self.parts)

    @property
    def covariate_names(self) -> Sequence[str]:
        """Those of all the parts."""
        return list(dict.fromkeys(name for part in self.parts for name in part.covariate_names))

    def chain_load(self, inference: Inference) -> float:
        """The heaviest part's."""
        return max(part.chain_load(inference) for part in self.parts)

    def meaning(self, parameter: str) -> str:
        """What the parts that have this parameter say of it."""
        having = (one for one in self.parts if parameter in getattr(one, "parameters", ()))
        said = [one.meaning(parameter) for one in list(having) or self.parts]
        return ", or ".join(dict.fromkeys(filter(None, said)))

    def to_dict(self) -> dict[str, Any]:
        """Each part is written with its model's name."""
        by = {key: part.to_dict() for key, part in self.by.items()}
        return super().to_dict() | {"default": self.default.to_dict(), "by": by}

    def grouped(self, groups: Mapping[str, str]) -> Self:
        """The copula's groups serve unless these settings have their own."""
        return self if self.groups else self.replace(groups=groups)

    def _fits(self, key: str, name: str) -> bool:
        return key in (name, (self.groups or {}).get(name)) or fnmatchcase(name, key)

    def assigned(self, names: Sequence[str]) -> np.ndarray:
        """Each series' place among the `parts`."""
        keys = list(self.by)
        for key in keys:
            if not any(self._fits(key, name) for name in names):
                known = [*names, *(self.groups or {}).values()]
                raise InputError(
                    f"margins.by names {key!r}, which fits no series or group. "
                    + suggest(key, known)
                )

        def place(name: str) -> int:
            fitting = [name] * (name in keys) + [key for key in keys if self._fits(key, name)]
            return 1 + keys.index(fitting[0]) if fitting else 0

        return np.array([place(name) for name in names])

    def restricted(self, names: Sequence[str], kept: Sequence[str]) -> Self:
        """Keys of the other series alone are dropped."""
        place = self.assigned(names)
        default, *others = (
            part.restricted(np.array(names)[place == number].tolist(), kept)
            for number, part in enumerate(self.parts)
        )
        by = zip(self.by, others, strict=True)
        used = {key: part for key, part in by if any(self._fits(key, name) for name in kept)}
        return self.replace(default=default, by=used)


# The registry cannot add this model itself, since the model reads its parts through the registry.
add_built_in(Mixed, "mixed", "MixedFit")
