"""Stochastic-volatility margins."""
