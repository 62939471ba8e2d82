"""Every plot of the reports, as a function that returns a matplotlib figure."""

from jaxcop.plots.decisions import frontier, stress, var, wealth, weights
from jaxcop.plots.dependence import (
    correlation,
    correlation_map,
    network,
    quantile_dependence,
    tail_dependence,
)
from jaxcop.plots.estimation import (
    calibration,
    margin_checks,
    parameters,
    recovery,
    traces,
    volatility,
)
from jaxcop.plots.strategies import compared_wealth, rolling_volatility

__all__ = [
    "calibration",
    "compared_wealth",
    "correlation",
    "correlation_map",
    "frontier",
    "margin_checks",
    "network",
    "parameters",
    "quantile_dependence",
    "recovery",
    "rolling_volatility",
    "stress",
    "tail_dependence",
    "traces",
    "var",
    "volatility",
    "wealth",
    "weights",
]
