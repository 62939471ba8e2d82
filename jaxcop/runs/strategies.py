"""What a backtest follows: a portfolio, and whose forecasts choose and measure it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import pandas as pd

from jaxcop.core.schema import Portfolio
from jaxcop.core.section import Values
from jaxcop.data.holdings import Unit

Rule = str | dict[str, float]
"""One of `Backtesting.rules`, or weights by name."""


@dataclass(frozen=True)
class Strategy:
    """One of the model's portfolios, or a baseline."""

    name: str
    rule: Rule
    limits: Portfolio
    baseline: str | None = None
    """The baseline whose forecasts it uses, or None for the model's."""
    against: str | None = None
    """The model's portfolio that it is tested against."""
    follows: bool = False
    """Whether it holds that portfolio's weights, and only forecasts their risk."""
    unit: Unit = "weights"
    """That of a rule's numbers."""

    @property
    def in_money(self) -> bool:
        """Whether its holdings, its risk and its profit are amounts of money."""
        return self.unit != "weights"

    @property
    def optimised(self) -> bool:
        """Whether an optimiser of its own chooses the weights."""
        return not self.follows and isinstance(self.rule, str) and self.rule != "equal"

    @property
    def chained(self) -> bool:
        """Whether each purchase depends on the one before, as an optimum with a cost does."""
        return self.optimised and bool(self.limits.turnover_cost)

    def to_dict(self) -> Values:
        """As plain JSON values."""
        return vars(self) | {"limits": self.limits.to_dict()}

    @classmethod
    def from_dict(cls, stored: Values) -> Self:
        """The inverse of `to_dict`."""
        fields: Values = stored | {"limits": Portfolio(**stored["limits"])}
        return cls(**fields)


class Record(NamedTuple):
    """A strategy's tables, as `BacktestResult` describes them."""

    forecasts: pd.DataFrame
    weights: pd.DataFrame
    failures: pd.DataFrame


def default_name(rule: Rule) -> str:
    """What a portfolio is called if the user did not say."""
    return rule if isinstance(rule, str) else "given"
