"""What a fit keeps so that it can filter its later days again, when their values change."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxcop.copulas.fitted import CopulaFit
from jaxcop.inference.component import Arrays
from jaxcop.margins.fitted import MarginFit
from jaxcop.storage.arrays import section

# Late values are seldom older than this many updates. For older ones the filters start from the end
# of the fitted sample.
_RECENT_STATES = 3
Part = TypeVar("Part", MarginFit, CopulaFit)


class Filters(NamedTuple):
    """The parts of a fit that new days move on."""

    margins: MarginFit | None
    copula: CopulaFit

    def to_arrays(self) -> Arrays:
        """Each part's arrays, under its name."""
        return {
            f"{part}/{name}": value
            for part, fitted in self._asdict().items()
            for name, value in (fitted.to_arrays() if fitted else {}).items()
        }


def _corner(array: np.ndarray, shape: tuple[int, ...] | np.ndarray) -> np.ndarray:
    return array[tuple(map(slice, shape))] if array.ndim else array


def _starts(array: np.ndarray, longer: np.ndarray | None) -> bool:
    if longer is None or (longer.ndim, longer.dtype) != (array.ndim, array.dtype):
        return False
    return np.array_equal(_corner(longer, array.shape), array, equal_nan=array.dtype.kind == "f")


def _like(part: Part, arrays: Arrays) -> Part:
    whole = {name: array.copy() for name, array in arrays.items()}  # views would keep later days
    return part.from_arrays(part.spec, part.names, whole)


class State(NamedTuple):
    """The `Filters` before a row, as they differ from those after the fit's last.

    Parameters and paths are most of a fit, and later days at most lengthen them. Of such arrays
    only the `shapes` are kept.
    """

    own: Arrays
    shapes: Arrays

    @classmethod
    def of(cls, then: Arrays, now: Arrays) -> "State":
        """From the arrays of both times."""
        shapes = {
            name: np.array(array.shape, int)
            for name, array in then.items()
            if _starts(array, now.get(name))
        }
        return cls({name: then[name].copy() for name in then if name not in shapes}, shapes)

    def arrays(self, now: Arrays) -> Arrays:
        """The inverse of `of`."""
        return self.own | {name: _corner(now[name], shape) for name, shape in self.shapes.items()}

    def filters(self, now: Filters) -> Filters:
        """The margins and the copula as they were."""
        arrays = self.arrays(now.to_arrays())
        margins = now.margins and _like(now.margins, section(arrays, "margins"))
        return Filters(margins, _like(now.copula, section(arrays, "copula")))


class Revisable(NamedTuple):
    """The filters' `states` by row, and the prices and covariates that updates were given.

    Days can be filtered again from the first of those rows on.
    """

    states: Mapping[int, State] = {}
    prices: pd.DataFrame | None = None
    covariates: pd.DataFrame | None = None

    def states_after(
        self, before: Filters, row: int, then: Filters, now: Filters
    ) -> dict[int, State]:
        """The states once the filters have gone back from `before` to `then` at `row`, and on to
        `now`.
        """
        old, new = before.to_arrays(), now.to_arrays()
        rows = sorted(earlier for earlier in self.states if earlier < row)
        kept = {*rows[:1], *rows[1 - _RECENT_STATES :]}
        states = {at: State.of(self.states[at].arrays(old), new) for at in sorted(kept)}
        return states | {row: State.of(then.to_arrays(), new)}

    def to_arrays(self, days: pd.Index) -> Arrays:
        """The arrays that a run of these days keeps."""
        arrays = {
            f"states/{row}/{field}/{name}": value
            for row, state in self.states.items()
            for field, named in state._asdict().items()
            for name, value in named.items()
        }
        for name, table in ("prices", self.prices), ("covariates", self.covariates):
            if table is not None:
                arrays[f"{name}/values"] = table.to_numpy(float)
                arrays[f"{name}/rows"] = days.get_indexer(table.index)
                arrays[f"{name}/columns"] = np.array(list(table.columns), str)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], days: pd.Index) -> "Revisable":
        """The inverse of `to_arrays`."""
        rows = sorted({int(name.split("/")[0]) for name in section(arrays, "states")})
        states = {
            row: State(*(section(arrays, f"states/{row}/{field}") for field in State._fields))
            for row in rows
        }
        prices, covariates = (
            pd.DataFrame(table["values"], days[table["rows"]], table["columns"].tolist())
            if (table := section(arrays, name))
            else None
            for name in ("prices", "covariates")
        )
        return cls(states, prices, covariates)
