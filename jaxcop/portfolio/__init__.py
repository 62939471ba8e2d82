"""Optimal portfolios from scenarios. Solvers load on first use."""

from jaxcop.portfolio.optimal import frontier, min_cvar, min_var, min_variance, weight_intervals

__all__ = ["frontier", "min_cvar", "min_var", "min_variance", "weight_intervals"]
