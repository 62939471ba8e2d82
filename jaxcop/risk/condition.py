"""The condition of a stress test, from the forms in which users give it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from jaxcop.core.errors import InputError, listed
from jaxcop.risk.bands import check_share

MARKET = "market"
# A mapping's keys are names of either type, and no type variable says that.
Given: TypeAlias = str | int | Sequence[str | int] | Mapping[Any, float | None] | pd.Series | None
Quantile: TypeAlias = float | Mapping[Any, float] | pd.Series | None


def _pairs(given: Given) -> list[tuple[str, float | None]]:
    if isinstance(given, Mapping | pd.Series):
        return [(str(name), own) for name, own in given.items()]
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [(str(name), None) for name in names]


def require_distinct(names: Iterable[str]) -> None:
    """Refuse two shocks to one series."""
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The stress test names {listed(twice)} more than once.")


@dataclass(frozen=True)
class Condition:
    """Some series are at, or `beyond`, their `quantiles`, and others their simple returns.

    Beyond means away from the median.
    """

    quantiles: Mapping[str, float]
    values: Mapping[str, float]
    beyond: bool = True

    @classmethod
    def of(
        cls,
        given: Given,
        quantile: Quantile,
        value: float | None,
        beyond: bool = True,
        usual: float | None = None,
    ) -> Self:
        """From the arguments of `Fit.stress`. Names with no threshold take the `usual` quantile."""
        own: list[tuple[str, float | None]] = []
        if isinstance(quantile, Mapping | pd.Series):
            own, given, quantile = _pairs(quantile), () if given is None else given, None
        named = _pairs(MARKET if given is None else given)
        require_distinct(name for name, _ in named)
        values = {name: one for name, one in named if one is not None}
        require_distinct([*values, *(name for name, _ in own)])
        quantiles = dict(own)
        bare = [name for name, one in named if one is None and name not in quantiles]
        if not (named or own):
            raise InputError("A stress test needs a series, or the market.")
        if not bare and (quantile, value) != (None, None):
            raise InputError(
                "Every series of the stress test has a threshold of its own, so the "
                f"{'quantile' if value is None else 'return'} applies to none. Leave it out."
            )
        quantile = usual if (quantile, value) == (None, None) else quantile
        if bare and (quantile is None) == (value is None):
            raise InputError(
                f"A stress test needs a quantile or a return for {listed(bare)}, and not both."
            )
        if value is None:
            quantiles |= dict.fromkeys(bare, quantile)
        else:
            values |= dict.fromkeys(bare, value)
        return cls(
            _checked(quantiles, "The quantile of {}", 1e-8, 1 - 1e-8),
            _checked(values, "The return of {} (a decimal, such as -0.05)", -1, np.inf),
            beyond,
        )

    @property
    def names(self) -> list[str]:
        """Those with quantiles come first."""
        return [*self.quantiles, *self.values]

    def calm(self) -> Self:
        """Each of the same series exactly at its median."""
        return type(self)(dict.fromkeys(self.names, 0.5), {}, beyond=False)

    def returns(self, assets: Sequence[str]) -> np.ndarray:
        """The (assets,) simple returns that it gives, and 0 for the rest."""
        return np.array([self.values.get(name, 0.0) for name in assets])


def _checked(given: Mapping[str, Any], what: str, low: float, high: float) -> dict[str, float]:
    return {name: check_share(what.format(name), one, low, high) for name, one in given.items()}
