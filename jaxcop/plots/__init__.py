"""Every plot of the reports, as a function that returns a matplotlib figure."""

from jaxcop.plots.decisions import (
    frontier,
    risk_by_weight,
    stress,
    traffic_light,
    var,
    wealth,
    weights,
)
from jaxcop.plots.dependence import (
    correlation,
    correlation_map,
    network,
    quantile_dependence,
    tail_dependence,
)
from jaxcop.plots.estimation import (
    by_level,
    calibration,
    margin_checks,
    recovery,
    traces,
)
from jaxcop.plots.forest import parameters
from jaxcop.plots.margins import news_impact, volatility
from jaxcop.plots.overlays import paths
from jaxcop.plots.strategies import compared_wealth, rolling_volatility
from jaxcop.plots.studies import across_grid, ranks
from jaxcop.plots.systemic import systemic_map, through_time

__all__ = [
    "across_grid",
    "by_level",
    "calibration",
    "compared_wealth",
    "correlation",
    "correlation_map",
    "frontier",
    "margin_checks",
    "network",
    "news_impact",
    "parameters",
    "paths",
    "quantile_dependence",
    "ranks",
    "recovery",
    "risk_by_weight",
    "rolling_volatility",
    "stress",
    "systemic_map",
    "tail_dependence",
    "through_time",
    "traces",
    "traffic_light",
    "var",
    "volatility",
    "wealth",
    "weights",
]
